"""A small matrix of its own for each unit: ŷ[unit] = A[unit] · x̂[unit].

A unit is a Fourier mode, a cosine mode, a cell, or the neighbourhood of a cell. Modes suit wide
kernels and PDEs, and the others suit coefficients that change from place to place. With few
samples, neighbouring units pool their sums.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.readings import Reading
from linbench.baseline.core.ridge import Prior, RidgePath, Setting
from linbench.baseline.core.shapes import Shape
from linbench.baseline.core.sums import Sums
from linbench.baseline.forms.base import Context, Form
from linbench.baseline.forms.regression import FormSize, RidgeForm, RowIndex
from linbench.baseline.maps import sitewise
from linbench.baseline.maps.linear import LinearMap
from linbench.baseline.maps.sitewise import CELL, COSINE, FOURIER, NEAR, NEIGHBOURHOOD


@dataclass(frozen=True)
class Sitewise(RidgeForm):
    """A unit is a group, and a sample is a row. `pool` units along each axis share their sums."""

    reading: Reading
    unit: str
    pool: int = 1

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        grids = [it for it in context.grids if it.source.grid == it.target.grid]
        forms = [cls(it, unit) for unit in (COSINE, FOURIER, NEIGHBOURHOOD) for it in grids]
        series = [window.source for window in context.windows]
        for reading in context.sites:
            # A cell with its few channels, or a channel with its steps; not a row of an image.
            few = reading.source.channels <= settings.LONG_AXIS
            if reading.source not in series and (few or len(reading.source.axes) == 1):
                forms.append(cls(reading, CELL))
        for form in forms:
            groups, features, outputs = form.size(context)
            numbers = groups * features * max(features, outputs)
            if numbers <= min(settings.GROUPED_SUMS, context.max_elements):
                yield form

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        wider, narrower = 2 * self.pool + 1, self.pool // 2
        if wider <= max(self._units):
            yield replace(self, pool=wider)
        if narrower:
            yield replace(self, pool=narrower)

    @property
    def family(self) -> Hashable:
        return self.unit

    @property
    def sums_key(self) -> Hashable:
        return replace(self, pool=1)

    def size(self, context: Context) -> FormSize:
        source, target = self.reading
        around = NEAR ** len(source.axes) if self.unit == NEIGHBOURHOOD else 1
        return FormSize(source.sites, source.channels * around, target.channels)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        return _by_unit(sitewise.unit_features(self.reading.source.fold(inputs[rows]), self.unit))

    def responses(self, targets: Tensor) -> Tensor:
        return _by_unit(sitewise.to_units(self.reading.target.fold(targets), self.unit))

    def solve(self, train: Pairs, context: Context, ranks: tuple[int, ...] = ()) -> RidgePath:
        sums = self.sums(train, context)
        if self.pool > 1:
            own = sums.sums()
            sums = Sums(self._pooled(own.xx), self._pooled(own.xy), own.yy, own.count)
        return RidgePath(sums, Prior(units="all"))

    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        gains = coefficients.reshape(*self._units, *coefficients.shape[1:])
        return sitewise.SitewiseMap(
            words=self._name(*coefficients.shape[1:]),
            ridge=ridge,
            source=self.reading.source,
            target=self.reading.target,
            unit=self.unit,
            gains=torch.view_as_real(gains) if gains.is_complex() else gains,
        )

    @property
    def _units(self) -> Shape:
        """Half of the Fourier modes of real numbers mirror the others, and are left out."""
        *first, last = self.reading.target.grid
        return (*first, last // 2 + 1 if self.unit == FOURIER else last)

    def _pooled(self, products: np.ndarray) -> np.ndarray:
        axes = range(len(self._units))
        edges = ["wrap" if self.unit == FOURIER else "mirror"] * (len(axes) - 1) + ["nearest"]
        on_grid = products.reshape(*self._units, *products.shape[1:])
        return uniform_filter(on_grid, self.pool, mode=edges, axes=axes).reshape(products.shape)

    def _name(self, inputs: int, outputs: int) -> str:
        if self.unit == NEIGHBOURHOOD:
            return f"a kernel {NEAR} wide that changes from place to place"
        if inputs == outputs == 1:
            return f"one gain per {self.unit}"
        lines = self.unit == CELL and len(self._units) == 1 and len(self.reading.target.shape) > 2
        return f"one {outputs}×{inputs} map per {'line' if lines else self.unit}"


def _by_unit(units: Tensor) -> Tensor:
    """(samples, *units, channels) as (units, samples, channels)."""
    return units.reshape(len(units), -1, units.shape[-1]).transpose(0, 1)
