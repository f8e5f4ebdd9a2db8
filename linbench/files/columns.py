"""Which columns of a table are data, and which only label its rows."""

import dataclasses
import re
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.headers import take_header
from linbench.files.labelled import Labelled, Layout, describe_columns, find_columns
from linbench.files.tables import DATE_NAMES, INDEX_NAMES, Table

_TIME_WORDS = DATE_NAMES - {"data", "day"} | {"epoch", "unix", "ts"}
_COUNTER_NAMES = {"t", "step", "day", "month", "year", "sample"}
_UNNAMED = "no name"
_ID_NAMES = INDEX_NAMES - {""} | {"sampleid", "permno"}
_CALENDAR = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

Columns = dict[int, np.ndarray]
"""By their places: float64 if they hold numbers, else datetime64 or text."""


def from_table(table: Table, layout: Layout, wanted: str | None) -> Labelled:
    """The data of a text table or a sheet. `wanted` names the only columns to read."""
    names = dict(enumerate(take_header(table, layout.header)))
    if not names[0] and any(names.values()) and layout.index is None:  # as pandas and R write one
        names[0] = _UNNAMED

    def read(places: list[int], labels: list[int]) -> Columns:
        numeric = [
            place
            for place in places
            if place not in labels
            and (table.kinds[place] != "text" or place > 0)
            and table.holds_numbers(place)
        ]
        others = {p: _labels(table.grid[:, p]) for p in places if p not in numeric}
        return dict(zip(numeric, table.numbers(numeric).T, strict=True)) | others

    data = _gather(table.source, names, read, layout, wanted)
    return dataclasses.replace(data, lines=np.array(table.lines))


def from_frame(
    source: str, frame: pd.DataFrame, layout: Layout, wanted: str | None = None
) -> Labelled:
    """The data of a frame. Its index labels the samples, unless a column has their dates."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index()

    def column(values: pd.Series | pd.Index) -> np.ndarray:
        if values.dtype.kind == "c" or not pd.api.types.is_scalar(values.array[0]):
            raise LinbenchError(
                f"{source}: column {values.name!r} holds lists or complex numbers. Give each real "
                "number a column, or save the array with numpy.save."
            )
        if values.dtype.kind in "biuf":
            return values.to_numpy(float, na_value=np.nan)
        return _labels(values.to_numpy(object))

    def read(places: list[int], labels: list[int]) -> Columns:
        return {place: column(frame.iloc[:, place]) for place in places}

    if frame.empty:
        raise LinbenchError(f"{source} has shape {frame.shape}. Pass one that holds data.")
    data = _gather(source, dict(enumerate(map(str, frame.columns))), read, layout, wanted)
    index = column(frame.index)
    # An unnamed index of numbers only recalls where rows stood before they were picked or sorted.
    if index.dtype.kind == "f" and frame.index.name is None:
        return data
    dated = data.labels is not None and data.labels.dtype.kind == "M"
    return data if dated else dataclasses.replace(data, labels=index)


def _gather(
    source: str,
    names: dict[int, str],
    read: Callable[[list[int], list[int]], Columns],
    layout: Layout,
    wanted: str | None,
) -> Labelled:
    """`read` takes the places of the columns to read, and of those known to hold labels."""
    picked = find_columns(source, names, [] if wanted is None else [wanted])
    kept = picked + find_columns(source, names, layout.keep) + [0] * (layout.index is False)
    dropped = find_columns(source, names, layout.drop)
    run = find_columns(source, names, [] if layout.trajectories is None else [layout.trajectories])
    given = run + [0] * bool(layout.index)
    columns = read([place for place in names if place in run or place not in dropped], given)
    runs = pd.factorize(columns.pop(run[0]), use_na_sentinel=False)[0] if run else None

    labels, guessed = {}, False
    for place, values in sorted(columns.items()):
        if place in given or values.dtype.kind != "f" or np.isnan(values).all():
            labels[place] = values
        elif place not in kept and len(names) > 1:
            found = _numbers_as_labels(source, place, names[place], values)
            if found is not None:
                labels[place], guessed = found, True
    if unusable := {p: names[p] for p in picked if p in labels or p not in columns}:
        raise LinbenchError(
            f"{source}: column {describe_columns(unusable)} is left out or holds no numbers. "
            "Name another."
        )
    if not (places := picked or sorted(columns.keys() - labels.keys())):
        raise LinbenchError(f"{source} has no column of numbers. Check that it is the right file.")
    if not picked and (aside := {p: names[p] for p in labels if p not in given}):
        warnings.warn(
            f"{source}: set aside as dates, labels or empty: column {describe_columns(aside)}."
            + " If such a column is data, name it with --keep." * guessed,
            stacklevel=3,
        )
    values = np.column_stack([columns[place] for place in places])
    return Labelled(source, values, _best_labels(labels), {p: names[p] for p in places}, runs)


def _best_labels(labels: Columns) -> np.ndarray | None:
    """The column that tells most samples apart; among equals, one of dates, then the first."""
    whole = [values for values in labels.values() if not pd.isna(values).any()]
    dates = [values for values in whole if values.dtype.kind == "M"]
    best = max(dates or whole, key=lambda values: len(np.unique(values)), default=None)
    clocks = [v for v in whole if v.dtype.kind == "U" and re.fullmatch(r"\d\d?(:\d\d){1,2}", v[0])]
    if best is not None and dates and clocks:  # the time of day has a column of its own
        with suppress(ValueError):
            times = [clock + ":00" * (clock.count(":") == 1) for clock in clocks[0].tolist()]
            return best + pd.to_timedelta(times).to_numpy()
    return best


def _labels(written: np.ndarray) -> np.ndarray:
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


def _numbers_as_labels(source: str, place: int, name: str, values: np.ndarray) -> np.ndarray | None:
    """The dates, times or row numbers that a column of numbers stands for, if it does."""
    word, steps = cells.word(name), np.diff(values)
    words = re.split(r"[\W_]+", name.casefold())
    timed = not _TIME_WORDS.isdisjoint([word, *words])
    whole = bool((values % 1 == 0).all()) if np.isfinite(values).all() else False
    ordered = len(values) > 2 and steps.any() and ((steps >= 0).all() or (steps <= 0).all())
    # A clock that starts again for each trajectory is not ordered, but most of its steps are equal.
    usual = np.median(steps) if len(values) > 3 else 0
    steady = ordered or (usual > 0 and np.isclose(steps, usual, rtol=1e-3).mean() > 0.6)

    if whole and (dates := _calendar_dates(values, timed or bool(ordered))) is not None:
        return dates
    if (timed or (whole and steady)) and (dates := _unix_times(values)) is not None:
        return dates
    first = place == 0
    counts = len(values) > 2 and cells.count_up(values.astype(int)) if whole else False
    if (
        (steady and (timed or (first and word in _COUNTER_NAMES) or name == "t"))
        or word in _TIME_WORDS - {"time", "ts"}
        or ((word in _ID_NAMES or words[-1] == "id") and (whole or steady))
        or (first and (name == _UNNAMED or (counts and not name)))
    ):
        return values
    if first and counts:
        warnings.warn(
            f"{source}: column 1 ({name}) counts up like an index, but is read as data. "
            "Pass --index or --no-index to settle it.",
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
