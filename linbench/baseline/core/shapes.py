"""The shape of a sample, and a view of it as a grid of sites with channels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from operator import mul
from typing import Self

from torch import Tensor

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Shapes:
    """The shapes of one pair.

    With side inputs, `inputs` is flat, and begins with the main input, whose shape is `main`.
    """

    inputs: Shape
    targets: Shape
    main: Shape

    @property
    def input_size(self) -> int:
        return math.prod(self.inputs)

    @property
    def target_size(self) -> int:
        return math.prod(self.targets)

    @property
    def max_rank(self) -> int:
        return min(self.input_size, self.target_size)

    def matches(self, other: "Shapes") -> bool:
        """Whether one map can serve pairs of both shapes."""
        return (
            same_layout(self.inputs, other.inputs)
            and same_layout(self.targets, other.targets)
            and same_layout(self.main, other.main)
        )


def same_layout(first: Shape, second: Shape) -> bool:
    """Whether one shape is the other with some axes merged, so that both order a sample alike.

    Example:
        >>> same_layout((1, 12, 20), (240,)), same_layout((12, 20), (20, 12))
        (True, False)
    """
    if math.prod(first) != math.prod(second):
        return False
    ours, theirs = (set(accumulate(shape, mul, initial=1)) for shape in (first, second))
    return ours <= theirs or theirs <= ours


def long_axes(shape: Shape) -> tuple[int, ...]:
    """The axes that are longer than 1."""
    return tuple(axis for axis, size in enumerate(shape) if size > 1)


@dataclass(frozen=True)
class View:
    """Sees a flat sample as a grid of sites, each of which has the same channels.

    A colour image (3, 32, 32) with `axes=(1, 2)` has 32×32 sites of 3 channels. A window of 96
    steps of 7 series, (96, 7), with `axes=(1,)` has 7 sites whose channels are the 96 steps.

    Attributes:
        shape: Of one sample.
        axes: The neighbouring axes of `shape` that make the grid. All others are channels.
        block: So many neighbouring cells along each grid axis make one site, as more channels.
        chosen: Where only some sites of a grid of one axis are used, which.
    """

    shape: Shape
    axes: tuple[int, ...]
    block: tuple[int, ...]
    chosen: tuple[int, ...] | None

    @classmethod
    def of(cls, shape: Shape, axes: tuple[int, ...] = ()) -> Self:
        """Each cell along `axes` is a site. Without axes, the whole sample is one."""
        return cls(shape, axes, block=(1,) * len(axes), chosen=None)

    @cached_property
    def cells(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes)

    @cached_property
    def grid(self) -> Shape:
        return (len(self.chosen),) if self.chosen else self._blocks

    @cached_property
    def sites(self) -> int:
        return math.prod(self.grid)

    @cached_property
    def channels(self) -> int:
        return math.prod(self.shape) // math.prod(self._blocks)

    @property
    def channel_axes(self) -> tuple[int, ...]:
        """The axes longer than 1 that are read as channels."""
        return tuple(axis for axis in long_axes(self.shape) if axis not in self.axes)

    def with_cells(self, cells: Shape) -> Self:
        """The same view of a sample whose grid has another size."""
        sizes = dict(enumerate(self.shape)) | dict(zip(self.axes, cells, strict=True))
        return replace(self, shape=tuple(sizes.values()))

    def fold(self, samples: Tensor) -> Tensor:
        """(samples, numbers) as (samples, *grid, channels). Side inputs are left out."""
        sizes, order = self._layout
        main = samples[:, : math.prod(self.shape)].reshape(len(samples), *sizes)
        folded = main.permute(order).reshape(len(samples), *self._blocks, self.channels)
        return folded[:, list(self.chosen)] if self.chosen else folded

    def unfold(self, folded: Tensor) -> Tensor:
        """The inverse of `fold`."""
        sizes, order = self._layout
        split = folded.reshape(len(folded), *(sizes[axis - 1] for axis in order[1:]))
        return split.permute([order.index(axis) for axis in range(len(order))]).flatten(1)

    def rows(self, samples: Tensor) -> Tensor:
        """(samples, numbers) as (samples × sites, channels)."""
        return self.fold(samples).reshape(-1, self.channels)

    def by_site(self, samples: Tensor) -> Tensor:
        """(samples, numbers) as (sites, samples, channels)."""
        return self.fold(samples).reshape(len(samples), self.sites, self.channels).transpose(0, 1)

    @cached_property
    def _blocks(self) -> Shape:
        return tuple(size // block for size, block in zip(self.cells, self.block, strict=True))

    @cached_property
    def _layout(self) -> tuple[list[int], list[int]]:
        """A sample's sizes with the blocks split off, and the order that puts the grid first."""
        before = math.prod(self.shape[: self.axes[0]]) if self.axes else 1
        after = math.prod(self.shape) // (before * math.prod(self.cells))
        sizes = [before]
        for blocks, block in zip(self._blocks, self.block, strict=True):
            sizes += [blocks, block]
        sizes.append(after)
        grid = list(range(2, len(sizes), 2))
        others = [axis for axis in range(1, len(sizes) + 1) if axis not in grid]
        return sizes, [0, *grid, *others]
