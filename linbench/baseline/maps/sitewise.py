"""A small matrix of its own for each mode, cell or neighbourhood of a grid."""

import torch
from torch import Tensor

from linbench.baseline.core.shapes import Shape
from linbench.baseline.core.transforms import cosine
from linbench.baseline.maps.linear import LinearMap, Picture

FOURIER, COSINE, CELL, NEIGHBOURHOOD = "Fourier mode", "cosine mode", "cell", "neighbourhood"
NEAR = 3  # cells across a neighbourhood; stored maps depend on it


class SitewiseMap(LinearMap):
    """ŷ[unit] = x̂[unit] · gains[unit], where the hat is the transform that the unit names."""

    stored_as = "SpectralMap"
    unit: str
    gains: Tensor  # (*units, input channels, target channels), and for Fourier (real, imaginary)

    def forward(self, inputs: Tensor) -> Tensor:
        units, gains = unit_features(self.source.fold(inputs), self.unit), self.gains.to(inputs)
        if units.is_complex():
            gains = torch.view_as_complex(gains)
        if gains.shape[-2] == 1:
            units = units * gains.squeeze(-2)
        else:
            units = (units.movedim(0, -2) @ gains).movedim(-2, 0)
        return self.target.unfold(_from_units(units, self.unit, self.target.grid))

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
        return Picture(self.words, values.numpy(), tuple(origin), (self.unit, self.unit))


def unit_features(folded: Tensor, unit: str) -> Tensor:
    """(samples, *grid, channels) as (samples, *units, what each unit's matrix is given)."""
    if unit != NEIGHBOURHOOD:
        return to_units(folded, unit)
    axes = range(1, folded.ndim - 1)
    for axis in axes:
        around = torch.arange(-(NEAR // 2), folded.shape[axis] + NEAR // 2, device=folded.device)
        folded = folded.index_select(axis, around % folded.shape[axis]).unfold(axis, NEAR, 1)
    return folded.flatten(len(axes) + 1)


def to_units(folded: Tensor, unit: str) -> Tensor:
    """(samples, *grid, channels) as (samples, *units, channels)."""
    axes = tuple(range(1, folded.ndim - 1))
    if unit == FOURIER:
        return torch.fft.rfftn(folded, dim=axes, norm="ortho")
    return cosine(folded, axes) if unit == COSINE else folded


def _from_units(units: Tensor, unit: str, grid: Shape) -> Tensor:
    axes = tuple(range(1, units.ndim - 1))
    if unit == FOURIER:
        return torch.fft.irfftn(units, grid, axes, norm="ortho")
    return cosine(units, axes, inverse=True) if unit == COSINE else units
