"""Samples with what their file says about them, and the checks that those labels allow."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.tables import listed

Key = str | int
"""A column's name; its number from 1, written as text; or its position from 0."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a user says about a file. Whatever is None is worked out, or asked for.

    Attributes:
        sample_dim: The axis along which samples lie, by name or by number from 0.
        trajectories: The axis, or a table's column, that tells trajectories apart.
        header: Whether a table opens with a header. A number gives its count of rows.
        index: Whether a table's first column labels its rows.
        keep: Columns that are data, though they look like dates or labels.
        drop: Columns to leave out.
        decimal: A table's decimal mark, '.' or ',', where its cells leave that open.
        encoding: Of a text file that has no byte-order mark and is not UTF-8.
    """

    sample_dim: str | int | None = None
    trajectories: Key | None = None
    header: bool | int | None = None
    index: bool | None = None
    keep: Sequence[Key] = ()
    drop: Sequence[Key] = ()
    decimal: str | None = None
    encoding: str | None = None


@dataclasses.dataclass(frozen=True)
class Labelled:
    """Real numbers with samples along the first axis, and NaN where one is missing.

    Attributes:
        source: What messages call the data.
        labels: Each sample's date, number or name.
        names: For each column, which is to say along the second axis: its place in the file, and
            its name.
        runs: Each sample's trajectory, counted from 0.
        lines: The line of the file that each sample is on, if it is a table.
        origins: Where each sample lay in the file, if they have been picked or sorted since.
    """

    source: str
    values: np.ndarray
    labels: np.ndarray | None = None
    names: Mapping[int, str] | None = None
    runs: np.ndarray | None = None
    lines: np.ndarray | None = None
    origins: np.ndarray | None = None

    @property
    def columns(self) -> Mapping[int, str]:
        """`names`, which are empty if the file gives none."""
        return self.names or dict.fromkeys(range((*self.values.shape, 1)[1]), "")

    def where(self, sample: int) -> str:
        """A sample's place, for a message."""
        if self.lines is not None:
            return f"line {self.lines[sample]}"
        return f"sample {sample if self.origins is None else self.origins[sample]}"

    def take(self, samples: np.ndarray) -> Self:
        """These samples, in this order."""
        parts = {name: getattr(self, name) for name in ("values", "labels", "runs", "lines")}
        taken = {name: part[samples] for name, part in parts.items() if part is not None}
        origins = samples if self.origins is None else self.origins[samples]
        return dataclasses.replace(self, **taken, origins=origins)

    def only(self, keys: Iterable[Key]) -> Self:
        """These columns, in this order."""
        return self._with_columns(find_columns(self.source, self.columns, keys))

    def without(self, keys: Iterable[Key]) -> Self:
        """All other columns."""
        dropped = find_columns(self.source, self.columns, keys)
        return self._with_columns([place for place in self.columns if place not in dropped])

    def _with_columns(self, places: list[int]) -> Self:
        columns = self.columns
        if places == list(columns):
            return self
        if not places:
            raise LinbenchError(f"No column of {self.source} is left as an input. Keep one.")
        positions = {place: position for position, place in enumerate(columns)}
        values = self.values.take([positions[place] for place in places], axis=1)
        return dataclasses.replace(self, values=values, names={p: columns[p] for p in places})


def find_columns(source: str, names: Mapping[int, str], keys: Iterable[Key]) -> list[int]:
    """The places of the columns that `keys` name. One key may list several, with commas."""
    found = []
    for key in keys:
        named = [place for place, name in names.items() if name == key]
        if not named and isinstance(key, str) and "," in key:
            found += find_columns(source, names, map(str.strip, key.split(",")))
            continue
        if not isinstance(key, str):
            named = list(names)[key:][:1] if key < 0 else [key]
        elif not named and key.isdecimal():
            named = [int(key) - 1]
        if len(named) != 1 or named[0] not in names:
            problem = "several columns named" if len(named) > 1 else "no column"
            raise LinbenchError(
                f"{source} has {problem} {key!r}. Choose by name or number from: "
                f"{describe_columns(names)}."
            )
        found += named
    return list(dict.fromkeys(found))


def describe_columns(names: Mapping[int, str]) -> str:
    """'1 (date), 2 (load)', for a message."""
    return listed(f"{place + 1} ({name})".removesuffix(" ()") for place, name in names.items())


def paired(inputs: Labelled, targets: Labelled) -> Labelled:
    """The targets in the order of the inputs, by their labels if both have them."""
    ours, theirs = inputs.labels, targets.labels
    if ours is None or theirs is None or ours.dtype.kind != theirs.dtype.kind:
        return targets
    if np.array_equal(ours, theirs) or (_counts(ours) and _counts(theirs)):
        return targets
    if len(np.unique(ours)) == len(ours) and np.array_equal(np.sort(ours), np.sort(theirs)):
        warnings.warn(
            f"{targets.source} is in another order than {inputs.source}, so samples were paired "
            "by their labels. Pass --by-position to pair them as they stand.",
            stacklevel=2,
        )
        return targets.take(np.argsort(theirs)[np.argsort(np.argsort(ours))])
    shared = min(len(ours), len(theirs))
    if not len(differing := np.flatnonzero(ours[:shared] != theirs[:shared])):
        return targets  # one is cut short, which their lengths show
    first = differing[0]
    found = (
        f"{inputs.source}, {inputs.where(first)} is labelled {_shown(ours[first])}, but "
        f"{targets.source}, {targets.where(first)} is labelled {_shown(theirs[first])}"
    )
    if np.isin(ours, theirs).any():
        raise LinbenchError(
            f"{found}. Give both the same labels, or pass --by-position to pair them as they stand."
        )
    warnings.warn(f"{found}. No label is in both, so they are paired by position.", stacklevel=2)
    return targets


def in_time_order(series: Labelled, remedy: str) -> Labelled:
    """One trajectory after another, each from its first step to its last.

    `remedy` is for times that repeat, and names the caller's options.
    """
    runs = np.zeros(len(series.values), int) if series.runs is None else series.runs
    times = series.labels
    if times is not None and times.dtype.kind not in "Mf":
        times = None
    order = grouped = np.argsort(runs, kind="stable")
    if times is not None:
        if times.dtype.kind == "M":  # other numbers may be names, whose order means nothing
            order = np.lexsort((times, runs))
        _check_steps(series, times, order, runs, remedy)
    if not np.array_equal(order, grouped):
        warnings.warn(f"{series.source} was not in time order, and was sorted.", stacklevel=2)
    return series if (np.diff(order) == 1).all() else series.take(order)


def _check_steps(
    series: Labelled, times: np.ndarray, order: np.ndarray, runs: np.ndarray, remedy: str
) -> None:
    within = np.diff(runs[order]) == 0
    steps, later = np.diff(times[order])[within].astype(float), order[1:][within]
    if not len(steps):
        return

    def first(marked: np.ndarray) -> str:
        sample = later[marked][0]
        return f"{series.where(sample)} ({_shown(times[sample])})"

    # A clock that is put back repeats an hour; more repeats mean that series are mixed.
    if (steps < 0).any() or (steps == 0).mean() > 0.01:
        raise LinbenchError(
            f"{series.source}: time repeats or runs backwards at {first(steps <= 0)}. {remedy}"
        )
    if (uneven := abs(steps / np.median(steps) - 1) > 0.5).any():
        warnings.warn(
            f"{series.source}: {uneven.sum():,} of {len(steps):,} steps in time differ from the "
            f"usual one, first at {first(uneven)}. Each counts as one step.",
            stacklevel=3,
        )


def _counts(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "f" and cells.count_up(map(_shown, labels))


def _shown(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.15g}" if isinstance(label, float) else str(label)
