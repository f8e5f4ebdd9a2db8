"""Which axes of a sample are space or time, and which are channels: the readings to try."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Self

from torch import Tensor

from linbench.baseline.pairs import Shapes
from linbench.baseline.parts import Part


class View(Part):
    """Sees a flat sample as a grid of sites, each with some channels.

    Attributes:
        axes: The neighbouring axes of `shape` that make the grid. All others are channels.
        block: So many neighbours along each grid axis make one site, as further channels.
        chosen: Where only some sites of a grid of one axis are used, which.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    block: tuple[int, ...]
    chosen: tuple[int, ...] | None

    @classmethod
    def of(cls, shape: tuple[int, ...], axes: tuple[int, ...]) -> Self:
        return cls(shape=shape, axes=axes, block=(1,) * len(axes), chosen=None)

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def grid(self) -> tuple[int, ...]:
        return (len(self.chosen),) if self.chosen else self._blocks

    @property
    def channels(self) -> int:
        return math.prod(self.shape) // math.prod(self._blocks)

    @property
    def channel_axes(self) -> int:
        """How many axes longer than 1 are read as channels."""
        return sum(size > 1 for axis, size in enumerate(self.shape) if axis not in self.axes)

    def with_cells(self, cells: tuple[int, ...]) -> Self:
        sizes = dict(enumerate(self.shape)) | dict(zip(self.axes, cells, strict=True))
        return self.replace(shape=tuple(sizes.values()))

    def fold(self, samples: Tensor) -> Tensor:
        """(samples, *grid, channels). Side inputs, which follow the main one, are left out."""
        sizes, order = self._layout()
        main = samples[:, : math.prod(self.shape)].reshape(len(samples), *sizes)
        folded = main.permute(order).reshape(len(samples), *self._blocks, self.channels)
        return folded[:, list(self.chosen)] if self.chosen else folded

    def rows(self, samples: Tensor) -> Tensor:
        return self.fold(samples).reshape(-1, self.channels)

    def unfold(self, folded: Tensor) -> Tensor:
        sizes, order = self._layout()
        split = folded.reshape(len(folded), *(sizes[axis - 1] for axis in order[1:]))
        return split.permute([order.index(axis) for axis in range(len(order))]).flatten(1)

    @property
    def _blocks(self) -> tuple[int, ...]:
        return tuple(size // block for size, block in zip(self.cells, self.block, strict=True))

    def _layout(self) -> tuple[list[int], list[int]]:
        """A sample's sizes with the blocks split off, and the order that puts the grid first."""
        before = math.prod(self.shape[: self.axes[0]]) if self.axes else 1
        after = math.prod(self.shape) // (before * math.prod(self.cells))
        sizes = [
            before,
            *(n for pair in zip(self._blocks, self.block, strict=True) for n in pair),
            after,
        ]
        grid = list(range(2, len(sizes), 2))
        return sizes, [0, *grid, *(axis for axis in range(1, len(sizes) + 1) if axis not in grid)]


Reading = tuple[View, View]  # of the input and of the target


def layouts(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The shape itself, and for a flat sample the square image that it could be."""
    size = math.prod(shape)
    if max(shape, default=1) < size:
        return [shape]
    sides = {channels: math.isqrt(size // channels) for channels in (1, 3)}
    return [
        shape,
        *((c, side, side) for c, side in sides.items() if side >= 8 and c * side**2 == size),
    ]


def readings(shapes: Shapes) -> Iterator[Reading]:
    """Every pairing of 1 to 3 neighbouring axes of the input with as many of the target."""
    inputs, targets = layouts(shapes.main), layouts(shapes.targets)
    if math.prod(shapes.main) == math.prod(shapes.targets):
        # One side may have been flattened, or both.
        alike = sorted({*inputs, *targets}, key=len)
        flat = [
            max(shape, default=1) == math.prod(shape) for shape in (shapes.main, shapes.targets)
        ]
        pairs = [(shape, shape) for shape in alike if len(_long_axes(shape)) > 1 and any(flat)]
        pairs += [(shapes.main, shapes.targets)] * (all(flat) or not any(flat))
    else:
        pairs = list(product(inputs, targets))
    for source, target in pairs:
        aligned = len(_long_axes(source)) == len(_long_axes(target))
        for (start, ours), (place, theirs) in product(_runs(source), _runs(target)):
            if len(ours) == len(theirs) and (start == place or not aligned):
                yield View.of(source, ours), View.of(target, theirs)


def grids(shapes: Shapes) -> Iterator[Reading]:
    """The readings in which neighbouring sites may be neighbours in space or time.

    Where one grid is a whole multiple of the other, its blocks are the sites.
    """
    for source, target in readings(shapes):
        coarse = tuple(map(min, source.cells, target.cells))
        # An axis of length 1 at either end declares where the channels are.
        declared = [v for v in (source, target) if 1 in (v.shape[0], v.shape[-1])]
        # A few outputs of a table are no coarser grid of its inputs.
        least = 16 if len(coarse) == 1 and source.cells != target.cells else 4
        if min(coarse) < least or (
            len(declared) == 2 and source.channel_axes and target.channel_axes
        ):
            continue
        blocks = [
            tuple(n // c for n, c in zip(v.cells, coarse, strict=True)) for v in (source, target)
        ]
        blocked = source.replace(block=blocks[0]), target.replace(block=blocks[1])
        whole = all(n % c == 0 for v in blocked for n, c in zip(v.cells, coarse, strict=True))
        # Where it is no multiple, the target may be the middle of the input.
        margins = zip(source.cells, target.cells, strict=True)
        found = blocked if whole else (source, target)
        few = found[0].channels <= math.prod(coarse) * (4 if source.channel_axes < 2 else 1)
        if few and (whole or all(0 < n - m <= m for n, m in margins)):
            yield found


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size > 1]


def _runs(shape: tuple[int, ...]) -> list[tuple[int, tuple[int, ...]]]:
    """Runs of axes longer than 1, each with its place among those axes."""
    axes = _long_axes(shape)
    return [
        (start, tuple(axes[start : start + length]))
        for length in (3, 2, 1)
        for start in range(len(axes) - length + 1)
    ]
