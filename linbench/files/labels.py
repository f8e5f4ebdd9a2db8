"""Recognising the columns that label the rows of a table: dates, times, ids and axes.

Text and dates are always labels. A column of numbers is data, unless one of `RULES` applies.
"""

import dataclasses
import enum
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from linbench.files import cells, dates, names
from linbench.files.date_spellings import MONTH_ABBREVIATIONS, MONTHS

UNNAMED = "no name"  # what a header's empty first cell is called

# Measurements fail most tests within their first values, which spares a pass over all of them.
_GLANCE = 16
# Most steps of a clock are equal, even if it skips weekends or starts again for each run.
_EQUAL_STEPS = 0.6
# Fewer values than this are in order, or evenly spaced, too often by chance.
_FEWEST_FOR_AN_AXIS = 6
# Unix times from 1980 to 2050. A wider range would take in more measurements.
_UNIX_TIMES = 3e8, 2.6e9
# Times that span a few years differ by under this share of their size. Measurements seldom do.
_BRIEF = 0.05

_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_HOUR_NAMES = ("hour", "hr")


class Label(NamedTuple):
    """A column of labels: datetime64, float64 or text. `is_time` if it tells the order of rows."""

    values: np.ndarray
    is_time: bool = False


def from_cells(written: np.ndarray, source: str) -> np.ndarray:
    """Cells as numbers if all are, else as dates if nearly all are, else as text."""
    with suppress(ValueError, TypeError):
        return written.astype(float)
    moments = dates.parse(written, source)
    return written.astype(str) if moments is None else moments


@dataclasses.dataclass
class NumberColumn:
    """A column of numbers, and what the rules ask about it.

    Attributes:
        place: Its place in the table, from 0.
        among_samples: Whether the table is on its side, so that each column is a sample.
        neighbour: Another column of numbers in the table, if there is one.
    """

    place: int
    name: str
    values: np.ndarray
    among_samples: bool = False
    neighbour: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.is_first = self.place == 0
        self.word = cells.word(self.name)
        self.words = re.split(r"[\W_]+", self.name.casefold())
        self.is_named_for_time = not names.TIME_WORDS.isdisjoint([self.word, *self.words])
        finite = np.isfinite(self.values)
        self.known = self.values if finite.all() else self.values[finite]

    def _holds(self, test: Callable[[np.ndarray], bool]) -> bool:
        return bool(test(self.known[:_GLANCE]) and test(self.known))

    @cached_property
    def is_whole(self) -> bool:
        return self._holds(lambda values: (values == np.floor(values)).all())

    @cached_property
    def is_ordered(self) -> bool:
        """Whether it never falls or never rises, and is not constant."""
        if len(self.known) < 3 or self.known[0] == self.known[-1]:
            return False
        follows = np.greater_equal if self.known[-1] > self.known[0] else np.less_equal
        return self._holds(lambda values: follows(values[1:], values[:-1]).all())

    @cached_property
    def is_even(self) -> bool:
        """Whether most of its steps are equal."""
        steps = np.diff(self.known)
        usual = np.median(steps) if len(steps) > 1 else 0
        return bool(usual and np.isclose(steps, usual, rtol=1e-3, atol=0).mean() > _EQUAL_STEPS)

    @property
    def is_steady(self) -> bool:
        return self.is_ordered or self.is_even

    @property
    def counts_rows(self) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ..."""
        starts = len(self.known) > 2 and self.known[0] in (0, 1)
        return starts and self._holds(lambda values: (np.diff(values) == 1).all())

    @property
    def is_brief(self) -> bool:
        return bool(0 < np.ptp(self.known) < _BRIEF * self.known.max())

    @cached_property
    def as_calendar_dates(self) -> np.ndarray | None:
        """From 20240102. Forms such as 202401 are met by chance, so they need another sign."""
        digits = len(f"{self.known[0]:.0f}")
        if digits not in (6, 8, 10, 12, 14) or not self.is_whole:
            return None
        if digits != 8 and not (self.is_named_for_time or self.is_ordered):
            return None
        moments = dates.from_digits(self.values, digits)
        bad = np.isnat(moments).sum()
        forgiven = self.is_named_for_time and dates.few_are_unreadable(bad, len(moments))
        return moments if not bad or forgiven else None

    @cached_property
    def as_unix_times(self) -> np.ndarray | None:
        if self.known[0] < _UNIX_TIMES[0] or self.known.max() > 10 * self.known.min():
            return None
        moments = dates.from_unix_time(self.values, *_UNIX_TIMES)
        return moments if (~np.isnat(moments)).sum() == len(self.known) else None


class Role(enum.Enum):
    """What a rule makes of a column of numbers."""

    CALENDAR_DATES = enum.auto()
    UNIX_TIMES = enum.auto()
    SPREADSHEET_DATES = enum.auto()
    TIME = enum.auto()
    ID = enum.auto()
    DOUBTFUL = enum.auto()  # read as data, with a warning
    DATA = enum.auto()


def _has_gaps_and_no_name_of_time(column: NumberColumn) -> bool:
    """Labels are seldom missing."""
    return len(column.known) < len(column.values) and not column.is_named_for_time


def _spells_calendar_dates(column: NumberColumn) -> bool:
    """20240102, 20240103."""
    return column.as_calendar_dates is not None


def _runs_like_unix_time(column: NumberColumn) -> bool:
    """1704153600, 1704240000."""
    if column.as_unix_times is None:
        return False
    return column.is_named_for_time or column.is_even or (column.is_ordered and column.is_brief)


def _counts_days_as_spreadsheets_do(column: NumberColumn) -> bool:
    """'Date' over 45293, 45294."""
    named = column.word in ("date", "dates", "datetime", "datum")
    return named and not np.isnat(dates.from_spreadsheet(column.known)).any()


def _is_named_for_dates(column: NumberColumn) -> bool:
    """'Date' over 2024.25, 2024.5."""
    return column.word in names.CALENDAR_WORDS


def _is_a_steady_clock(column: NumberColumn) -> bool:
    """'time' or 't' over 0.1, 0.2. A capital T is as often a temperature, so it has to rise."""
    rising_t = column.is_first and column.word == "t" and column.known[-1] > column.known.min()
    return (column.is_named_for_time or column.name == "t" or rising_t) and column.is_steady


def _counts_periods(column: NumberColumn) -> bool:
    """'Year' or 'step' at the head of the first column."""
    named = column.is_first and column.word in names.PERIOD_NAMES
    return named and (column.is_whole or column.is_steady)


def _is_named_as_an_id(column: NumberColumn) -> bool:
    """'index' or 'patient_id'."""
    named = column.word in names.ID_NAMES or column.words[-1] == "id"
    named = named or (column.is_first and column.word == "sample")
    return named and (column.is_whole or column.is_steady)


def _is_an_unnamed_index(column: NumberColumn) -> bool:
    """The first column as pandas and R write it, or row numbers in a table with no header."""
    return column.is_first and (column.name == UNNAMED or (not column.name and column.counts_rows))


def _is_the_axis_of_the_samples(column: NumberColumn) -> bool:
    """Wavelengths beside spectra: in order, and named for an axis or far from the samples."""
    if not (column.among_samples and column.is_ordered):
        return False
    if column.word in names.AXIS_NAMES:
        return True
    if not column.is_first or column.neighbour is None or len(column.known) < _FEWEST_FOR_AN_AXIS:
        return False
    low, high = np.fmin.reduce(column.neighbour), np.fmax.reduce(column.neighbour)
    return bool(np.median(np.maximum(low - column.known, column.known - high)) > high - low)


def _may_be_unix_time(column: NumberColumn) -> bool:
    """Whole numbers of the right size, with nothing else to show for it."""
    if column.as_unix_times is None:
        return False
    return column.is_whole and (column.is_ordered or column.is_brief)


def _may_be_an_index(column: NumberColumn) -> bool:
    """'dose' over 1, 2, 3, or any column that moves in equal steps."""
    if column.is_first and column.counts_rows:
        return True
    return len(column.known) >= _FEWEST_FOR_AN_AXIS and column.is_ordered and column.is_even


def _may_be_an_axis(column: NumberColumn) -> bool:
    """A first column that is in order, and is named for an axis or stands beside samples."""
    suspect = column.is_first and (column.among_samples or column.word in names.AXIS_NAMES)
    return suspect and len(column.known) >= _FEWEST_FOR_AN_AXIS and column.is_ordered


# The first rule that applies decides.
RULES: list[tuple[Callable[[NumberColumn], bool], Role]] = [
    (_has_gaps_and_no_name_of_time, Role.DATA),
    (_spells_calendar_dates, Role.CALENDAR_DATES),
    (_runs_like_unix_time, Role.UNIX_TIMES),
    (_counts_days_as_spreadsheets_do, Role.SPREADSHEET_DATES),
    (_is_named_for_dates, Role.TIME),
    (_is_a_steady_clock, Role.TIME),
    (_counts_periods, Role.TIME),
    (_is_named_as_an_id, Role.ID),
    (_is_an_unnamed_index, Role.ID),
    (_is_the_axis_of_the_samples, Role.ID),
    (_may_be_unix_time, Role.DOUBTFUL),
    (_may_be_an_index, Role.DOUBTFUL),
    (_may_be_an_axis, Role.DOUBTFUL),
]


def from_numbers(source: str, column: NumberColumn) -> Label | None:
    """The labels that a column of numbers stands for, or None if it is data."""
    role = _role(column)
    if role is Role.DOUBTFUL:
        heading = f" ({column.name})" if column.name else ""
        options = "--index or --no-index" if column.is_first else "--drop or --keep"
        warnings.warn(
            f"{source}: column {column.place + 1}{heading} looks like a time, an index or an axis, "
            f"but is read as data. Pass {options} to settle it.",
            stacklevel=4,
        )
    return None if role in (Role.DATA, Role.DOUBTFUL) else _label(column, role)


def from_index(name: str, values: np.ndarray) -> Label:
    """A column that is known to hold labels. The rules only say whether they are times."""
    if values.dtype.kind == "m":
        return Label(values / np.timedelta64(1, "s"), is_time=True)
    if values.dtype.kind != "f":
        return Label(values, is_time=values.dtype.kind == "M")
    column = NumberColumn(0, name, values)
    return _label(column, _role(column))


def _role(column: NumberColumn) -> Role:
    if not len(column.known):
        return Role.DATA
    return next((role for applies, role in RULES if applies(column)), Role.DATA)


def _label(column: NumberColumn, role: Role) -> Label:
    if role is Role.CALENDAR_DATES and column.as_calendar_dates is not None:
        return Label(column.as_calendar_dates, is_time=True)
    if role is Role.UNIX_TIMES and column.as_unix_times is not None:
        return Label(column.as_unix_times, is_time=True)
    if role is Role.SPREADSHEET_DATES:
        return Label(dates.from_spreadsheet(column.values), is_time=True)
    return Label(column.values, is_time=role is Role.TIME)


def from_date_parts(
    columns: Mapping[int, np.ndarray], headings: Mapping[int, str]
) -> dict[int, Label]:
    """If columns named year, month and so on spell out dates: those dates, for each of them."""
    by_word = {cells.word(headings[place]): place for place in columns}
    places = {part: by_word[part] for part in _DATE_PARTS if part in by_word}
    if not {"year", "month"} <= places.keys():
        return {}
    parts = {part: columns[place] for part, place in places.items()}
    with suppress(ValueError, TypeError, KeyError, OverflowError):
        if parts["month"].dtype.kind == "U":
            months = [MONTH_ABBREVIATIONS[name.casefold()] for name in parts["month"]]
            parts["month"] = np.array([MONTHS.index(month) + 1 for month in months])
        moments = dates.from_pandas(pd.to_datetime(pd.DataFrame({"day": 1} | parts)))
        return dict.fromkeys(places.values(), Label(moments, is_time=True))
    return {}


def times_of_rows(labels: Sequence[Label], others: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Each row's time: from dates if there are any, with a time of day that has its own column.

    Args:
        others: The table's columns of data by their headings. One of them may give the hour.
    """
    times = [label.values for label in labels if label.is_time]
    dated = [values for values in times if values.dtype.kind == "M"]
    chosen = most_distinct(dated or times)
    if chosen is None or not dated or not _are_days(chosen):
        return chosen
    texts = [label.values for label in labels if label.values.dtype.kind == "U"]
    for clock in map(dates.times_of_day, texts):
        if clock is not None:
            return chosen + clock
    for heading, values in others.items():
        if heading.casefold() in _HOUR_NAMES and _repeats(chosen):
            return chosen + dates.duration(3600 * values)
    return chosen


def most_distinct(columns: Sequence[np.ndarray]) -> np.ndarray | None:
    """The column that tells most rows apart; among equals, the first."""
    if len(columns) < 2:
        return columns[0] if columns else None
    return max(columns, key=lambda values: len(pd.unique(values)))


def _are_days(moments: np.ndarray) -> bool:
    return np.array_equal(moments, moments.astype("datetime64[D]"), equal_nan=True)


def _repeats(values: np.ndarray) -> bool:
    return len(pd.unique(values)) < len(values)
