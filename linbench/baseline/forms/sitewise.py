"""A small matrix of its own for each unit: ŷ[unit] = A[unit] · x̂[unit].

A unit is a Fourier mode, a cosine mode or another standing wave, a cell, or the neighbourhood of a
cell. Modes suit wide kernels and PDEs, and the others suit coefficients that change from place to
place. With few samples, neighbouring units pool their sums.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core import waves
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.readings import Reading
from linbench.baseline.core.ridge import Prior, RidgePath, Setting
from linbench.baseline.core.shapes import Shape
from linbench.baseline.core.sums import Sums
from linbench.baseline.forms.base import Context, Form
from linbench.baseline.forms.regression import FormSize, RidgeForm, RowIndex
from linbench.baseline.maps.linear import LinearMap
from linbench.baseline.maps.sitewise import CELL, COSINE, FOURIER, NEIGHBOURHOOD, SitewiseMap, Units


@dataclass(frozen=True)
class Sitewise(RidgeForm):
    """A unit is a group, and a sample is a row. `pool` units along each axis share their sums."""

    reading: Reading
    units: Units
    pool: int = 1

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        grids = _grids(context)
        forms = [cls(it, Units(name)) for name in (COSINE, FOURIER, NEIGHBOURHOOD) for it in grids]
        forms += cls._standing_waves(context, waves.FIXED)
        series = [window.source for window in context.windows]
        for reading in context.sites:
            # A cell with its few channels, or a channel with its steps; not a row of an image.
            few = reading.source.channels <= settings.LONG_AXIS
            if reading.source not in series and (few or len(reading.source.axes) == 1):
                forms.append(cls(reading, Units(CELL)))
        return (form for form in forms if form._fits(context))

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        forms = [replace(self, units=units) for units in self._other_units()]
        if self.units == Units(COSINE):
            forms += self._standing_waves(context, waves.FREE_ON_GRID)
        wider, narrower = 2 * self.pool + 1, self.pool // 2
        if wider <= max(self._grid):
            forms.append(replace(self, pool=wider))
        if narrower:
            forms.append(replace(self, pool=narrower))
        return (form for form in forms if form._fits(context))

    @property
    def family(self) -> Hashable:
        return self.units.name, waves.any_fixed(self.units.ends)

    @property
    def kind(self) -> Hashable:
        return self.units.name

    @property
    def sums_key(self) -> Hashable:
        return replace(self, pool=1)

    def size(self, context: Context) -> FormSize:
        source, target = self.reading
        around = self.units.width ** len(source.axes) if self.units.name == NEIGHBOURHOOD else 1
        return FormSize(source.sites, source.channels * around, target.channels)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        return _by_unit(self.units.features(self.reading.source.fold(inputs[rows])))

    def responses(self, targets: Tensor) -> Tensor:
        return _by_unit(self.units.transformed(self.reading.target.fold(targets)))

    def solve(self, train: Pairs, context: Context, ranks: tuple[int, ...] = ()) -> RidgePath:
        sums = self.sums(train, context)
        if self.pool > 1:
            own = sums.sums()
            sums = Sums(self._pooled(own.xx), self._pooled(own.xy), own.yy, own.count)
        return RidgePath(sums, Prior(units="all"))

    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        gains = coefficients.reshape(*self._grid, *coefficients.shape[1:])
        return SitewiseMap(
            words=self._name(*coefficients.shape[1:]),
            ridge=ridge,
            source=self.reading.source,
            target=self.reading.target,
            unit=self.units.name,
            ends=self.units.ends,
            width=self.units.width,
            gains=torch.view_as_real(gains) if gains.is_complex() else gains,
        )

    @classmethod
    def _standing_waves(cls, context: Context, end: str) -> list[Self]:
        """Standing waves with that end all round, on the readings that have the most axes."""
        grids = _grids(context)
        axes = max((len(it.source.axes) for it in grids), default=0)
        units = Units(COSINE, (end,) * axes)
        return [cls(it, units) for it in grids if len(it.source.axes) == axes]

    def _fits(self, context: Context) -> bool:
        if self.units.ends and max(self._grid) > settings.LONGEST_WAVE:
            return False
        groups, features, outputs = self.size(context)
        numbers = groups * features * max(features, outputs)
        return numbers <= min(settings.GROUPED_SUMS, context.max_elements)

    def _other_units(self) -> Iterator[Units]:
        """A wider neighbourhood on a line, or waves with other ends."""
        name, ends, width = self.units
        if name == NEIGHBOURHOOD and len(self._grid) == 1:
            wider = [it for it in settings.WIDTHS if width < it <= self._grid[0]]
            yield from (Units(name, width=it) for it in wider[:1])
        elif waves.any_fixed(ends):  # without a fixed end, cosine and Fourier modes serve
            yield from (Units(name, it) for it in waves.other_ends(ends) if waves.any_fixed(it))

    @property
    def _grid(self) -> Shape:
        """Of the units. Half of the Fourier modes of real numbers mirror the others."""
        *first, last = self.reading.target.grid
        return (*first, last // 2 + 1 if self.units.name == FOURIER else last)

    def _pooled(self, products: np.ndarray) -> np.ndarray:
        axes = range(len(self._grid))
        edges = ["wrap" if self.units.name == FOURIER else "mirror"] * (len(axes) - 1) + ["nearest"]
        on_grid = products.reshape(*self._grid, *products.shape[1:])
        return uniform_filter(on_grid, self.pool, mode=edges, axes=axes).reshape(products.shape)

    def _name(self, inputs: int, outputs: int) -> str:
        unit, ends, width = self.units
        if unit == NEIGHBOURHOOD:
            return f"a kernel {width} wide that changes from place to place"
        if ends:
            unit = f"standing wave with {waves.in_words(ends)}"
        if inputs == outputs == 1:
            return f"one gain per {unit}"
        if unit == CELL and len(self._grid) == 1 and len(self.reading.target.shape) > 2:
            unit = "line"
        return f"one {outputs}×{inputs} map per {unit}"


def _grids(context: Context) -> list[Reading]:
    return [it for it in context.grids if it.source.grid == it.target.grid]


def _by_unit(units: Tensor) -> Tensor:
    """(samples, *units, channels) as (units, samples, channels)."""
    return units.reshape(len(units), -1, units.shape[-1]).transpose(0, 1)
