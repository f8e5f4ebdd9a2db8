"""Which columns of a table are data, and which only label its rows."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from linbench.errors import LinbenchError
from linbench.files import dates, labels
from linbench.files.axes import axis_number
from linbench.files.headers import take_header
from linbench.files.labelled import Labelled, Layout, as_keys, describe_columns, find_columns
from linbench.files.labels import Label, NumberColumn
from linbench.files.messages import shown
from linbench.files.ordering import warn_of_unchecked_order
from linbench.files.tables import Table

Columns = dict[int, np.ndarray]
"""By their places: float64 if they hold numbers, else datetime64, timedelta64 or text."""

ReadColumns = Callable[[list[int], list[int]], Columns]
"""Takes the places of the columns to read, and of those among them that are known to be labels."""

# 'T1:9.3' or '12:0.5', as in the formats of Monash and LIBSVM; but not 12:30, a time of day.
_NAMED_VALUE = re.compile(
    r"(?!(?:.* )?\d\d?:\d\d(?::[\d.]+)?$)[^:=]+(?::[^:]+)*[:=][-+]?\d*\.?\d+(?:e[-+]?\d+)?"
)


def from_table(table: Table, layout: Layout, wanted: str | None) -> Labelled:
    """The data of a text table or a sheet. `wanted` names the only columns to read."""
    headings = take_header(table, layout.header, layout.column_names(wanted))

    def read(places: list[int], known_labels: list[int]) -> Columns:
        numeric = [p for p in places if p not in known_labels and is_for_numbers(table, p)]
        columns = dict(zip(numeric, table.numbers(numeric).T, strict=True))
        for place in places:
            if place in known_labels and table.kinds[place] == "number":
                with suppress(LinbenchError):  # labels may mix numbers and text
                    columns[place] = table.numbers([place])[:, 0]
            if place not in columns:
                columns[place] = labels.from_cells(table.grid[:, place], table.source)
        return columns

    return from_columns(table.source, headings, read, np.array(table.lines), layout, wanted)


def is_for_numbers(table: Table, place: int) -> bool:
    """Whether a column must hold numbers. Names in the first column may have numbers among them."""
    if place == 0 and table.kinds[0] == "text":
        return False
    return table.holds_numbers(place)


def from_columns(
    source: str,
    headings: list[str],
    read: ReadColumns,
    lines: np.ndarray,
    layout: Layout,
    wanted: str | None,
) -> Labelled:
    """The data of a file's table, once its header is known. `lines` has each row's line."""
    names = dict(enumerate(headings))
    if not names[0] and any(headings) and layout.index is None:  # as pandas and R write an index
        names[0] = labels.UNNAMED
    data = dataclasses.replace(_gather(source, names, read, layout, wanted), lines=lines)
    if not any(headings) and not layout.index:
        _refuse_named_values(data)
    return _oriented(data, layout)


def from_frame(
    source: str, frame: pd.DataFrame, layout: Layout, wanted: str | None = None
) -> Labelled:
    """The data of a frame. Its index labels the samples, as do its columns of dates and text."""
    if frame.empty:
        raise LinbenchError(f"{source} has shape {frame.shape}. Pass one that holds data.")
    if frame.index.nlevels > 1:
        frame = frame.reset_index()

    def read(places: list[int], known_labels: list[int]) -> Columns:
        return {place: pandas_column(source, frame.iloc[:, place]) for place in places}

    index = {}
    values = pandas_column(source, frame.index)
    # An unnamed index of numbers only recalls where rows stood before they were picked or sorted.
    if values.dtype.kind != "f" or frame.index.name is not None:
        name = str(frame.index.name or "index")
        index[name] = labels.from_index(name, values)
    names = dict(enumerate(map(str, frame.columns)))
    data = _gather(source, names, read, layout, wanted, index)
    # Falling years are a sign of newest first. Row numbers that fall to 0 were turned on purpose.
    unlabelled = layout.series and data.times is None and not index
    if unlabelled and values[-1] < values[0] and values[-1] != 0:
        warn_of_unchecked_order(source, ["its index of falling numbers, which has no name"])
    return _oriented(data, layout)


def pandas_column(source: str, values: pd.Series | pd.Index) -> np.ndarray:
    """A column, an index or a coordinate as float64, datetime64, timedelta64 or text."""
    if values.dtype.kind == "c" or pd.api.types.is_list_like(values.array[0]):
        raise LinbenchError(
            f"{source}: column {values.name!r} holds lists or complex numbers. Give each real "
            "number a column, or save the array with numpy.save."
        )
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return dates.from_pandas(values)
    if values.dtype.kind == "m":
        return values.to_numpy("timedelta64[ns]")
    return labels.from_cells(values.to_numpy(object), source)


def _gather(
    source: str,
    names: dict[int, str],
    read: ReadColumns,
    layout: Layout,
    wanted: str | None,
    index: Mapping[str, Label] | None = None,
) -> Labelled:
    """Read the columns, and part the data from the labels. `index` has a frame's own labels."""
    picked = find_columns(source, names, as_keys(wanted))
    kept = {*picked, *find_columns(source, names, layout.keep)}
    dropped = find_columns(source, names, layout.drop)
    run_places = find_columns(source, names, as_keys(layout.trajectories))
    known_labels = list(run_places)
    if layout.index:
        known_labels.append(0)
    elif layout.index is False:
        kept.add(0)

    columns = read([p for p in names if p in run_places or p not in dropped], known_labels)
    run_keys = {place: columns.pop(place) for place in run_places}
    found = _find_labels(source, names, columns, layout, kept, known_labels)
    empty = {p for p, values in columns.items() if _is_empty(values)}
    aside = found.keys() | empty

    if unusable := {p: names[p] for p in picked if p in aside or p not in columns}:
        raise LinbenchError(
            f"{source}: column {describe_columns(unusable)} is left out or holds no numbers. "
            "Name another."
        )
    places = picked or sorted(columns.keys() - aside)
    if not places:
        raise LinbenchError(f"{source} has no column of numbers. Check that it is the right file.")
    unasked = {place: names[place] for place in sorted(aside) if place not in known_labels}
    if unasked and not picked:
        message = (
            f"{source}: set aside as dates, labels or empty: column {describe_columns(unasked)}."
        )
        if any(columns[place].dtype.kind == "f" for place in unasked.keys() - empty):
            message += " If such a column is data, name it with --keep."
        warnings.warn(message, stacklevel=3)

    keys = {_key_name(names, p): label for p, label in sorted(found.items()) if p not in empty}
    keys = dict(index or {}) | keys
    unlabelled = {names[place]: columns[place] for place in columns.keys() - aside}
    times = labels.times_of_rows(list(keys.values()), unlabelled)
    runs, run_names = _number_runs(list(run_keys.values()))
    return Labelled(
        source,
        np.array([columns[place] for place in places]).T,
        names={place: names[place] for place in places},
        times=times,
        keys={name: label.values for name, label in keys.items() if label.values is not times},
        run_keys={_key_name(names, place): values for place, values in run_keys.items()},
        runs=runs,
        run_names=run_names,
    )


def _find_labels(
    source: str,
    names: Mapping[int, str],
    columns: Columns,
    layout: Layout,
    kept: set[int],
    known_labels: list[int],
) -> dict[int, Label]:
    """The columns that are labels, by their places. Those of numbers in `kept` never are."""
    found = {
        place: labels.from_index(names[place], values)
        for place, values in columns.items()
        if place in known_labels or values.dtype.kind != "f"
    }
    if len(names) == 1:  # whatever it looks like, a lone column is what the user wants fitted
        return found
    undecided = {p: columns[p] for p in sorted(columns) if p not in kept and p not in known_labels}
    found |= labels.from_date_parts(undecided, names)

    on_its_side = _is_on_its_side(source, layout)
    numeric = [place for place in sorted(columns) if place not in found]
    for place in numeric:
        if place in undecided:
            neighbour = columns[numeric[-1]] if place != numeric[-1] else None
            column = NumberColumn(place, names[place], columns[place], on_its_side, neighbour)
            if (label := labels.from_numbers(source, column)) is not None:
                found[place] = label
    return found


def _is_empty(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and np.isnan(values[0]) and bool(np.isnan(values).all())


def _key_name(names: Mapping[int, str], place: int) -> str:
    """A heading, or the column's number where that would not tell it from the others."""
    name = names[place]
    return name if name and list(names.values()).count(name) == 1 else f"column {place + 1}"


def _number_runs(keys: Sequence[np.ndarray]) -> tuple[np.ndarray | None, list[str]]:
    """Each row's trajectory, from 0 in order of appearance; and the name of each trajectory."""
    if not keys:
        return None, []
    runs = number_rows(keys)
    first_rows = np.unique(runs, return_index=True)[1]
    return runs, ["/".join(shown(key[row]) for key in keys) for row in first_rows]


def number_rows(keys: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each row, from 0 in order of appearance. Rows with equal keys share it."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def _refuse_named_values(data: Labelled) -> None:
    """Cells that join a name to a value belong to a format whose values would be lost as labels."""
    for cells in data.keys.values():
        if cells.dtype.kind == "U" and all(map(_NAMED_VALUE.fullmatch, cells[:20])):
            raise LinbenchError(
                f"{data.source}, {data.where(0)}: {shown(cells[0])!r} joins a name and a value, "
                "as in the TSF and LIBSVM formats, which linbench does not read. Save the data as "
                "CSV, or add a header if such cells only label the rows."
            )


def _is_on_its_side(source: str, layout: Layout) -> bool:
    return layout.sample_dim is not None and axis_number(source, layout.sample_dim, (), 2) == 1


def _oriented(table: Labelled, layout: Layout) -> Labelled:
    """The table with its samples as rows. If they were its columns, the headings label them."""
    if layout.channel_dim is not None:
        raise LinbenchError(
            f"{table.source} is a table, whose columns are its channels. Name no channel axis."
        )
    if not _is_on_its_side(table.source, layout):
        return table
    turned = Labelled(table.source, np.ascontiguousarray(table.values.T))
    headings = list(table.columns.values())
    if not all(headings):
        return turned
    label = labels.from_index("", labels.from_cells(np.array(headings, object), table.source))
    if label.is_time:
        return dataclasses.replace(turned, times=label.values)
    return dataclasses.replace(turned, keys={"heading": label.values})
