"""Samples with what their file says about them, and what a user says about the file."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from linbench.errors import LinbenchError
from linbench.files.messages import listed

Key = str | int
"""A column's name; its number from 1, written as text; or its position from 0."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a user says about a file. Whatever is None is worked out, or asked for.

    Attributes:
        sample_dim: The axis along which samples lie, by name or by number from 0.
        trajectories: The axis, or a table's columns, that tell trajectories apart.
        channel_dim: The axis of the channels, which becomes the first axis of each sample.
        series: Whether the samples are steps in time, and so lie along a dimension of time.
        header: Whether a table opens with a header. A number gives its count of rows.
        index: Whether a table's first column labels its rows.
        keep: Columns that are data, though they look like dates or labels.
        drop: Columns to leave out.
        decimal: A table's decimal mark, '.' or ',', where its cells leave that open.
        encoding: Of a text file that has no byte-order mark and is not UTF-8.
    """

    sample_dim: str | int | None = None
    trajectories: Key | Sequence[Key] | None = None
    channel_dim: str | int | None = None
    series: bool = False
    header: bool | int | None = None
    index: bool | None = None
    keep: Sequence[Key] = ()
    drop: Sequence[Key] = ()
    decimal: str | None = None
    encoding: str | None = None

    def column_names(self, wanted: str | None) -> set[str]:
        """The headings that the user may have named, here or in `wanted`."""
        keys = [*as_keys(wanted), *as_keys(self.trajectories), *self.keep, *self.drop]
        texts = [key for key in keys if isinstance(key, str)]
        return {*texts, *(name.strip() for text in texts for name in text.split(","))}


@dataclasses.dataclass(frozen=True)
class Labelled:
    """Real numbers with samples along the first axis, and NaN where one is missing.

    Attributes:
        source: What messages call the data.
        names: For each column, which is to say along the second axis: its place in the file, and
            its name.
        times: Each sample's time, as datetime64 or as a number. NaT or NaN where it is unreadable.
        keys: The other labels of the samples, such as ids and file names, by their headings.
        run_keys: The labels that tell trajectories apart, for each sample, by their headings.
        runs: Each sample's trajectory, counted from 0.
        run_names: What messages call each trajectory.
        lines: The line of the file that each sample is on, if it is a table.
        origins: Where each sample lay in the file, if they have been picked or sorted since.
    """

    source: str
    values: np.ndarray
    _: dataclasses.KW_ONLY
    names: Mapping[int, str] | None = None
    times: np.ndarray | None = None
    keys: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    run_keys: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    runs: np.ndarray | None = None
    run_names: Sequence[str] = ()
    lines: np.ndarray | None = None
    origins: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray | None:
        """One label for each sample: its date, or else the key that tells most samples apart."""
        if self.times is not None and self.times.dtype.kind == "M":
            return self.times
        found = [each for each in (*self.keys.values(), self.times) if each is not None]
        whole = [each for each in found if each.dtype.kind == "U" or not np.isnan(each).any()]
        return max(whole, key=lambda each: len(np.unique(each)), default=None)

    @property
    def run_numbers(self) -> np.ndarray:
        """`runs`, which are all 0 if there is one trajectory."""
        return np.zeros(len(self.values), int) if self.runs is None else self.runs

    @property
    def columns(self) -> Mapping[int, str]:
        """`names`, which are empty if the file gives none."""
        width = self.values.shape[1] if self.values.ndim > 1 else 1
        return self.names or dict.fromkeys(range(width), "")

    def where(self, sample: int) -> str:
        """A sample's place, for a message."""
        if self.lines is not None:
            return f"line {self.lines[sample]}"
        return f"sample {sample if self.origins is None else self.origins[sample]}"

    def take(self, samples: np.ndarray) -> Self:
        """These samples, in this order."""
        changes: dict[str, Any] = {"origins": samples}
        for field in ("values", "times", "runs", "lines", "origins"):
            if (values := getattr(self, field)) is not None:
                changes[field] = values[samples]
        for field in ("keys", "run_keys"):
            changes[field] = {name: key[samples] for name, key in getattr(self, field).items()}
        return dataclasses.replace(self, **changes)

    def without_labels(self) -> Self:
        """The samples as they stand, with nothing to sort or pair them by."""
        return dataclasses.replace(self, times=None, keys={}, run_keys={})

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


def as_keys(given: Key | Iterable[Key] | None) -> list[Key]:
    """No key, one key or several, as a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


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
