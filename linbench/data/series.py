"""A user's own time series or evolving field, as forecasting windows."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from typing_extensions import override

from linbench.data.base import (
    MaskedSplit,
    Split,
    SplitDataModule,
    float_type,
    held_out_shares,
    require_memory,
)
from linbench.data.trajectories import read_trajectories
from linbench.data.windows import SplitBy, split_windows, windows, windows_at
from linbench.errors import LinbenchError
from linbench.files import gaps
from linbench.files.codes import with_missing
from linbench.files.labelled import Key, Labelled, Layout, as_keys
from linbench.metrics.blocks import FEWEST_BLOCKS

_FEW_CHANNELS = 8  # a last axis this short more likely holds channels than a side of a grid
_CONSTANT_BELOW = 1e-12  # a deviation under this share of the mean is float64 rounding


class _Prepared(NamedTuple):
    """A series scaled and without gaps. `present` is true for the values that were measured."""

    values: Tensor
    present: Tensor
    mean: Tensor
    std: Tensor


class SeriesDataModule(SplitDataModule):
    """Batches of (the last `lookback` steps, the next `horizon` steps), split in time order.

    No window crosses from one trajectory into another, and no step is a target in two splits.
    Only the series is held in memory: a window is copied when a batch takes it.

    Args:
        series: An array, tensor, data frame, xarray object or file. A list of them is a list of
            trajectories, which may differ in length.
        targets: The columns to predict, by name or by position from 0. By default, all. They stay
            among the inputs. Columns lie along the first axis of a step.
        drop: Columns to leave out.
        trajectories: The axis, or the table's columns, that tell trajectories apart.
        sample_dim: The axis of time, by name or number. By default a dimension that is called
            time or holds dates, and else the first.
        channel_dim: The axis of the columns, such as -1. It becomes the first axis of a step.
        val_fraction, test_fraction: The shares held out. The test part is last. 0 leaves one out.
        split_by: "time" holds out the end of each trajectory; "trajectory", the last whole ones.
        standardise: Give each column a mean of 0 and a deviation of 1 on the training steps.
        mask: Allow missing values, and add a third tensor to each batch that is true for the
            targets that count. A missing value is replaced by its cell's last known value.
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
        trajectories: Key | Sequence[Key] | None = None,
        sample_dim: str | int | None = None,
        channel_dim: str | int | None = None,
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
        wanted = as_keys(targets)
        layout = Layout(
            sample_dim, trajectories, channel_dim, series=True, keep=wanted, drop=as_keys(drop)
        )
        data = with_missing(read_trajectories(series, layout), ())
        fractions = held_out_shares(val_fraction, test_fraction)
        self._starts, training = split_windows(data, lookback, horizon, fractions, split_by)
        self.split_names = tuple(self._starts)
        self._runs, self._by_trajectory = data.run_numbers, split_by == "trajectory"
        if gaps.has_gaps(data.values) and not mask:
            raise LinbenchError(
                f"{data.source} has missing values. Pass mask=True, which adds to each batch a "
                "mask of the targets that count, and use it in your loss. Or fill them."
            )
        gaps.report_gaps(data, series=True)
        if channel_dim is None and (standardise or wanted):
            _warn_of_channels_last(data)

        inputs = outputs = _prepare(data, training, standardise, dtype)
        if targets is not None:
            outputs = _prepare(data.only(wanted), training, standardise, dtype)
        self._inputs, self._targets = inputs.values, outputs.values
        self._mask = outputs.present if mask else None
        self.mean, self.std = outputs.mean, outputs.std

    @override
    def groups(self, name: str) -> np.ndarray | None:
        """The trajectory of each window, or None if a split by time has too few to resample."""
        self._check_split(name)
        runs = self._runs[self._starts[name]]
        return runs if self._by_trajectory or len(np.unique(runs)) >= FEWEST_BLOCKS else None

    @override
    def load_split(self, name: str) -> Split:
        """All windows of a split: views for one trajectory, and a copy for several."""
        starts = self._starts[name]
        views = self._dataset(name).views()
        if (np.diff(starts) != 1).any():
            size = len(starts) * sum(view[0].nbytes for view in views)
            require_memory(size, f"All {name} windows at once", "Take batches from loader().")
        parts = [windows_at(view, starts) for view in views]
        return Split(*parts) if self._mask is None else MaskedSplit.of(*parts)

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


def _prepare(
    series: Labelled, training: np.ndarray, standardise: bool, dtype: torch.dtype
) -> _Prepared:
    values, mean, std = series.values, np.array(0.0), np.array(1.0)
    if standardise:
        mean, std = _scales(values[training])
        values = (values - mean) / std
    values, present = gaps.filled(values, training, series.run_numbers)
    mask = torch.tensor(True).expand(values.shape) if present is None else torch.from_numpy(present)
    return _Prepared(_tensor(values, dtype), mask, _tensor(mean, dtype), _tensor(std, dtype))


def _warn_of_channels_last(series: Labelled) -> None:
    step = series.values.shape[1:]
    if len(step) > 1 and not series.names and step[-1] < step[0] and step[-1] <= _FEW_CHANNELS:
        warnings.warn(
            f"A step of {series.source} has shape {step}, and its first axis is taken to hold the "
            "columns that are scaled or predicted. If its last does, pass channel_dim=-1. Naming "
            "either axis ends this warning.",
            stacklevel=3,
        )


def _scales(training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation of each column, over time and over any axes after it."""
    axes = tuple(axis for axis in range(training.ndim) if axis != 1)
    present = np.ma.masked_invalid(training.astype(float))
    mean, std = (f(axis=axes, keepdims=True).filled(0)[0] for f in (present.mean, present.std))
    return mean, np.where(std > _CONSTANT_BELOW * abs(mean), std, 1.0)


def _tensor(values: Any, dtype: torch.dtype) -> Tensor:
    """Copy the values, so that later changes to the user's array do not reach the batches."""
    exact = np.float64 if dtype == torch.float64 else np.float32
    with np.errstate(over="ignore"):
        tensor = torch.from_numpy(np.array(values, exact, order="C")).to(dtype)
    if not tensor.isfinite().all():
        raise LinbenchError(f"The series has values too large for {dtype}. Rescale it.")
    return tensor
