"""The paper's forward operator for images."""

import torch
from torch import Tensor

from linbench.errors import LinbenchError

_RADIUS = 2
_SIGMA = 1.5


def gaussian_blur(images: Tensor) -> Tensor:
    """Blur the last two axes with a normalised 5×5 Gaussian, σ = 1.5, reflecting at the edges.

    The map is linear, and keeps the shape, the floating-point type and the device.
    """
    if images.ndim < 2 or min(images.shape[-2:]) <= _RADIUS or not images.is_floating_point():
        raise LinbenchError(
            f"Cannot blur {images.dtype} values of shape {tuple(images.shape)}; pass "
            "floating-point images (B, C, H, W), at least 3 pixels a side."
        )
    rows, columns = (_blur_matrix(size).to(images) for size in images.shape[-2:])
    return rows @ (images @ columns.T)


def _blur_matrix(size: int) -> Tensor:
    """The (size, size) blur along one axis. In float64, two such products beat a convolution."""
    offsets = torch.arange(-_RADIUS, _RADIUS + 1)
    weights = torch.softmax(-((offsets.double() / _SIGMA) ** 2) / 2, dim=0)
    last = size - 1
    sources = (torch.arange(size)[:, None] + offsets).abs()  # reflected at the first pixel
    sources = last - (last - sources).abs()  # and at the last
    return weights.new_zeros(size, size).scatter_add(1, sources, weights.expand(size, -1))
