"""A small matrix of its own for each mode, cell or neighbourhood of a grid."""

from typing import NamedTuple

import torch
from torch import Tensor

from linbench.baseline.core.shapes import Shape
from linbench.baseline.core.waves import FREE, to_waves
from linbench.baseline.maps.linear import LinearMap, Picture

FOURIER, COSINE, CELL, NEIGHBOURHOOD = "Fourier mode", "cosine mode", "cell", "neighbourhood"
NEAR = 3  # cells across the smallest neighbourhood; stored maps depend on it


class Units(NamedTuple):
    """The parts of a grid that each have a matrix.

    Attributes:
        ends: For cosine modes: a condition for each axis, which makes them other standing waves.
        width: Of a neighbourhood.
    """

    name: str
    ends: tuple[str, ...] = ()
    width: int = NEAR

    def features(self, folded: Tensor) -> Tensor:
        """(samples, *grid, channels) as (samples, *units, what each unit's matrix is given)."""
        if self.name != NEIGHBOURHOOD:
            return self.transformed(folded)
        axes, reach = range(1, folded.ndim - 1), self.width // 2
        for axis in axes:
            size = folded.shape[axis]
            around = torch.arange(-reach, size + reach, device=folded.device) % size
            folded = folded.index_select(axis, around).unfold(axis, self.width, 1)
        return folded.flatten(len(axes) + 1)

    def transformed(self, folded: Tensor) -> Tensor:
        """(samples, *grid, channels) as (samples, *units, channels)."""
        axes = tuple(range(1, folded.ndim - 1))
        if self.name == FOURIER:
            return torch.fft.rfftn(folded, dim=axes, norm="ortho")
        if self.name == COSINE:
            return to_waves(folded, self.ends or (FREE,) * len(axes))
        return folded

    def on_grid(self, values: Tensor, grid: Shape) -> Tensor:
        """The inverse of `transformed`."""
        axes = tuple(range(1, values.ndim - 1))
        if self.name == FOURIER:
            return torch.fft.irfftn(values, grid, axes, norm="ortho")
        if self.name == COSINE:
            return to_waves(values, self.ends or (FREE,) * len(axes), inverse=True)
        return values


class SitewiseMap(LinearMap):
    """ŷ[unit] = x̂[unit] · gains[unit], where the hat is the transform that the unit names."""

    stored_as = "SpectralMap"
    unit: str
    gains: Tensor  # (*units, input channels, target channels), and for Fourier (real, imaginary)
    # As in `Units`. Files before version 4 have neither.
    ends: tuple[str, ...] = ()
    width: int = NEAR

    def forward(self, inputs: Tensor) -> Tensor:
        units, gains = Units(self.unit, self.ends, self.width), self.gains.to(inputs)
        values = units.features(self.source.fold(inputs))
        if values.is_complex():
            gains = torch.view_as_complex(gains)
        if gains.shape[-2] == 1:
            values = values * gains.squeeze(-2)
        else:
            values = (values.movedim(0, -2) @ gains).movedim(-2, 0)
        return self.target.unfold(units.on_grid(values, self.target.grid))

    @property
    def wraps(self) -> bool:
        return self.unit == FOURIER

    def picture(self) -> Picture:
        """The size of the gain between the most strongly coupled channels."""
        gains = self.gains.norm(dim=-1) if self.unit == FOURIER else self.gains
        gains = gains.flatten(-2).movedim(-1, 0).cpu()
        values = gains[gains.flatten(1).norm(dim=1).argmax()]
        if values.ndim == 3:
            values = values[0]
        origin = [0] * values.ndim
        if self.unit == FOURIER and values.ndim == 2:
            values, origin[0] = torch.fft.fftshift(values, 0), -(len(values) // 2)
        label = "standing wave" if self.ends else self.unit
        return Picture(self.words, values.numpy(), tuple(origin), (label, label))
