"""A convolution over 1 to 3 axes that mixes channels."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from linbench.baseline import settings
from linbench.baseline.core.shapes import Shape
from linbench.baseline.maps.linear import LinearMap, Picture

# What lies beyond an edge, and NumPy's name for it.
EDGES = {"zero": "constant", "reflected": "reflect", "repeated": "edge", "periodic": "wrap"}


class ConvolutionMap(LinearMap):
    """y[site] = Σ kernel[offset] · x[site + offset], over offsets that are centred on the site."""

    stored_as = "ConvolutionMap"
    edges: tuple[str, ...]  # for each axis, a key of `EDGES`
    kernel: Tensor  # (target channels, input channels, *widths)

    def forward(self, inputs: Tensor) -> Tensor:
        kernel, grid = self.kernel.to(inputs), self.target.grid
        fields = padded(self.source.fold(inputs), grid, kernel.shape[2:], self.edges).movedim(-1, 1)
        limit = settings.DIRECT_TAPS[inputs.dtype == torch.float64]
        if math.prod(kernel.shape[2:]) > limit and len(inputs):
            outputs = _by_fft(fields, kernel, grid)
        else:
            outputs = getattr(functional, f"conv{len(grid)}d")(fields, kernel)
        return self.target.unfold(outputs.movedim(1, -1))

    @property
    def wraps(self) -> bool:
        return set(self.edges) == {"periodic"}

    def resized(self, shape: Shape) -> LinearMap | None:
        if len(shape) != len(self.source.shape):
            return None
        source = self.source.with_cells(tuple(shape[axis] for axis in self.source.axes))
        sites = np.add(source.grid, self.target.grid) - self.source.grid
        in_whole_blocks = not np.remainder(source.cells, source.block).any()
        if source.shape != shape or not in_whole_blocks or min(sites) < 1:
            return None
        cells = tuple((sites * self.target.block).tolist())
        return self.replace(source=source, target=self.target.with_cells(cells))

    def picture(self) -> Picture:
        """The kernel of the most energy, through its middle if it has three axes."""
        kernels = self.kernel.flatten(0, 1).cpu()
        strongest = int(kernels.flatten(1).norm(dim=1).argmax())
        values, title = kernels[strongest], self.words
        if values.ndim == 3:
            values = values[len(values) // 2]
        if len(kernels) > 1:
            target, source = divmod(strongest, self.kernel.shape[1])
            title += f", channel {source} to {target}"
        origin = tuple(-(width // 2) for width in values.shape)
        return Picture(title, values.numpy(), origin, ("offset", "offset"))


def padded(folded: Tensor, grid: Shape, widths: Shape, edges: tuple[str, ...]) -> Tensor:
    """(samples, *sites, channels), padded or cropped so that a kernel leaves that grid."""
    for axis, (wanted, width, edge) in enumerate(zip(grid, widths, edges, strict=True), 1):
        size = folded.shape[axis]
        margin = (wanted + width - 1 - size) // 2
        if edge == "zero" or margin <= 0:
            folded = functional.pad(folded, (0, 0) * (folded.ndim - 1 - axis) + (margin, margin))
        else:
            index = np.pad(np.arange(size), margin, EDGES[edge])  # type: ignore[call-overload]
            before, after = torch.from_numpy(index).to(folded.device)[:margin], index[-margin:]
            sides = before, torch.from_numpy(after).to(folded.device)
            left, right = (folded.index_select(axis, side) for side in sides)
            folded = torch.cat([left, folded, right], dim=axis)
    return folded


def _by_fft(fields: Tensor, kernel: Tensor, grid: Shape) -> Tensor:
    """What `conv1d` and its kin give, at a cost that does not grow with the kernel."""
    axes = tuple(range(2, fields.ndim))
    sizes = [next_fast_len(size, real=True) for size in fields.shape[2:]]
    modes = torch.fft.rfftn(fields, sizes, axes)
    gains = torch.fft.rfftn(kernel, sizes, axes).conj().resolve_conj()
    mixed = modes[:, :1] * gains[:, 0]
    for channel in range(1, kernel.shape[1]):
        mixed = torch.addcmul(mixed, modes[:, channel, None], gains[:, channel])
    return torch.fft.irfftn(mixed, sizes, axes)[(..., *map(slice, grid))]
