"""Which axes of a target are its channels and its lead times, to break a gap down by."""

import math
from typing import NamedTuple

from torch import Tensor

from linbench.baseline import Shapes

_MOST_CHANNELS = 32  # a longer axis of a field is taken for a side of its grid
_CLEARLY_NEARER = 0.7  # a ratio of mean squared distances. Unrelated steps give about 1


class Axes(NamedTuple):
    """The axes of one sample's targets; −1 where there is none."""

    channel: int = -1
    lead_time: int = -1


def axes_of(inputs: Tensor, targets: Tensor, shapes: Shapes) -> Axes:
    """Guess the axes from one batch. They only label the errors, and do not change the gap."""
    main = inputs.reshape(len(inputs), -1)[:, : math.prod(shapes.main)].reshape(-1, *shapes.main)
    long = [axis for axis, size in enumerate(shapes.targets) if size > 1]
    time = next((axis for axis in long if _continues(main, targets, axis + 1)), -1)
    others = [axis for axis in long if axis != time]
    return Axes(_channel_axis(shapes.targets, others, is_forecast=time >= 0), time)


def _channel_axis(shape: tuple[int, ...], candidates: list[int], *, is_forecast: bool) -> int:
    """The only candidate, or else the first or last if it is much shorter than the other."""
    if len(candidates) == 1:
        (axis,) = candidates
        return axis if is_forecast or shape[axis] <= _MOST_CHANNELS else -1
    if not candidates or 1 in (shape[0], shape[-1]):  # an axis of length 1 is the channels' own
        return -1
    shorter, longer = sorted((candidates[0], candidates[-1]), key=lambda axis: shape[axis])
    return shorter if 2 * shape[shorter] <= min(shape[longer], _MOST_CHANNELS) else -1


def _continues(inputs: Tensor, targets: Tensor, axis: int) -> bool:
    """Whether, along this axis, the target starts where the input ends and not where it starts."""
    if inputs.ndim != targets.ndim or inputs.shape[axis] < 2:
        return False
    first, last = inputs.select(axis, 0), inputs.select(axis, -1)
    start, end = targets.select(axis, 0), targets.select(axis, -1)
    if first.shape == start.shape:
        unrelated = min(_distance(start, first), _distance(end, first))
        return _distance(start, last) < _CLEARLY_NEARER * unrelated
    if first.ndim != 2:
        return False
    # The target's series may be some of the input's.
    return _distance_to_nearest(start, last) < _CLEARLY_NEARER * _distance_to_nearest(start, first)


def _distance(a: Tensor, b: Tensor) -> float:
    return float((a.double() - b.double()).square().mean())


def _distance_to_nearest(series: Tensor, others: Tensor) -> float:
    """The MSE between each of (samples, n) series and the nearest of (samples, m) others."""
    squares = (series[:, None].double() - others[:, :, None].double()).square().mean(dim=0)
    return float(squares.amin(dim=0).mean())
