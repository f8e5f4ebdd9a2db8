"""Which axes of a target are its channels and its lead times, to break a gap down by."""

import math
from typing import NamedTuple

from torch import Tensor

from linbench.baseline import Shapes

_CHANNELS = 32  # an axis of a field that is longer than this is not taken for them


class Axes(NamedTuple):
    """Within one sample; −1 where there is none."""

    channel: int = -1
    lead_time: int = -1


def axes_of(inputs: Tensor, targets: Tensor, shapes: Shapes) -> Axes:
    """These only label the errors. Neither the baseline nor the gap depends on them."""
    main = inputs.reshape(len(inputs), -1)[:, : math.prod(shapes.main)].reshape(-1, *shapes.main)
    long = [axis for axis, size in enumerate(shapes.targets) if size > 1]
    time = next((axis for axis in long if _continues(main, targets, axis + 1)), -1)
    others = [axis for axis in long if axis != time]
    if len(others) == 1 and (time >= 0 or shapes.targets[others[0]] <= _CHANNELS):
        return Axes(others[0], time)
    if len(others) < 2 or 1 in (shapes.targets[0], shapes.targets[-1]):
        return Axes(-1, time)
    ends = sorted((others[0], others[-1]), key=lambda axis: shapes.targets[axis])
    few = 2 * shapes.targets[ends[0]] <= min(shapes.targets[ends[1]], _CHANNELS)
    return Axes(ends[0] if few else -1, time)


def _continues(inputs: Tensor, targets: Tensor, axis: int) -> bool:
    """Whether the target starts where the input ends, and not where it starts."""
    if inputs.ndim != targets.ndim or inputs.shape[axis] < 2:
        return False
    first, last, start = inputs.select(axis, 0), inputs.select(axis, -1), targets.select(axis, 0)
    if first.shape != start.shape:
        # The target's series may be some of the input's: each is matched with the nearest.
        if first.ndim != 2:
            return False
        first, last, start = first[:, :, None], last[:, :, None], start[:, None]
        return _distance(start, last, nearest=True) < 0.7 * _distance(start, first, nearest=True)
    return _distance(start, last) < 0.7 * min(
        _distance(start, first), _distance(targets.select(axis, -1), first)
    )


def _distance(a: Tensor, b: Tensor, *, nearest: bool = False) -> float:
    squares = (a.double() - b.double()).square().mean(dim=0)
    return float((squares.amin(dim=0) if nearest else squares).mean())
