"""Readings of an input as a window in time, and of its target as what comes after."""

from dataclasses import dataclass, replace

from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.shapes import Shape, View, long_axes


@dataclass(frozen=True)
class Window:
    """Some series over the same steps. In both views a site is a series, and a channel a step.

    Attributes:
        source: All the input's series.
        target: The target's series; None if they cannot be told apart from its steps.
        chosen: If the target has fewer series, the input series that each one goes with.
        continues: Whether each target series seems to go on from its input series.
    """

    source: View
    target: View | None = None
    chosen: tuple[int, ...] | None = None
    continues: bool = False

    @property
    def steps(self) -> int:
        return self.source.channels

    @property
    def matched(self) -> View:
        """The input's series, one for each of the target's."""
        return replace(self.source, chosen=self.chosen)


def find_windows(pairs: Pairs, time_axis: int | None) -> list[Window]:
    """The input along `time_axis`; or without one, along each axis that may be time."""
    shapes, axes = pairs.shapes, long_axes(pairs.shapes.main)
    found = []
    for axis in dict.fromkeys(axes[:1] + axes[-1:]):
        if time_axis not in (None, axis) or shapes.main[axis] < settings.SHORTEST_WINDOW:
            continue
        window = _window(pairs, axis, known=time_axis is not None)
        condenses = shapes.target_size < window.source.sites * window.steps
        plausible = window.continues or (condenses and len(axes) <= 2)
        if time_axis is not None or (plausible and window.steps >= settings.LONG_AXIS):
            found.append(window)
    return found


def _window(pairs: Pairs, axis: int, *, known: bool) -> Window:
    shapes = pairs.shapes
    source = View.of(shapes.main, tuple(it for it in long_axes(shapes.main) if it != axis))
    target = _target_view(source, axis, shapes.targets)
    if target is None:
        return Window(source)
    inputs, starts = source.by_site(pairs.inputs), target.by_site(pairs.targets)[..., 0]
    chosen = None
    if target.sites < source.sites:
        chosen = _most_alike(inputs[..., -1], starts)
        inputs = inputs[list(chosen)]

    def distance(guess: Tensor) -> float:
        return float((starts - guess).square().mean())

    first, last = distance(inputs[..., 0]), distance(inputs[..., -1])
    level = min(last, distance(inputs.mean(dim=-1)))
    goes_on = last < first and level < distance(starts.mean(dim=1, keepdim=True))
    return Window(source, target, chosen, continues=known or goes_on)


def _target_view(source: View, time_axis: int, shape: Shape) -> View | None:
    """The view of the target that has the input's series, or else fewer of them."""
    axes = long_axes(shape)
    time_first = not source.axes or time_axis < source.axes[0]
    same_side, other_side = (axes[1:], axes[:-1]) if time_first else (axes[:-1], axes[1:])
    one_step = len(shape) == len(source.shape) and shape[time_axis] == 1
    views = [View.of(shape, series) for series in (same_side, axes, other_side)]
    if one_step:
        views = views[1:2]
    for view in views:
        if view.cells == source.cells:
            return view
    fewer = len(source.axes) == 1 and len(views[0].axes) <= 1 and views[0].sites < source.sites
    return views[0] if fewer else None


def _most_alike(ends: Tensor, starts: Tensor) -> tuple[int, ...]:
    """For each row of `starts`, the row of `ends` that is most correlated with it."""
    ends, starts = (rows - rows.mean(dim=1, keepdim=True) for rows in (ends, starts))
    likeness = (starts @ ends.T).abs() / ends.norm(dim=1).clamp(min=1e-30)
    return tuple(likeness.argmax(dim=1).tolist())
