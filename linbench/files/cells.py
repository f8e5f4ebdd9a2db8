"""What one cell of a table says: a number, a date, nothing, or text."""

import collections
import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Literal

from linbench.files.date_spellings import spelling

Kind = Literal["missing", "number", "date", "text"]

MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "none"}
MISSING |= {"<na>", "#n/a", "#n/a n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!"}

_SAMPLED_CELLS = 25  # enough to tell what most of a column is

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪฿¢]|USD|EUR|GB[PXp]|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|BRL|MXN"
    r"|SEK|NOK|DKK|PLN|CZK|ZAR|kr\.?|zł|Kč|円|元)"
)
_FORMATTED = re.compile(
    rf"([-+]?) ?(?:{_CURRENCY} ?)?([-+]?)([\d.,' ]*\d[.,]?)([eEdD][-+]?\d+)?(-?) ?(%|{_CURRENCY})?"
)
# Thousands come in threes; the Indian lakh and crore put twos before the last three.
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,(\d*))?"),
}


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
    if isinstance(cell, str) and cell.casefold() in MISSING:
        return "missing"
    if number(cell, ".") is not None or number(cell, ",") is not None:
        return "number"
    return "date" if spelling(str(cell)) else "text"


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date."""
    return kind(cell) in ("number", "date")


def usual_kind(column: Iterable[Any]) -> Kind:
    """What most cells of a column are, judged by a spread of them; 'missing' only if all are."""
    filled = [cell for cell in column if cell != ""]
    for sample in (filled[:: len(filled) // _SAMPLED_CELLS + 1], filled):
        counts = collections.Counter(map(kind, sample))
        del counts["missing"]
        if counts:
            return max(counts, key=lambda each: (counts[each], each != "text"))
    return "missing"


def number(cell: Any, decimal: str) -> float | None:
    """The value of a cell under a decimal mark: NaN if it is missing, None if it is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Real | Decimal) else None
    if decimal == "." or "." not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.casefold() in MISSING:
        return math.nan
    if cell.casefold() in ("true", "false"):
        return float(cell.casefold() == "true")
    return _formatted_number(cell, decimal)


def _formatted_number(cell: str, decimal: str) -> float | None:
    """A number as accounts and spreadsheets show it: '$1,234.50', '(12)', '3,5 %' or '7-'."""
    bracketed = cell.startswith("(") and cell.endswith(")")
    text = cell[1:-1].strip() if bracketed else cell
    if not (match := _FORMATTED.fullmatch(text.replace("–", "-"))):
        return None
    sign_before, sign_within, written, power, sign_after, unit = match.groups()
    signs = sign_before + sign_within + sign_after
    if bracketed:
        signs += "-"
    if len(signs) > 1 or not (digits := _DIGITS[decimal].fullmatch(written)):
        return None
    whole, fraction = re.sub(r"\D", "", digits[1]), digits[2] or "0"
    exponent = int(power[1:]) if power else 0
    if unit == "%":
        exponent -= 2
    return float(f"{signs}0{whole}.{fraction}e{exponent}")
