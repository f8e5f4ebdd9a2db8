"""The one parser of dates, for tables, frames, coordinates and prices.

Every function takes a whole column, and gives `datetime64[us]` with NaT where a cell is no date.
"""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from linbench.files import cells
from linbench.files.date_spellings import Spelling, spelling, time_of_day

DTYPE = "datetime64[us]"

# The formats of `Spelling.day` that can be read in only one way...
_CERTAIN_FORMATS = "%Y-%m-%d %d-%b-%Y %b-%d-%Y %Y-%b-%d %Y-%m %m-%Y %Y-%b %b-%Y %G-w-%V-%u".split()
# ...and those that depend on the order of day, month and year.
_FORMATS_BY_ORDER = {
    "dmy": ["%d-%m-%Y", "%d-%m-%y", "%d-%b-%y", "%b-%d-%y", "%b-%y"],
    "mdy": ["%m-%d-%Y", "%m-%d-%y", "%d-%b-%y", "%b-%d-%y", "%b-%y"],
    "ymd": ["%y-%m-%d", "%y-%b-%d", "%y-%b"],
    "no year": ["%b-%d", "%d-%b"],  # Jan-21 may be a day, and then the order of rows is unknown
}
# What pandas reads unaided. A zone counts only after seconds, since 10:00-11:00 is a range.
_ISO_8601 = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d.*|Z)?)?)?|\d{8}T\d+Z?")
_LARGEST_OFFSET = 14 * 3600  # no time zone is further from UTC

# A column of dates may have a few mistyped ones. With more, it was probably misunderstood.
_MOST_UNREADABLE = 0.1
# Shuffled rows step against their trend half of the time, and sorted series only at their joins.
_MOST_REVERSALS = 0.25
# Months and leap years differ in length by far less than this, and a skipped step by more.
STEP_TOLERANCE = 0.5


def parse(written: np.ndarray, source: str) -> np.ndarray | None:
    """Cells as moments in UTC, or None if they are not a column of dates.

    Where day, month and year could stand in several orders, the column as a whole decides.

    Example:
        >>> parse(np.array(["30/01/21", "31/01/21", "01/02/21"]), "days").astype("M8[D]")
        array(['2021-01-30', '2021-01-31', '2021-02-01'], dtype='datetime64[D]')
    """
    text = _as_text(written)
    if _ISO_8601.fullmatch(text[0]):
        with suppress(ValueError):
            return from_pandas(pd.to_datetime(text, format="ISO8601", utc=True, cache=False))
    spread = text[:: len(text) // 100 + 1]
    if not any(map(spelling, spread)):
        return None

    found = readings(text, list(_FORMATS_BY_ORDER), utc=True)
    fewest = min(np.isnat(moments).sum() for moments in found.values())
    found = {order: each for order, each in found.items() if np.isnat(each).sum() == fewest}
    order, certain = _likeliest_order(found)
    unread = text[np.isnat(found[order])]
    mistyped = sum(cells.kind(cell) != "missing" for cell in unread)
    mostly_unread = 2 * fewest > len(text)
    if order == "no year" or mostly_unread or not few_are_unreadable(mistyped, len(text)):
        return None
    if not certain:
        row = np.argmin(np.isnat(found[order]))
        warnings.warn(
            f"{source}: the order of day, month and year is not certain. {text[row]!r} was read "
            f"as {found[order][row].astype('M8[D]')}. If that is wrong, write YYYY-MM-DD.",
            stacklevel=2,
        )
    return found[order]


def few_are_unreadable(unreadable: int, count: int) -> bool:
    """Whether a column with so many bad cells among `count` is still one of dates."""
    return unreadable < count and unreadable <= max(1, _MOST_UNREADABLE * count)


def readings(written: np.ndarray, orders: Sequence[str], *, utc: bool) -> dict[str, np.ndarray]:
    """The column as read in each of `orders`, which are 'dmy', 'mdy' and 'ymd'.

    Args:
        utc: Whether to take off a zone's offset. If not, each time stays as it is written.
    """
    rows, distinct = pd.factorize(_as_text(written))
    parts = [spelling(cell) or Spelling("") for cell in distinct]
    seconds = np.array([part.seconds for part in parts])
    offsets = np.array([part.offset for part in parts])
    if utc and abs(offsets).max() <= _LARGEST_OFFSET:
        seconds -= offsets
    places, days = pd.factorize(np.array([part.day for part in parts], object))

    certain = _read_days(days, _CERTAIN_FORMATS)
    open_days, found = np.isnat(certain), {}
    for order in orders:
        midnights = certain.copy()
        midnights[open_days] = _read_days(days[open_days], _FORMATS_BY_ORDER[order])
        found[order] = (midnights[places] + duration(seconds))[rows]
    return found


def times_of_day(written: np.ndarray) -> np.ndarray | None:
    """A column such as 3:00 PM or 15.00.00 as the time since midnight, or None if it is not."""
    rows, distinct = pd.factorize(written)
    seconds = np.full(len(distinct), np.nan)
    for place, cell in enumerate(distinct):
        if clock := time_of_day(re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", cell)):
            seconds[place] = clock[0]
        elif cells.kind(cell) != "missing":
            return None
    return None if np.isnan(seconds).all() else duration(seconds)[rows]


def duration(seconds: np.ndarray) -> np.ndarray:
    """Seconds as `timedelta64[us]`, with NaT for NaN."""
    return (seconds * 1e6).round().astype("timedelta64[us]")


def from_pandas(values: pd.Series | pd.Index) -> np.ndarray:
    """Timestamps in UTC, or the start of each period."""
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.tz is not None:
        index = index.tz_convert(None)
    return index.to_numpy().astype(DTYPE, copy=False)


def from_digits(numbers: np.ndarray, digits: int) -> np.ndarray:
    """From whole numbers of the form YYYYMMDDhhmmss, or its first 6, 8, 10 or 12 `digits`."""
    years = numbers / 10 ** (digits - 4)
    valid = (years >= 1800) & (years < 2200) & (numbers == np.floor(numbers))
    stamps = np.where(valid, numbers, 0).astype(np.int64) * 10 ** (14 - digits)
    days, clock = np.divmod(stamps, 10**6)
    if digits == 6:
        days += 1  # the first of the month
    hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
    valid &= (hour <= 24) & (minute < 60) & (second < 60)

    rows, distinct = pd.factorize(days)
    written = [f"{day // 10**4}-{day // 100 % 100}-{day % 100}" for day in distinct]
    midnights = _read_days(np.array(written, object), ["%Y-%m-%d"])[rows]
    return midnights + duration(np.where(valid, 3600 * hour + 60 * minute + second, np.nan))


def from_unix_time(numbers: np.ndarray, earliest: float, latest: float) -> np.ndarray:
    """From seconds since 1970, or thousandths, millionths or billionths of them.

    The unit is the one that puts a number between `earliest` and `latest`, which are in seconds.
    """
    microseconds = np.full(len(numbers), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        fits = (numbers >= earliest * per_second) & (numbers < latest * per_second)
        microseconds[fits] = numbers[fits] * (1e6 / per_second)
    return np.datetime64(0, "us") + microseconds.round().astype("timedelta64[us]")


def from_spreadsheet(numbers: np.ndarray) -> np.ndarray:
    """From days as spreadsheets count them, for 1927 to 2119. A fraction is the time of day."""
    days = np.where((numbers >= 1e4) & (numbers < 8e4), numbers, np.nan)
    return np.datetime64("1899-12-30") + duration((86400 * days).round())


def from_day_numbers(numbers: np.ndarray) -> np.ndarray:
    """From numbers known to be days: YYYYMMDD, a spreadsheet's count or Unix time, by size."""
    days = from_digits(numbers, 8)
    for others in (from_spreadsheet(numbers), from_unix_time(numbers, 1e8, 5e9)):  # 1973 to 2128
        days = np.where(np.isnat(days), others, days)
    return days


def _as_text(written: np.ndarray) -> np.ndarray:
    """An array of `str` objects. Python's own dates print in ISO 8601."""

    def text(cell: Any) -> str:
        if isinstance(cell, pd.Period):
            return str(cell.start_time)
        return "" if pd.isna(cell) else str(cell)

    written = written.astype(object, copy=False)
    if pd.api.types.infer_dtype(written, skipna=False) == "string":
        return written
    return np.array([text(cell) for cell in written], object)


def _read_days(days: np.ndarray, formats: Sequence[str]) -> np.ndarray:
    """Each day by the first of `formats` that fits it."""
    found = np.full(len(days), "NaT", DTYPE)
    short_year = np.zeros(len(days), bool)
    for form in formats:
        unread = np.isnat(found)
        if not unread.any():
            break
        written = days[unread]
        if not re.search("%[YyG]", form):
            written, form = written + "-2000", f"{form}-%Y"  # a leap year has every day
        found[unread] = from_pandas(pd.to_datetime(written, format=form, errors="coerce"))
        if "%y" in form:
            short_year |= unread & ~np.isnat(found)
    if short_year.any():
        found[short_year] = _in_one_span(found[short_year])
    return found


def _in_one_span(days: np.ndarray) -> np.ndarray:
    """Give years of two digits the centuries that keep them closest together.

    pandas reads 68 as 2068 and 69 as 1969, which would cut a series of the 1960s and 70s in two.
    """
    index = pd.DatetimeIndex(days)
    years = np.unique(index.year)
    gaps = np.diff(years, append=years[0] + 100)
    if gaps[-1] == gaps.max():
        return days
    too_late = index.year > years[gaps.argmax()]
    return np.where(too_late, from_pandas(index - pd.DateOffset(years=100)), days)


def _likeliest_order(found: dict[str, np.ndarray]) -> tuple[str, bool]:
    """The order in which the dates look most like a series; and whether rows sort alike in all.

    With two fields swapped, dates jump back and forth, or have uneven steps, or spread wider.
    """
    first, *others = found.values()
    if all(np.array_equal(first, other, equal_nan=True) for other in others):
        return next(iter(found)), True
    known = {order: each[~np.isnat(each)].astype(np.int64) for order, each in found.items()}

    reversals = {order: _reversals(times) for order, times in known.items()}
    if (fewest := min(reversals.values())) <= _MOST_REVERSALS * len(first):
        known = {order: times for order, times in known.items() if reversals[order] == fewest}
    if len({np.argsort(times, kind="stable").tobytes() for times in known.values()}) > 1:
        return min(known, key=lambda order: np.ptp(known[order])), False

    def irregularity(order: str) -> tuple[int, bool, int]:
        steps = np.diff(np.unique(known[order]))
        uneven = uneven_steps(steps).sum() if len(steps) else 0
        return uneven, order in ("ymd", "no year"), np.ptp(known[order])  # those two are rarer

    return min(known, key=irregularity), True


def uneven_steps(steps: np.ndarray) -> np.ndarray:
    """Which steps in time differ from the usual one."""
    usual = np.median(steps)
    return abs(steps - usual) > STEP_TOLERANCE * usual


def _reversals(times: np.ndarray) -> int:
    """How many steps go against the direction of most."""
    steps = np.diff(times)
    return min((steps > 0).sum(), (steps < 0).sum())
