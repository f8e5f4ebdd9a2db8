"""Networks that map a field or an image to another on the same grid."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from linbench.errors import LinbenchError
from linbench.models.spec import ModelSpec


def unet(spec: ModelSpec, *, linear: bool = False) -> nn.Module:
    """A U-Net with three levels of residual blocks, 16, 32 and 64 channels wide.

    After Ronneberger, Fischer and Brox, "U-Net", MICCAI 2015.

    Args:
        linear: Leave out every activation and normalisation, which makes the network affine.
    """
    inputs, outputs = _channels(spec, "unet")
    return _Standardised(spec, _UNet(inputs, outputs, (16, 32, 64), linear))


def fno(spec: ModelSpec, *, linear: bool = False) -> nn.Module:
    """A Fourier neural operator: four layers, 24 channels wide, with up to 12 modes an axis.

    It also runs on finer grids than it was trained on. After Li et al., "Fourier Neural Operator
    for Parametric Partial Differential Equations", ICLR 2021.

    Args:
        linear: Leave out every activation, which makes the network affine.
    """
    inputs, outputs = _channels(spec, "fno")
    rows, columns = (min(12, (size + _margin(size)) // 2) for size in spec.input_shape[1:])
    return _Standardised(spec, _FNO(inputs, outputs, 24, (rows, columns), linear))


def _channels(spec: ModelSpec, model: str) -> tuple[int, int]:
    """The network's numbers of input and output channels. Two inputs are the coordinates."""
    inputs, outputs = spec.input_shape, spec.output_shape
    if len(inputs) != 3 or inputs[1:] != outputs[1:]:
        raise LinbenchError(
            f"{model} maps (channels, height, width) to a field of the same height and width. "
            f"This task maps {inputs} to {outputs}. Choose a task such as darcy-small/forward."
        )
    return inputs[0] + 2, outputs[0]


def _activation(linear: bool) -> nn.Module:
    return nn.Identity() if linear else nn.GELU()


class _Standardised(nn.Module):
    """Gives a network standardised channels and each cell's coordinates, and restores the units."""

    input_mean: Tensor
    input_spread: Tensor
    target_mean: Tensor
    target_spread: Tensor

    def __init__(self, spec: ModelSpec, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        for side, samples in zip(("input", "target"), spec.training_data(), strict=True):
            spread, mean = torch.std_mean(samples.float(), (0, 2, 3), correction=0, keepdim=True)
            self.register_buffer(f"{side}_mean", mean)
            self.register_buffer(f"{side}_spread", torch.where(spread > 0, spread, 1.0))

    def forward(self, fields: Tensor) -> Tensor:
        scaled = (fields - self.input_mean) / self.input_spread
        axes = [torch.arange(size, device=fields.device) / size - 0.5 for size in fields.shape[2:]]
        coordinates = torch.stack(torch.meshgrid(axes, indexing="ij")).to(scaled.dtype)
        located = torch.cat([scaled, coordinates.expand(len(fields), -1, -1, -1)], dim=1)
        return self.network(located) * self.target_spread + self.target_mean


class _UNet(nn.Module):
    def __init__(self, inputs: int, outputs: int, widths: tuple[int, ...], linear: bool) -> None:
        super().__init__()
        levels = list(pairwise(widths))
        self.first = _Block(inputs, widths[0], linear)
        self.down = nn.ModuleList(_Block(fine, coarse, linear) for fine, coarse in levels)
        self.up = nn.ModuleList(
            _Block(fine + coarse, fine, linear) for fine, coarse in reversed(levels)
        )
        self.last = nn.Conv2d(widths[0], outputs, 1)

    def forward(self, fields: Tensor) -> Tensor:
        features, skipped = self.first(fields), []
        for block in self.down:
            skipped.append(features)
            features = block(functional.avg_pool2d(features, 2, ceil_mode=True))
        for block, skip in zip(self.up, reversed(skipped), strict=True):
            features = functional.interpolate(features, skip.shape[2:], mode="bilinear")
            features = block(torch.cat([skip, features], dim=1))
        return self.last(features)


class _Block(nn.Module):
    """Two 3×3 convolutions, and a shortcut that keeps the amplitude which normalising removes."""

    def __init__(self, inputs: int, outputs: int, linear: bool) -> None:
        super().__init__()
        self.shortcut = nn.Conv2d(inputs, outputs, 1)
        self.layers = nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, padding=1),
            nn.Identity() if linear else nn.GroupNorm(4, outputs),
            _activation(linear),
            nn.Conv2d(outputs, outputs, 3, padding=1),
            _activation(linear),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.shortcut(features) + self.layers(features)


def _margin(size: int) -> int:
    """The zeros added to an axis, so that the Fourier transform does not join its two edges."""
    return math.ceil(size / 8)


def _pointwise(inputs: int, outputs: int, gain: float = 1) -> nn.Module:
    """A map of each cell's channels. With torch's default weights the signal would fade."""
    layer = nn.Conv2d(inputs, outputs, 1)
    nn.init.normal_(layer.weight, std=gain / math.sqrt(inputs))
    return layer


class _FNO(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, width: int, modes: tuple[int, int], linear: bool
    ) -> None:
        super().__init__()
        self.lift = _pointwise(inputs, width)
        self.layers = nn.Sequential(_FourierLayer(width, *modes, linear))
        for _ in range(3):
            self.layers.append(_activation(linear))
            self.layers.append(_FourierLayer(width, *modes, linear))
        self.project = nn.Sequential(
            _pointwise(width, 64), _activation(linear), _pointwise(64, outputs)
        )

    def forward(self, fields: Tensor) -> Tensor:
        height, width = fields.shape[2:]
        padded = functional.pad(self.lift(fields), (0, _margin(width), 0, _margin(height)))
        return self.project(self.layers(padded)[:, :, :height, :width])


class _FourierLayer(nn.Module):
    """A matrix over the channels for each low Fourier mode, plus one for all cells."""

    def __init__(self, width: int, rows: int, columns: int, linear: bool) -> None:
        super().__init__()
        self.pointwise = _pointwise(width, width, gain=1 if linear else math.sqrt(2))
        # Real and imaginary parts, because not every optimiser or file format takes complex ones.
        self.weights = nn.Parameter(torch.randn(2 * rows, columns, width, width, 2) / width**2)

    def forward(self, features: Tensor) -> Tensor:
        rows, columns = len(self.weights) // 2, self.weights.shape[1]
        kept = [*range(rows), *range(-rows, 0)]  # low frequencies are at both ends of this axis
        # torch has no FFT in bfloat16, and no complex numbers in it.
        precise = torch.promote_types(features.dtype, torch.float32)
        spectrum = torch.fft.rfft2(features.to(precise))
        weights = torch.view_as_complex(self.weights.to(precise))
        # (rows, columns, samples, channels), so that each mode is one matrix product.
        low = spectrum[:, :, kept, :columns].permute(2, 3, 0, 1).contiguous()
        mixed = torch.zeros_like(spectrum)
        mixed[:, :, kept, :columns] = (low @ weights).permute(2, 3, 0, 1)
        filtered = torch.fft.irfft2(mixed, features.shape[2:]).to(features.dtype)
        return filtered + self.pointwise(features)
