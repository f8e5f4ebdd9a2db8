"""Which axes of a sample may be space or time. Users declare none, so every reading is tried."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from linbench.baseline import settings
from linbench.baseline.core.shapes import Shape, Shapes, View, long_axes


class Reading(NamedTuple):
    """A view of the input and one of the target, whose sites correspond."""

    source: View
    target: View

    @property
    def has_blocks(self) -> bool:
        return max(self.source.block + self.target.block, default=1) > 1


def layouts(shape: Shape) -> list[Shape]:
    """The shape itself, and for a flat sample the square image that it could be."""
    found = [shape]
    if _is_flat(shape):
        for channels in (1, 3):
            side = math.isqrt(math.prod(shape) // channels)
            if side >= settings.SMALLEST_IMAGE and channels * side**2 == math.prod(shape):
                found.append((channels, side, side))
    return found


def common_sites(shapes: Shapes) -> list[Reading]:
    """The readings in which the input and the target have the same sites."""
    return [it for it in _readings(shapes) if it.source.cells == it.target.cells]


def grids(shapes: Shapes) -> list[Reading]:
    """The readings in which neighbouring sites may be neighbours in space or time.

    Where one grid is a whole multiple of the other, its blocks of cells are the sites. Otherwise
    the target may be the middle of the input.
    """
    found = []
    for source, target in _readings(shapes):
        coarse = tuple(map(min, source.cells, target.cells))
        if not _could_be_grids(source, target, coarse):
            continue
        sides = source.cells + target.cells
        if all(size % least == 0 for size, least in zip(sides, 2 * coarse, strict=True)):
            source, target = _in_blocks(source, coarse), _in_blocks(target, coarse)
        elif not all(m < n <= 2 * m for n, m in zip(source.cells, target.cells, strict=True)):
            continue
        # A grid has more sites than channels. One axis of channels may be somewhat longer.
        slack = settings.CHANNELS_PER_SITE if len(source.channel_axes) < 2 else 1
        if source.channels <= slack * math.prod(coarse):
            found.append(Reading(source, target))
    return found


def _could_be_grids(source: View, target: View, coarse: Shape) -> bool:
    # An axis of length 1 at either end declares where the channels are.
    declared = all(1 in (view.shape[0], view.shape[-1]) for view in (source, target))
    if declared and source.channel_axes and target.channel_axes:
        return False
    if len(coarse) == 1 and source.cells != target.cells:
        return coarse[0] >= settings.LONG_AXIS
    return min(coarse) >= settings.SHORTEST_GRID


def _in_blocks(view: View, sites: Shape) -> View:
    return replace(view, block=tuple(n // m for n, m in zip(view.cells, sites, strict=True)))


def _readings(shapes: Shapes) -> Iterator[Reading]:
    """Every pairing of 1 to 3 neighbouring axes of the input with as many of the target."""
    for source, target in _paired_layouts(shapes.main, shapes.targets):
        aligned = len(long_axes(source)) == len(long_axes(target))
        for (start, ours), (place, theirs) in product(_runs(source), _runs(target)):
            if len(ours) == len(theirs) and (start == place or not aligned):
                yield Reading(View.of(source, ours), View.of(target, theirs))


def _paired_layouts(inputs: Shape, targets: Shape) -> list[tuple[Shape, Shape]]:
    if math.prod(inputs) != math.prod(targets):
        return list(product(layouts(inputs), layouts(targets)))
    if not _is_flat(inputs) and not _is_flat(targets):
        return [(inputs, targets)]
    # A flat side may have had the other's shape, and two flat sides may both be images.
    shapes = sorted({*layouts(inputs), *layouts(targets)}, key=lambda shape: (len(shape), shape))
    pairs = [(shape, shape) for shape in shapes if not _is_flat(shape)]
    if _is_flat(inputs) and _is_flat(targets):
        pairs.append((inputs, targets))
    return pairs


def _is_flat(shape: Shape) -> bool:
    return len(long_axes(shape)) <= 1


def _runs(shape: Shape) -> list[tuple[int, tuple[int, ...]]]:
    """Runs of axes longer than 1, each with its place among those axes."""
    axes = long_axes(shape)
    return [
        (start, axes[start : start + length])
        for length in (3, 2, 1)
        for start in range(len(axes) - length + 1)
    ]
