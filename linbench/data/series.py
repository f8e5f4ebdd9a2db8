"""A user's own time series or evolving field, as forecasting windows."""

import dataclasses
import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset
from typing_extensions import override

from linbench.data.arrays import is_xarray, samples_first
from linbench.data.base import Split, SplitDataModule, float_type, held_out_shares, require_memory
from linbench.data.windows import SplitBy, split_windows, windows, windows_at
from linbench.errors import LinbenchError
from linbench.files import gaps
from linbench.files.arrays import from_stored, parse_array_spec, read_labelled
from linbench.files.columns import from_frame
from linbench.files.labelled import Key, Labelled, Layout, in_time_order
from linbench.files.stored import Stored

_REMEDY = (
    "If it holds several series, say what tells them apart with trajectories=. Otherwise sort it, "
    "or pass its values as an array to take them as they stand."
)


class SeriesDataModule(SplitDataModule):
    """Batches of (the last `lookback` steps, the next `horizon` steps), split in time order.

    No window crosses from one trajectory into another, and no step is a target in two splits.
    Only the series is held in memory: a window is copied when a batch takes it.

    Args:
        series: An array, tensor, data frame, xarray object or file, with time along its first axis.
            A list of them is a list of trajectories, which may differ in length.
        targets: The columns to predict, by name or by position from 0. By default, all. They stay
            among the inputs. Columns lie along the first axis of a step.
        drop: Columns to leave out.
        trajectories: The axis, or the table's column, that tells trajectories apart.
        sample_dim: The axis of time, by name or number, if it is not the first.
        val_fraction, test_fraction: The shares held out. The test part is last. 0 leaves one out.
        split_by: "time" holds out the end of each trajectory; "trajectory", the last whole ones.
        standardise: Give each column a mean of 0 and a deviation of 1 on the training steps.
        mask: Allow missing values, and add a third tensor to each batch that is true for the
            targets that count. A missing value is replaced by its cell's training mean.
        dtype: The floating-point type of the batches.
        seed: Fixes the shuffling.

    Attributes:
        mean, std: What `standardise` took off the targets and divided them by. They broadcast to
            a batch, so `targets * std + mean` is in the units of the series.

    Example:
        >>> data = SeriesDataModule(np.ones((100, 3)), lookback=8, horizon=2, targets=[0])
        >>> [tuple(part.shape) for part in data.split("test")]
        [(9, 8, 3), (9, 2, 1)]
    """

    def __init__(
        self,
        series: Any,
        lookback: int,
        horizon: int = 1,
        *,
        targets: Key | Sequence[Key] | None = None,
        drop: Key | Sequence[Key] = (),
        trajectories: Key | None = None,
        sample_dim: str | int | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.1,
        split_by: SplitBy = "time",
        standardise: bool = False,
        mask: bool = False,
        dtype: torch.dtype = torch.float32,
        batch_size: int = 64,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        dtype = float_type(dtype)
        self.lookback, self.horizon = lookback, horizon
        wanted = [] if targets is None else _keys(targets)
        layout = Layout(sample_dim, trajectories, keep=wanted, drop=_keys(drop))
        data = gaps.with_missing(_joined(series, layout), ())
        assert data.runs is not None
        fractions = held_out_shares(val_fraction, test_fraction)
        self._starts, training = split_windows(data.runs, lookback, horizon, fractions, split_by)
        self.split_names = tuple(self._starts)
        if gaps.has_gaps(data.values) and not mask:
            raise LinbenchError(
                f"{data.source} has missing values. Pass mask=True, which adds to each batch a "
                "mask of the targets that count, and use it in your loss. Or fill them."
            )
        gaps.report_gaps(data)

        def prepared(part: Labelled) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            mean, std = _scales(part.values[training]) if standardise else (0.0, 1.0)
            scaled = (part.values - mean) / std if standardise else part.values
            values, present = gaps.filled(scaled, training)
            whole = torch.tensor(True).expand(values.shape)
            counted = whole if present is None else torch.from_numpy(present)
            return _tensor(values, dtype), counted, _tensor(mean, dtype), _tensor(std, dtype)

        self._inputs, counted, self.mean, self.std = prepared(data)
        self._targets = self._inputs
        if targets is not None:
            self._targets, counted, self.mean, self.std = prepared(data.only(wanted))
        self._mask = counted if mask else None

    @override
    def load_split(self, name: str) -> Split:
        """Views for one trajectory. The windows of several have to be copied."""
        starts = self._starts[name]
        inputs, targets, *_ = self._dataset(name).views()
        if (np.diff(starts) != 1).any():
            size = len(starts) * (inputs[0].nbytes + targets[0].nbytes)
            require_memory(size, f"All {name} windows at once", "Take batches from loader().")
        return Split(windows_at(inputs, starts), windows_at(targets, starts))

    @override
    def _dataset(self, name: str) -> "_Windows":
        later = [self._targets] if self._mask is None else [self._targets, self._mask]
        starts = torch.from_numpy(self._starts[name])
        return _Windows(self._inputs, later, starts, self.lookback, self.horizon)


@dataclasses.dataclass(eq=False)
class _Windows(Dataset[tuple[Tensor, ...]]):
    """Hands a `DataLoader` a whole batch in one indexing call."""

    earlier: Tensor
    later: list[Tensor]  # the targets, and perhaps their mask
    starts: Tensor
    lookback: int
    horizon: int

    def views(self) -> list[Tensor]:
        inputs = windows(self.earlier, self.lookback, self.horizon)[0]
        return [inputs, *(windows(each, self.lookback, self.horizon)[1] for each in self.later)]

    def __len__(self) -> int:
        return len(self.starts)

    @override
    def __getitem__(self, index: int | Tensor) -> tuple[Tensor, ...]:
        return tuple(view[self.starts[index]].contiguous() for view in self.views())

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, ...]:
        return self[torch.as_tensor(indices)]


def _keys(given: Key | Sequence[Key]) -> list[Key]:
    return [given] if isinstance(given, str | int | numbers.Integral) else list(given)


def _joined(series: Any, layout: Layout) -> Labelled:
    """All trajectories, one after another, each in time order."""
    several = isinstance(series, list | tuple) and any(
        (hasattr(each, "__array__") and np.ndim(each)) or isinstance(each, str | os.PathLike)
        for each in series[:1]
    )
    parts = [
        in_time_order(_labelled(each, f"series[{i}]" if several else "series", layout), _REMEDY)
        for i, each in enumerate(series if several else [series])
    ]
    runs: list[np.ndarray] = []
    for part in parts:
        if _columns_of(part) != _columns_of(parts[0]):
            raise LinbenchError(
                f"A step of {part.source} has {_columns_of(part)}, and one of {parts[0].source} "
                f"{_columns_of(parts[0])}. Give all trajectories the same columns, in one order."
            )
        own = np.zeros(len(part.values), int) if part.runs is None else part.runs
        runs.append(own + (runs[-1][-1] + 1 if runs else 0))
    if len(parts) == 1:
        return dataclasses.replace(parts[0], runs=runs[0])
    values = np.concatenate([part.values for part in parts])
    return Labelled("series", values, names=parts[0].names, runs=np.concatenate(runs))


def _columns_of(part: Labelled) -> str:
    names = f" and the columns {list(part.names.values())}" if part.names else ""
    return f"shape {part.values.shape[1:]}{names}"


def _labelled(value: Any, source: str, layout: Layout) -> Labelled:
    if isinstance(value, str | os.PathLike):
        return read_labelled(*parse_array_spec(os.fspath(value)), layout)
    if isinstance(value, pd.DataFrame | pd.Series):
        if layout.sample_dim not in (None, 0):
            raise LinbenchError(f"{source} is a frame, whose rows are its steps. Transpose it.")
        return from_frame(source, pd.DataFrame(value), layout)
    names = dict(enumerate(map(str, value))) if is_xarray(value, "Dataset") else None
    array = samples_first(value, None, source)
    if names:  # last, so that a number counts the variables' own axes; then first in each step
        array = array.transpose(..., "variable")
    data = from_stored(source, _stored(array), dataclasses.replace(layout, drop=()))
    if names:
        data = dataclasses.replace(data, values=np.moveaxis(data.values, -1, 1), names=names)
    return data.without(layout.drop) if layout.drop else data


def _stored(array: Any) -> Stored:
    if isinstance(array, Tensor):
        array = array.detach().cpu()
        array = array.float() if array.dtype == torch.bfloat16 else array
    if np.ma.is_masked(array):
        array = array.astype(float).filled(np.nan)
    stored = Stored(tuple(array.shape), 0, lambda: np.asarray(array))
    if not is_xarray(array, "DataArray"):
        return stored
    times = {dim: array[dim].to_numpy() for dim in array.dims if array[dim].dtype.kind == "M"}
    return dataclasses.replace(stored, dims=array.dims, labels=times.get)


def _scales(training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation of each column, over time and over any axes after it."""
    axes = tuple(axis for axis in range(training.ndim) if axis != 1)
    present = np.ma.masked_invalid(training.astype(float))
    mean, std = (f(axis=axes, keepdims=True).filled(0)[0] for f in (present.mean, present.std))
    return mean, np.where(std > 1e-12 * abs(mean), std, 1.0)


def _tensor(values: Any, dtype: torch.dtype) -> Tensor:
    """A copy, so that later changes to the user's array do not reach the batches."""
    exact = np.float64 if dtype == torch.float64 else np.float32
    with np.errstate(over="ignore"):
        tensor = torch.from_numpy(np.array(values, exact, order="C")).to(dtype)
    if not tensor.isfinite().all():
        raise LinbenchError(f"The series has values too large for {dtype}. Rescale it.")
    return tensor
