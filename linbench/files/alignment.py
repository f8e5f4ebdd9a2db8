"""Lining up frames and xarray data by their labels, where plain arrays would go by position."""

import numbers
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

from linbench.files.messages import listed


def is_xarray(value: Any, *kinds: str) -> bool:
    """Whether `value` is one of `kinds`: by default, a DataArray or a Dataset."""
    xarray = sys.modules.get("xarray")  # if it was never imported, nobody holds its data
    if xarray is None:
        return False
    return any(isinstance(value, getattr(xarray, k)) for k in kinds or ("DataArray", "Dataset"))


def is_pandas(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series)


def dims_of(value: Any) -> tuple[Any, ...]:
    """The dimensions of xarray data, in the order of its first variable."""
    if is_xarray(value, "Dataset"):
        return next((variable.dims for variable in value.data_vars.values()), ())
    return value.dims


def dim_name(sample_dim: Any, dims: tuple[Any, ...]) -> Any:
    """The name of a dimension that is given by its number. Anything else is left as it is."""
    if isinstance(sample_dim, numbers.Integral) and -len(dims) <= int(sample_dim) < len(dims):
        return dims[sample_dim]
    return sample_dim


def laid_out_like(value: Any, model: Any, label: str, sample_dims: list[Any]) -> Any:
    """`value` with its columns, variables, dimensions and coordinates in the order of `model`'s.

    Args:
        label: What messages call `value`.
        sample_dims: The dimensions along which samples lie, whose labels are each one's own. Those
            of a frame are 0 and 1.
    """
    if isinstance(value, pd.DataFrame) and isinstance(model, pd.DataFrame):
        axis = 0 if 1 in sample_dims else 1
        order = _matching_order(value.axes[axis], model.axes[axis], f"The columns of {label}")
        return value if order is None else value.take(order, axis=axis)
    if not (is_xarray(value) and is_xarray(model)):
        return value

    if is_xarray(value, "Dataset") and is_xarray(model, "Dataset"):
        names = pd.Index(list(value.data_vars))
        order = _matching_order(names, pd.Index(list(model.data_vars)), f"The variables of {label}")
        value = value if order is None else value[list(names[order])]
    if set(value.dims) == set(dims_of(model)):
        value = value.transpose(*dims_of(model))
    for dim in dims_of(model):
        if dim not in sample_dims and dim in value.indexes and dim in model.indexes:
            what = f"The coordinates {dim!r} of {label}"
            order = _matching_order(value.indexes[dim], model.indexes[dim], what)
            value = value if order is None else value.isel({dim: order})
    return value


def _matching_order(own: pd.Index, wanted: pd.Index, what: str) -> np.ndarray | None:
    """The order that turns `own` into `wanted`, or None if they are to stay as they stand."""
    if own.equals(wanted) or len(own) != len(wanted):  # the check of shapes reports the latter
        return None
    if own.dtype.kind in "fiu" and wanted.dtype.kind in "fiu":
        order = np.argsort(own.to_numpy())[np.argsort(np.argsort(wanted.to_numpy()))]
        # One grid may have been stored in single precision, and the other in double.
        if np.allclose(own[order], wanted, rtol=1e-6, atol=0):
            return order
        if (own[-1] > own[0]) == (wanted[-1] > wanted[0]):  # another region, seen the same way up
            return None
    elif own.is_unique and wanted.is_unique and (own.get_indexer(wanted) >= 0).all():
        return own.get_indexer(wanted)
    warnings.warn(
        f"{what} are {listed(own, 4)}, where the first data has {listed(wanted, 4)}. They are "
        "matched by position. If they mean the same, label them alike.",
        stacklevel=4,
    )
    return None


def sample_labels(value: Any, sample_dim: str | int | None) -> pd.Index | None:
    """The index of a frame, or the coordinates along xarray data's samples."""
    if is_pandas(value):
        turned = value.ndim == 2 and sample_dim in (1, -1)
        return value.columns if turned else value.index
    if is_xarray(value) and dims_of(value):
        return value.indexes.get(dim_name(sample_dim or 0, dims_of(value)))
    return None


def target_rows(inputs: pd.Index | None, targets: pd.Index | None) -> np.ndarray | None:
    """The row of each input's target, where the labels show that it is not the input's own row.

    Labels that differ are no fault: the targets may be the inputs a step later.
    """
    if inputs is None or targets is None or len(inputs) != len(targets) or inputs.equals(targets):
        return None
    ours, theirs = inputs[inputs.isin(targets)], targets[targets.isin(inputs)]
    if ours.empty or (len(ours) < len(inputs) and ours.unique().equals(theirs.unique())):
        return None
    # Row numbers may be left from a frame that was shuffled whole, and then say nothing.
    numbered = any(
        index.name is None and index.equals(pd.RangeIndex(len(index)))
        for index in (inputs, targets)
    )
    if len(ours) == len(inputs) and inputs.is_unique and targets.is_unique and not numbered:
        warnings.warn(
            "inputs and targets have the same labels in different orders, so samples were paired "
            "by their labels. Pass plain arrays to pair them as they stand.",
            stacklevel=4,
        )
        return targets.get_indexer(inputs)
    warnings.warn(
        "inputs and targets share labels in different orders, but those do not settle the pairs. "
        "Samples are paired by position. If that is wrong, sort both alike.",
        stacklevel=4,
    )
    return None
