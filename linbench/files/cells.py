"""What one cell of a table says: a number, a date, nothing, or text."""

import datetime
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Literal

Kind = Literal["missing", "number", "date", "text"]

_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "none"}
_MISSING |= {"<na>", "#n/a", "#n/a n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!"}

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪฿¢]|USD|EUR|GB[PXp]|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|BRL|MXN"
    r"|SEK|NOK|DKK|PLN|CZK|ZAR|kr\.?|zł|Kč|円|元)"
)
_DRESSED = re.compile(
    rf"([-+]?) ?(?:{_CURRENCY} ?)?([-+]?)([\d.,' ]*\d[.,]?)([eEdD][-+]?\d+)?(-?) ?(%|{_CURRENCY})?"
)
# Thousands come in threes; the Indian lakh and crore put twos before the last three.
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,(\d*))?"),
}

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(name))}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/年 ]|\. ?)(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"(?:[-/月 ]|[.,] ?)(\d{1,4})[.日]?"
    r"(?:(?:t|,? )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?[a-z/_]*(?: ?[-+][\d:]+)?)?"
)


def clean(text: str) -> str:
    """Text without padding, invisible marks, or a spreadsheet's `="..."` and `'` guards."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")
        text = "".join(each for each in text if unicodedata.category(each) != "Cf")
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text.strip("'") if text.startswith("'") else text


def word(cell: Any) -> str:
    """A heading reduced for comparison: 'Adj. Close**' and '<ADJ_CLOSE>' give 'adjclose'."""
    # Without a number or a unit, as in '4. close' and 'Close (USD)'.
    text = re.sub(r"^\d[a-z]?\. |(?<=\w) *[(\[].*[)\]]$", "", str(cell))
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def count_up(values: Iterable[Any]) -> bool:
    """Whether cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    written = [str(cell) for cell in values]
    return any(written == [str(i + first) for i in range(len(written))] for first in (0, 1))


def kind(cell: Any) -> Kind:
    """What a cell looks like, whichever decimal mark and order of day and month the table has."""
    if isinstance(cell, datetime.date):
        return "date"
    if isinstance(cell, str) and cell.casefold() in _MISSING:
        return "missing"
    if number(cell, ".") is not None or number(cell, ",") is not None:
        return "number"
    return "date" if date_fields(str(cell)) else "text"


def number(cell: Any, decimal: str) -> float | None:
    """The value of a cell under a decimal mark: NaN if it is missing, None if it is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Real | Decimal) else None
    if decimal == "." or "." not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.casefold() in _MISSING:
        return math.nan
    if cell.casefold() in ("true", "false"):
        return float(cell.casefold() == "true")
    bracketed = cell.startswith("(") and cell.endswith(")")
    dressed = _DRESSED.fullmatch((cell[1:-1].strip() if bracketed else cell).replace("–", "-"))
    if not dressed or not (digits := _DIGITS[decimal].fullmatch(dressed[3])):
        return None
    signs = "-" * bracketed + dressed[1] + dressed[2] + dressed[5]
    if len(signs) > 1:
        return None
    whole = re.sub(r"\D", "", digits[1])
    exponent = int((dressed[4] or "e0")[1:]) - 2 * (dressed[6] == "%")
    return float(f"{signs}0{whole}.{digits[2] or 0}e{exponent}")


@functools.lru_cache(maxsize=1 << 14)
def date_fields(text: str) -> tuple[str, str, str] | None:
    """The three fields of a written date, in order. The time of day and its zone are left out."""
    match = _DATE.fullmatch(text.casefold())
    if match is None or any(field.isalpha() and field not in _MONTH for field in match.groups()):
        return None
    return match[1], match[2], match[3]


def date(cell: Any, order: str) -> datetime.date | None:
    """The calendar day as written, or None. `order` ('dmy', 'mdy', 'ymd') settles what is open.

    A bare number is read as YYYYMMDD, a spreadsheet's day count, or Unix time, by its size.
    """
    if isinstance(cell, datetime.date):
        return datetime.date(cell.year, cell.month, cell.day)
    try:
        if (fields := date_fields(str(cell))) is None:
            return _counted_date(float(cell))
        if len(fields[0]) == 4 and fields[0].isdigit():
            order = "ymd"
        elif fields[0].isalpha() or fields[1].isalpha():
            order = "mdy" if fields[0].isalpha() else "dmy"
        year, month, day = (fields[order.index(part)] for part in "ymd")
        if len(year) not in (2, 4):
            return None
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        return datetime.date(century + int(year), _MONTH.get(month) or int(month), int(day))
    except (TypeError, ValueError):
        return None


def _counted_date(count: float) -> datetime.date | None:
    if 1e4 <= count < 8e4:
        return datetime.date(1899, 12, 30) + datetime.timedelta(days=int(count))
    if 18e6 <= count < 22e6 and count.is_integer():
        return datetime.date.fromisoformat(str(int(count)))
    for per_second in (1, 1e3):
        if 1e8 <= count / per_second < 5e9:
            return datetime.datetime.fromtimestamp(count / per_second, datetime.UTC).date()
    return None
