"""A convolution over 1 to 3 axes: y[site] = Σ K[offset] · x[site + offset].

The kernel K mixes channels. Where sites are blocks of cells, it is strided or enlarges.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.readings import Reading
from linbench.baseline.core.ridge import Setting
from linbench.baseline.core.shapes import Shape, Shapes, View
from linbench.baseline.forms.base import Context, Form
from linbench.baseline.forms.regression import FormSize, RidgeForm, RowIndex
from linbench.baseline.maps.convolution import EDGES, ConvolutionMap, padded
from linbench.baseline.maps.linear import LinearMap


@dataclass(frozen=True)
class Convolution(RidgeForm):
    """The neighbourhood of a site is a row. `edges` has a key of `EDGES` for each axis."""

    reading: Reading
    width: int
    edges: tuple[str, ...]

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        for reading in context.grids:
            for width in (1, 3) if reading.has_blocks else (3,):
                form = cls(reading, width, ("zero",) * len(reading.source.axes))
                if form._fits(context):
                    yield form

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        """The narrowest kernel settles the edges cheaply, and the widest checks them again."""
        edges, wider = list(self._other_edges()), list(self._wider())
        forms = edges + wider if self.width <= 3 else wider + edges
        forms += [*self._alternating(), *self._by_patch()]
        return (form for form in forms if form._fits(context))

    @property
    def family(self) -> Hashable:
        return Convolution, len(self.edges)

    @property
    def widths(self) -> Shape:
        """No wider than reaches across the grid. Where the target lies between sites, one wider."""
        sizes = zip(self.reading.source.grid, self.reading.target.grid, strict=True)
        return tuple(min(self.width, 2 * ours - 1) + (ours - theirs) % 2 for ours, theirs in sizes)

    def row_view(self, shapes: Shapes) -> View:
        return self.reading.target

    def size(self, context: Context) -> FormSize:
        source, target = self.reading
        return FormSize(1, source.channels * math.prod(self.widths), target.channels)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        source, target = self.reading
        patches = padded(source.fold(inputs), target.grid, self.widths, self.edges)
        for axis, width in enumerate(self.widths, 1):
            patches = patches.unfold(axis, width, 1)
        if isinstance(rows, slice):
            return patches.reshape(1, len(inputs) * target.sites, -1)
        places = torch.unravel_index(rows, (len(inputs), *target.grid))
        picked = patches.numpy()[tuple(place.numpy() for place in places)]
        return torch.from_numpy(picked).reshape(1, len(rows), -1)

    def responses(self, targets: Tensor) -> Tensor:
        return self.reading.target.rows(targets)[None]

    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        source, target = self.reading
        return ConvolutionMap(
            words=self._name(),
            ridge=ridge,
            source=source,
            target=target,
            edges=self.edges,
            kernel=coefficients[0].T.reshape(target.channels, source.channels, *self.widths),
        )

    def _fits(self, context: Context) -> bool:
        size = self.size(context)
        return size.features <= settings.KERNEL_WEIGHTS and size.is_affordable(context)

    def _other_edges(self) -> Iterator[Self]:
        if self.width == 1:
            return
        for edge in EDGES:
            yield replace(self, edges=(edge,) * len(self.edges))
        # A globe or a channel is periodic along some axes only.
        for axis, edge in enumerate(self.edges):
            other = "repeated" if edge == "periodic" else "periodic"
            yield replace(self, edges=(*self.edges[:axis], other, *self.edges[axis + 1 :]))

    def _wider(self) -> Iterator[Self]:
        """The next width; and while kernels are small, those after it, since taps may lie apart."""
        source = self.reading.source
        reach = max(source.grid) * (2 if len(source.axes) == 1 else 1)
        wider = [replace(self, width=it) for it in settings.WIDTHS if self.width < it < reach]
        for place, form in enumerate(wider):
            if place == 0 or source.channels * math.prod(form.widths) <= settings.SMALL_KERNEL:
                yield form

    def _alternating(self) -> Iterator[Self]:
        """Strided layers and colour mosaics treat even and odd cells differently."""
        source, target = self.reading
        if self.reading.has_blocks or any(size % 2 for size in source.cells + target.cells):
            return
        reading = self._in_blocks(2)
        form = replace(self, reading=reading, width=(self.width // 2 + 1) | 1)
        if reading.source.channels * math.prod(form.widths) <= 2 * settings.SMALL_KERNEL:
            yield form

    def _by_patch(self) -> Iterator[Self]:
        """One matrix for every patch, as in block transforms and patch embeddings."""
        source, target = self.reading
        if source.cells != target.cells:
            return
        for side in range(3, min(settings.LONG_AXIS, min(source.cells) // 2) + 1):
            if any(size % side for size in source.cells):
                continue
            reading = self._in_blocks(side)
            if reading.source.channels <= 2 * settings.SMALL_KERNEL:
                yield replace(self, reading=reading, width=1, edges=("zero",) * len(self.edges))

    def _in_blocks(self, side: int) -> Reading:
        """The same reading, with each block of `side` cells along every axis as one site."""
        block = (side,) * len(self.edges)
        return Reading(*(replace(view, block=block) for view in self.reading))

    def _name(self) -> str:
        name = "×".join(map(str, self.widths))
        name += "-point convolution" if len(self.widths) == 1 else " convolution"
        if set(self.edges) != {"zero"}:
            name += f" with {' and '.join(dict.fromkeys(self.edges))} edges"
        if self.reading.has_blocks:
            block = max(self.reading.source.block, self.reading.target.block)
            name += f", on blocks of {'×'.join(map(str, block))}"
        return name
