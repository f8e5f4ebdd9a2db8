"""Recognising the dates, times and numbers that label the rows of a table."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from linbench.files import cells
from linbench.files.tables import DATE_NAMES, INDEX_NAMES

UNNAMED = "no name"  # what a header's empty first cell is called

_TIME_WORDS = DATE_NAMES - {"data", "day"} | {"epoch", "unix", "ts"}
_DATE_WORDS = _TIME_WORDS - {"time", "ts", "epoch"}  # which name nothing that is measured
_COUNTER_NAMES = {"step", "day", "month", "year", "sample"}
_ID_NAMES = INDEX_NAMES - {""} | {"sampleid", "permno"}
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_CALENDAR = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def parsed(written: np.ndarray) -> np.ndarray:
    """Cells as numbers if all are, else as moments in time if all are, else as text."""
    with suppress(ValueError, TypeError):
        return written.astype(float)
    text = written.astype(str)
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(str(text[0]), dayfirst=each) for each in (False, True)]
    readings = []
    for form in ["ISO8601"] if re.match(r"\d{4}-\d", text[0]) else filter(None, guesses):
        with suppress(ValueError):
            moments = pd.to_datetime(text, format=form, utc=True)
            readings.append(moments.tz_localize(None).as_unit("us").to_numpy())
    # With day and month swapped, dates jump back and forth.
    return min(readings, key=lambda each: abs(np.diff(each)).sum(), default=text)


def best(labels: Iterable[np.ndarray]) -> np.ndarray | None:
    """The column that tells most samples apart; among equals, one of dates, then the first."""
    whole = [values for values in labels if not pd.isna(values).any()]
    dates = [values for values in whole if values.dtype.kind == "M"]
    chosen = max(dates or whole, key=lambda values: len(np.unique(values)), default=None)
    clocks = [v for v in whole if v.dtype.kind == "U" and re.fullmatch(r"\d\d?(:\d\d){1,2}", v[0])]
    if chosen is not None and dates and clocks:  # the time of day has a column of its own
        with suppress(ValueError):
            times = [clock + ":00" * (clock.count(":") == 1) for clock in clocks[0].tolist()]
            return chosen + pd.to_timedelta(times).to_numpy()
    return chosen


def date_parts(columns: dict[int, np.ndarray], names: dict[int, str]) -> dict[int, np.ndarray]:
    """If columns named year, month and so on spell out dates: those dates, for each of them."""
    words = {cells.word(names[place]): place for place in columns}
    places = {part: words[part] for part in _DATE_PARTS if part in words}
    with suppress(ValueError, TypeError):
        parts = pd.DataFrame({"day": 1} | {part: columns[p] for part, p in places.items()})
        return dict.fromkeys(places.values(), pd.to_datetime(parts).to_numpy())
    return {}


def from_numbers(source: str, place: int, name: str, values: np.ndarray) -> np.ndarray | None:
    """The labels that a column of numbers stands for, if it does. A doubt gets a warning."""
    word, words = cells.word(name), re.split(r"[\W_]+", name.casefold())
    if not np.isfinite(values).all():
        return values if word in _DATE_WORDS else None
    steps, first = np.diff(values), place == 0
    timed, whole = not _TIME_WORDS.isdisjoint([word, *words]), not (values % 1).any()
    ordered = bool(len(steps) > 1 and steps.any() and (steps.min() >= 0 or steps.max() <= 0))
    # Most steps of a clock are equal, even if it skips weekends or starts again for each run.
    usual = np.median(steps) if len(steps) > 1 else 0
    even = bool(usual and np.isclose(steps, usual, rtol=1e-3, atol=0).mean() > 0.6)
    steady = ordered or even

    if whole and (dates := _calendar_dates(values, timed or ordered)) is not None:
        return dates
    moments, brief = _unix_times(values), 0 < np.ptp(values) < 0.05 * values.max()
    if moments is not None and (timed or even or (ordered and brief)):
        return moments
    counts = whole and len(values) > 2 and cells.count_up(f"{value:.0f}" for value in values)
    # T is as often a temperature, so it has to rise.
    clock = name == "t" or (first and word == "t" and values[-1] > values.min())
    counter = word in _ID_NAMES or words[-1] == "id" or (first and word in _COUNTER_NAMES)
    if (
        word in _DATE_WORDS
        or ((timed or clock) and steady)
        or (counter and (whole or steady))
        or (first and (name == UNNAMED or (counts and not name)))
    ):
        return values
    unix = moments is not None and whole and (ordered or brief)
    if unix or (first and counts) or (even and ordered and len(values) > 5):
        options = "--index or --no-index" if first else "--drop or --keep"
        warnings.warn(
            f"{source}: column {place + 1}{name and f' ({name})'} looks like a time or an index, "
            f"but is read as data. Pass {options} to settle it.",
            stacklevel=4,
        )
    return None


def _calendar_dates(values: np.ndarray, likely: bool) -> np.ndarray | None:
    """From 20240102 and the like. Other forms than that one are too easily met by chance."""
    digits = len(f"{values[0]:.0f}")
    years = values / 10 ** (digits - 4)
    if (
        (digits == 8 or likely)
        and digits in _CALENDAR
        and 1800 <= years.min() <= years.max() < 2200
    ):
        with suppress(ValueError):
            written = values.astype(np.int64).astype(str)
            dates = pd.to_datetime(written, format=_CALENDAR[digits])
            if (dates.strftime(_CALENDAR[digits]) == written).all():
                return dates.as_unit("us").to_numpy()
    return None


def _unix_times(values: np.ndarray) -> np.ndarray | None:
    """From seconds since 1970, or thousandths, millionths or billionths of them: 1980 to 2050."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < values.min() / per_second <= values.max() / per_second < 2.6e9:
            return (values * (1e6 / per_second)).round().astype(np.int64).astype("datetime64[us]")
    return None
