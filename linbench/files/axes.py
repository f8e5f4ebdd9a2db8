"""Which axes of an array hold its trajectories, its samples and its channels."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.headers import is_ordered, stands_apart
from linbench.files.labelled import Labelled, Layout
from linbench.files.messages import shown
from linbench.files.names import RUN_AXIS_NAMES, TIME_AXIS_NAMES
from linbench.files.stored import Stored

# A first axis of runs: steps along it are nearly as large as between unrelated samples, and steps
# along the second axis are much smaller. Both are mean squares, as shares of twice the variance.
_UNRELATED, _SMOOTH = 0.7, 0.2
_FEWEST_TO_JUDGE, _ENOUGH_TO_JUDGE = 8, 64  # places along each axis


class Axes(NamedTuple):
    """Numbers from 0. An array need not have an axis of trajectories, or name that of channels."""

    runs: int | None
    samples: int
    channels: int | None

    def order(self, ndim: int) -> list[int]:
        """All axes: these first, and then the others as they stand."""
        leading = [axis for axis in self if axis is not None]
        return leading + [axis for axis in range(ndim) if axis not in leading]


def find_axes(source: str, stored: Stored, layout: Layout) -> Axes:
    """As `layout` names them. Samples default to a series' own time, else the first axis left."""
    ndim = len(stored.shape)

    def number(key: Any) -> int | None:
        return None if key is None else axis_number(source, key, stored.dims, ndim)

    runs, channels = number(layout.trajectories), number(layout.channel_dim)
    free = [axis for axis in range(ndim) if axis not in (runs, channels)]
    samples = free[0] if free else None
    if layout.sample_dim is not None and (ndim > 1 or stored.dims):
        samples = number(layout.sample_dim)
    elif layout.series:
        samples = next((axis for axis in time_dims(stored) if axis in free), samples)
    if samples not in free or samples is None or (runs is not None and runs == channels):
        raise LinbenchError(
            f"{source} has shape {stored.shape}, and its samples, trajectories and channels need "
            "an axis each. Name different ones."
        )
    return Axes(runs, samples, channels)


def axis_number(source: str, key: Any, dims: tuple[str, ...], ndim: int) -> int:
    """The axis that `key` gives by name, or by a number that may be negative or text."""
    if key in dims:
        return dims.index(key)
    if str(key).removeprefix("-").isdecimal() and -ndim <= int(key) < ndim:
        return int(key) % ndim
    names = f", or one of {dims}" if dims else ""
    raise LinbenchError(
        f"{source} has no dimension {key!r}; pass a number from 0 to {ndim - 1}{names}."
    )


def time_dims(stored: Stored) -> list[int]:
    """The named dimensions that are called time, or whose coordinates are dates."""

    def is_time(dim: str) -> bool:
        if cells.word(dim) in TIME_AXIS_NAMES:
            return True
        labels = stored.labels(dim)
        return labels is not None and labels.dtype.kind == "M"

    return [axis for axis, dim in enumerate(stored.dims) if is_time(dim)]


def arranged_shape(stored: Stored, axes: Axes) -> tuple[int, ...]:
    """(trajectories, steps of each, *sample), with 1 trajectory if no axis holds them."""
    shape = tuple(stored.shape[axis] for axis in axes.order(len(stored.shape)))
    return (1, *shape) if axes.runs is None else shape


def load(source: str, stored: Stored, axes: Axes) -> Labelled:
    """Read an array as (samples, *sample), in which trajectories follow one another."""
    values = stored.load()
    if values.dtype.kind not in "biuf":
        raise LinbenchError(
            f"{source} holds {values.dtype} values. Save real numbers; for complex ones, stack the "
            "real and imaginary parts."
        )
    count, steps, *sample = arranged_shape(stored, axes)
    values = values.transpose(axes.order(values.ndim))
    data = Labelled(source, values)
    if axes.runs is not None:
        runs = np.repeat(np.arange(count), steps)
        data = Labelled(source, values.reshape(count * steps, *sample), runs=runs)
        if stored.dims and (names := stored.labels(stored.dims[axes.runs])) is not None:
            run_keys = {stored.dims[axes.runs]: names[runs]}
            data = dataclasses.replace(data, run_keys=run_keys, run_names=[*map(shown, names)])
    if not stored.dims:
        return data

    dim = stored.dims[axes.samples]
    if (labels := stored.labels(dim)) is None:
        return data
    if axes.samples in time_dims(stored) and labels.dtype.kind in "Mf":
        return dataclasses.replace(data, times=np.tile(labels, count))
    return dataclasses.replace(data, keys={dim: np.tile(labels, count)})


def doubt(
    data: Labelled, stored: Stored, neighbours: Mapping[str, Stored], layout: Layout
) -> str | None:
    """Why the samples of `data` may not be what the user means, and the remedy; or None."""
    if _opens_with_an_axis(data.values):
        return (
            "sample 0 runs in order and lies far from the others, as an axis of wavelengths "
            "would. It is read as data. If it is an axis, save the array without it."
        )
    if layout.sample_dim is not None:
        return None
    axes = find_axes(data.source, stored, layout)
    taken = f"samples are taken along axis {axes.samples} of {stored.dims or stored.shape}"
    free = [axis for axis in range(len(stored.shape)) if axis not in (axes.runs, axes.channels)]
    times = [axis for axis in _possible_time_axes(stored, neighbours) if axis in free]
    if not times and not stored.dims and stored.shape[axes.samples] == 1:  # MATLAB's row vectors
        times = [axis for axis in free if stored.shape[axis] > 1]

    if times and axes.samples not in times:
        message = f"{taken}, but may lie along axis {times[0]}. Pass --sample-dim to choose."
        if axes.runs is None and times[0] == 1 and (layout.series or len(free) > 2):
            message += " If axis 0 holds runs and axis 1 their steps, pass --trajectories 0."
        return message
    if not layout.series or data.runs is not None:
        return None
    if runs := _named_for_runs(stored, axes):
        return f"{taken}. If {runs!r} holds separate runs, pass --trajectories {runs}."
    if not time_dims(stored) and _looks_like_runs(data.values):
        return (
            f"{taken}, but each is unrelated to the last. If that axis holds runs and the next "
            "their steps, pass --trajectories 0."
        )
    return None


def _possible_time_axes(stored: Stored, neighbours: Mapping[str, Stored]) -> list[int]:
    """Dimensions of time, or else the axes that are as long as an array of times."""
    if stored.dims:
        return time_dims(stored)
    counts = set()
    for name, other in neighbours.items():
        if other.shape and cells.word(name.rpartition("/")[2]) in TIME_AXIS_NAMES:
            counts |= {math.prod(other.shape), other.shape[-1]} - {1}
    exact = [axis for axis, length in enumerate(stored.shape) if length in counts]
    # PDEBench stores one time more than it has steps.
    return exact or [axis for axis, length in enumerate(stored.shape) if length + 1 in counts]


def _named_for_runs(stored: Stored, axes: Axes) -> str | None:
    for axis, dim in enumerate(stored.dims):
        if axis not in axes and stored.shape[axis] > 1 and cells.word(dim) in RUN_AXIS_NAMES:
            return dim
    return None


def _looks_like_runs(values: np.ndarray) -> bool:
    """Whether (n, m, ...) values are unrelated along axis 0, and smooth along axis 1."""
    if values.ndim < 3 or min(values.shape[:2]) < _FEWEST_TO_JUDGE:
        return False
    thinned = [slice(None, None, length // 16 + 1) for length in values.shape[2:]]
    part = values[:_ENOUGH_TO_JUDGE, :_ENOUGH_TO_JUDGE, *thinned].astype(float)
    part = np.ma.masked_invalid(part)
    part = part - part.mean(axis=0)
    unrelated = 2 * (part**2).mean()
    along_first, along_second = ((np.diff(part, axis=axis) ** 2).mean() for axis in (0, 1))
    return bool(along_first > _UNRELATED * unrelated and along_second < _SMOOTH * unrelated)


def _opens_with_an_axis(values: np.ndarray) -> bool:
    """Whether the first of (samples, features) runs in order, far from all the other samples."""
    if values.ndim != 2 or len(values) < 3 or values.shape[1] < _FEWEST_TO_JUDGE:
        return False
    first = values[0].astype(float)
    return is_ordered(first) and stands_apart(first, values[1:_ENOUGH_TO_JUDGE].astype(float))
