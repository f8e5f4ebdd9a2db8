"""A user's series in any container, as trajectories in time order that follow one another."""

import os
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from linbench.data.containers import samples_first
from linbench.errors import LinbenchError
from linbench.files import alignment, axes, selection
from linbench.files.alignment import is_xarray
from linbench.files.arrays import parse_array_spec, read_labelled
from linbench.files.columns import from_frame, pandas_column
from linbench.files.labelled import Labelled, Layout
from linbench.files.ordering import in_time_order
from linbench.files.stored import Stored

_REMEDY = (
    "If it holds several series, say what tells them apart with trajectories=. Otherwise sort it, "
    "or pass its values as an array to take them as they stand."
)


def read_trajectories(series: Any, layout: Layout) -> Labelled:
    """From a file, an array, a tensor, a frame or xarray data; or from a list of them."""
    if not _is_list_of_series(series):
        return in_time_order(_labelled(series, "series", layout), _REMEDY)
    parts: dict[str, Labelled] = {}
    for place, each in enumerate(series):
        source = f"series[{place}]"
        if place and is_xarray(each) and is_xarray(series[0]):
            each = alignment.laid_out_like(each, series[0], source, _own_dims(series[0], layout))
        part = in_time_order(_labelled(each, source, layout), _REMEDY)
        parts[source] = _with_columns_like(part, parts["series[0]"]) if place else part
    return selection.as_trajectories("series", parts)


def _is_list_of_series(series: Any) -> bool:
    """A list of numbers, or of lists, is one series."""
    if not isinstance(series, list | tuple) or not series:
        return False
    first = series[0]
    if isinstance(first, str | os.PathLike) or is_xarray(first, "Dataset"):
        return True
    return hasattr(first, "__array__") and np.ndim(first) > 0


def _own_dims(value: Any, layout: Layout) -> list[str]:
    """The dimensions of xarray data's steps and trajectories, whose labels may differ in a list."""
    array = next(iter(value.data_vars.values())) if is_xarray(value, "Dataset") else value
    found = axes.find_axes("series[0]", _stored(array, "series[0]"), layout)
    return [array.dims[axis] for axis in (found.runs, found.samples) if axis is not None]


def _with_columns_like(part: Labelled, model: Labelled) -> Labelled:
    """In the order of `model`'s columns, if it has the same ones."""
    own, wanted = list((part.names or {}).values()), list((model.names or {}).values())
    if own != wanted and sorted(own) == sorted(wanted):
        return part.only(wanted)
    return part


def _labelled(value: Any, source: str, layout: Layout) -> Labelled:
    if isinstance(value, str | os.PathLike):
        return read_labelled(*parse_array_spec(os.fspath(value)), layout)
    if alignment.is_pandas(value):
        if layout.sample_dim not in (None, 0):
            raise LinbenchError(f"{source} is a frame, whose rows are its steps. Transpose it.")
        return from_frame(source, pd.DataFrame(value), layout)
    if is_xarray(value, "Dataset"):
        variables = {str(name): _stored(each, source) for name, each in value.data_vars.items()}
        if not variables:
            raise LinbenchError(f"{source} has no variables. Pass a Dataset that holds data.")
        data = selection.as_channels(source, variables, layout)
    else:
        variables = {"": _stored(value, source)}
        data = selection.read(source, {"": variables}, layout)
    selection.check_axes(data, {"": variables}, {}, layout)
    return data.without(layout.drop)


def _stored(value: Any, source: str) -> Stored:
    """An array in memory, described as one in a file is."""
    array = samples_first(value, None, source)
    if isinstance(array, Tensor):
        array = array.detach().cpu()
        array = array.float() if array.dtype == torch.bfloat16 else array
    if np.ma.is_masked(array):
        array = array.astype(float).filled(np.nan)
    if not is_xarray(array):
        return Stored(tuple(array.shape), 0, lambda: np.asarray(array))

    def labels(dim: str) -> np.ndarray | None:
        index = array.indexes.get(dim)
        if index is None or index.nlevels > 1:
            return None
        if hasattr(index, "calendar"):  # of a climate model, with days that ours lacks
            return index.asi8.astype(float)
        values = pandas_column(source, index)
        return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values

    return Stored(tuple(array.shape), 0, array.to_numpy, tuple(map(str, array.dims)), labels)
