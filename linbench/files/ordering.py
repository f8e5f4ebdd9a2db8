"""Putting the samples of a series in time order, and saying so where that cannot be checked."""

import re
import warnings

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import cells, dates, names
from linbench.files.labelled import Labelled
from linbench.files.messages import listed, shown

# A clock that is put back repeats an hour. More repeats than this mean that series are mixed.
_MOST_REPEATS = 0.01

_NAMES_OF_TIME = names.TIME_WORDS | names.PERIOD_NAMES | {"period", "quarter", "week", "yr"}
_NUMBERED = re.compile(r"(\D*)(\d{1,15})(\D*)")


def in_time_order(series: Labelled, remedy: str) -> Labelled:
    """One trajectory after another, each from its first step to its last."""
    return in_order(series, time_order(series, remedy))


def in_order(series: Labelled, order: np.ndarray) -> Labelled:
    """The samples in `order`. If that is their own, nothing is copied."""
    return series if (np.diff(order) == 1).all() else series.take(order)


def time_order(series: Labelled, remedy: str) -> np.ndarray:
    """The order of the samples that gives one trajectory after another, each forwards in time.

    Dates are sorted. Times that are plain numbers are only turned round if they fall, since an
    hour or a month may start again. Ids are only checked.

    Args:
        remedy: What to do about times that repeat, in the terms of the caller's options.
    """
    runs = series.run_numbers
    grouped = np.argsort(runs, kind="stable")
    if series.times is None:
        _check_without_times(series, grouped, remedy)
        return grouped

    clock = _as_numbers(series.times)
    trajectories = np.split(grouped, np.flatnonzero(np.diff(runs[grouped])) + 1)
    sort = series.times.dtype.kind == "M"
    order = np.concatenate([rows[forwards(clock[rows], sort=sort)] for rows in trajectories])
    _check_steps(series, series.times, order, remedy)
    if undated := np.flatnonzero(np.isnan(clock)).tolist():
        warnings.warn(
            f"{series.source}: no time can be read in {listed(map(series.where, undated))}, so "
            "the order could not be checked there. Such a row stays beside its neighbours.",
            stacklevel=3,
        )
    if not np.array_equal(order, grouped):
        warnings.warn(f"{series.source} was not in time order, and was sorted.", stacklevel=3)
    return order


def forwards(times: np.ndarray, *, sort: bool) -> np.ndarray:
    """The order that runs forwards through `times`. A missing time follows the one before it."""
    clock = _as_numbers(times)
    order = np.arange(len(clock))
    steps = np.diff(clock[~np.isnan(clock)])
    if (steps < 0).sum() > (steps > 0).sum():
        order = order[::-1]
    if not sort:
        return order
    clock = clock[order]
    latest_known = np.maximum.accumulate(np.where(np.isnan(clock), 0, np.arange(len(clock))))
    return order[np.argsort(np.nan_to_num(clock[latest_known], nan=-np.inf), kind="stable")]


def _as_numbers(times: np.ndarray) -> np.ndarray:
    """Times as float64, with NaN where one is missing. Dates count from one of them."""
    if times.dtype.kind != "M":
        return times
    return (times - times[np.isnat(times).argmin()]) / np.timedelta64(1, "us")


def _check_steps(series: Labelled, times: np.ndarray, order: np.ndarray, remedy: str) -> None:
    """Refuse times that repeat or run backwards within a trajectory, and warn of uneven ones."""
    steps = np.diff(_as_numbers(times)[order])
    counted = (np.diff(series.run_numbers[order]) == 0) & ~np.isnan(steps)
    steps, later = steps[counted], order[1:][counted]
    if not len(steps):
        return

    def first(marked: np.ndarray) -> str:
        sample = later[marked][0]
        return f"{series.where(sample)} ({shown(times[sample])})"

    if (steps < 0).any() or (steps == 0).mean() > _MOST_REPEATS:
        raise LinbenchError(
            f"{series.source}: time repeats or runs backwards at {first(steps <= 0)}. {remedy}"
        )
    if (uneven := dates.uneven_steps(steps)).any():
        warnings.warn(
            f"{series.source}: {uneven.sum():,} of {len(steps):,} steps in time differ from the "
            f"usual one, first at {first(uneven)}. Each counts as one step.",
            stacklevel=4,
        )


def _check_without_times(series: Labelled, order: np.ndarray, remedy: str) -> None:
    """Samples with no times stay as they stand. Warn of every sign that they should not."""
    labels = series.labels
    if labels is not None and labels.dtype.kind == "f":
        _check_steps(series, labels, order, remedy)

    within = np.diff(series.run_numbers[order]) == 0
    suspects = [
        f"{name} ({shown(key[0])!r})"
        for name, key in series.keys.items()
        if key.dtype.kind == "U" and not _is_constant_or_counts_up(key[order], within)
    ]
    suspects += [
        name for name in (series.names or {}).values() if cells.word(name) in _NAMES_OF_TIME
    ]
    if suspects:
        warn_of_unchecked_order(series.source, suspects)

    if series.lines is not None:
        steps = np.diff(series.lines)
        if 0 < len(skips := np.flatnonzero(steps > 1)) < len(steps):  # not merely double-spaced
            warnings.warn(
                f"{series.source}: line {listed(series.lines[skips] + 1)} holds no values, and "
                "counts as no step in time. If a step is missing there, write NaN.",
                stacklevel=4,
            )


def warn_of_unchecked_order(source: str, suspects: list[str]) -> None:
    """`suspects` describes the labels that may be times, but were not understood."""
    warnings.warn(
        f"{source}: the order in time could not be checked, since no dates were read from "
        f"{listed(suspects)}. The samples are taken as they stand, oldest first. To have them "
        "sorted, write dates as YYYY-MM-DD.",
        stacklevel=5,
    )


def _is_constant_or_counts_up(key: np.ndarray, within: np.ndarray) -> bool:
    """Whether a text never changes within a trajectory, or runs as frame_1, frame_2 do."""
    if (key[1:] == key[:-1])[within].all():
        return True
    matches = [match for text in key if (match := _NUMBERED.fullmatch(text))]
    if len(matches) < len(key) or len({match.group(1, 3) for match in matches}) > 1:
        return False
    return bool((np.diff([int(match[2]) for match in matches])[within] > 0).all())
