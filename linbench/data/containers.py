"""Arrays, tensors, frames and xarray data as users pass them, with their samples put first."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.files.alignment import dim_name, dims_of, is_xarray


def samples_first(value: Any, sample_dim: str | int | None, label: str) -> Any:
    """Something with a shape that can be indexed by sample; lazy xarray data stays lazy."""
    if is_xarray(value, "Dataset"):
        value, sample_dim = _variables_as_channels(value, sample_dim, label)
    if is_xarray(value, "DataArray"):
        sample_dim = dim_name(sample_dim, value.dims)
        if sample_dim is not None and sample_dim not in value.dims:
            raise LinbenchError(f"{label} has no dimension {sample_dim!r}; it has {value.dims}.")
        value = value if sample_dim is None else value.transpose(sample_dim, ...)
    elif not isinstance(value, Tensor | np.ma.MaskedArray):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise LinbenchError(f"{label} is ragged; give every sample the same shape.") from error
    _require_real_numbers(value, label)
    if isinstance(sample_dim, numbers.Integral) and value.ndim > 1:
        if not -value.ndim <= int(sample_dim) < value.ndim:
            raise LinbenchError(f"{label} has no axis {sample_dim}; its shape is {value.shape}.")
        move: Any = torch.movedim if isinstance(value, Tensor) else np.moveaxis
        value = move(value, sample_dim, 0)
    return value


def _variables_as_channels(dataset: Any, sample_dim: Any, label: str) -> tuple[Any, Any]:
    """A DataArray of (samples, variables, ...), and the name of the samples' dimension."""
    dims = {name: variable.dims for name, variable in dataset.data_vars.items()}
    if len({frozenset(each) for each in dims.values()}) != 1:
        raise LinbenchError(
            f"The variables of {label} have the dimensions {dims}. Select some that share "
            "theirs, as in dataset[['u', 'v']]."
        )
    order = dims_of(dataset)
    sample_dim = dim_name(sample_dim, order)
    array = dataset.to_dataarray().transpose(*order[:1], "variable", *order[1:])
    if sample_dim in order:
        array = array.transpose(sample_dim, "variable", ...)
    return array, sample_dim


def _require_real_numbers(value: Any, label: str) -> None:
    if value.is_complex() if isinstance(value, Tensor) else value.dtype.kind == "c":
        raise LinbenchError(f"{label} is complex; stack its real and imaginary parts as channels.")
    if not isinstance(value, Tensor) and value.dtype.kind not in "biuf":
        raise LinbenchError(
            f"{label} holds {value.dtype} values. Pass an array of numbers; for a data frame, "
            "select the numeric columns and call to_numpy(float)."
        )
    if value.ndim == 0 or not math.prod(value.shape):
        raise LinbenchError(
            f"{label} is empty, or a single number: its shape is {tuple(value.shape)}. "
            "Pass samples along the first axis."
        )
