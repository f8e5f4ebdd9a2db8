"""Which columns of a table are data, and which only label its rows."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from linbench.errors import LinbenchError
from linbench.files import labels
from linbench.files.headers import take_header
from linbench.files.labelled import Labelled, Layout, describe_columns, find_columns
from linbench.files.tables import Table

Columns = dict[int, np.ndarray]
"""By their places: float64 if they hold numbers, else datetime64 or text."""


def from_table(table: Table, layout: Layout, wanted: str | None) -> Labelled:
    """The data of a text table or a sheet. `wanted` names the only columns to read."""
    names = dict(enumerate(take_header(table, layout.header)))
    if not names[0] and any(names.values()) and layout.index is None:  # as pandas and R write one
        names[0] = labels.UNNAMED

    def read(places: list[int], given: list[int]) -> Columns:
        numeric = [
            place
            for place in places
            if place not in given
            and (table.kinds[place] != "text" or place > 0)
            and table.holds_numbers(place)
        ]
        others = {p: labels.parsed(table.grid[:, p]) for p in places if p not in numeric}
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
        return labels.parsed(values.to_numpy(object))

    def read(places: list[int], given: list[int]) -> Columns:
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

    aside = {
        place: values
        for place, values in columns.items()
        if place in given or values.dtype.kind != "f" or np.isnan(values).all()
    }
    doubtful = {p: columns[p] for p in sorted(columns.keys() - {*aside, *kept}) if len(names) > 1}
    guessed = labels.date_parts(doubtful, names)
    for place in sorted(doubtful.keys() - guessed.keys()):
        if (found := labels.from_numbers(source, place, names[place], columns[place])) is not None:
            guessed[place] = found
    aside = dict(sorted((aside | guessed).items()))

    if unusable := {p: names[p] for p in picked if p in aside or p not in columns}:
        raise LinbenchError(
            f"{source}: column {describe_columns(unusable)} is left out or holds no numbers. "
            "Name another."
        )
    if not (places := picked or sorted(columns.keys() - aside.keys())):
        raise LinbenchError(f"{source} has no column of numbers. Check that it is the right file.")
    if not picked and (unasked := {p: names[p] for p in aside if p not in given}):
        warnings.warn(
            f"{source}: set aside as dates, labels or empty: column {describe_columns(unasked)}."
            + " If such a column is data, name it with --keep." * bool(guessed),
            stacklevel=3,
        )
    values = np.column_stack([columns[place] for place in places])
    best = labels.best(aside.values())
    return Labelled(source, values, best, {place: names[place] for place in places}, runs)
