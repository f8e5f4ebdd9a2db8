"""Carry a baseline over to samples on a grid of another size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.baseline.cosine import cosine
from linbench.baseline.forms.axes import View
from linbench.baseline.forms.base import Map
from linbench.baseline.parts import Part


class Resized(NamedTuple):
    predict: Callable[[Tensor], Tensor]  # of flat samples
    output_shape: tuple[int, ...]
    note: str


class Resizer(Part):
    """Another grid is a larger piece of the same cells, or the same domain at another resolution.

    The inputs tell which, by how alike their neighbouring cells are. The targets are not asked.

    Attributes:
        cellwise: The best map that works on any grid, with `bias` for each of its channels.
        shortfall: Its validation error over the baseline's, less 1.
        periodic: Whether the baseline acts on Fourier modes, and so on one whole domain.
        roughness: Of the training inputs; None where the sites are not a grid.
    """

    cellwise: Map
    bias: Tensor
    shortfall: float
    periodic: bool
    roughness: float | None

    def resized(self, own: Callable[[Tensor], Tensor], inputs: Tensor) -> Resized | None:
        """`own` is the baseline at its own size. None where the shapes differ in another way."""
        cellwise = self.cellwise.resized(tuple(inputs.shape[1:]))
        if cellwise is None:
            return None
        source, target = cellwise.source, cellwise.target
        sizes = "These samples have another size than the training ones, so the baseline "
        if self._is_rescaled(source, inputs):
            views = self.cellwise.source, self.cellwise.target
            wraps = self.periodic or set(getattr(cellwise, "edges", ())) == {"periodic"}

            def predict(rows: Tensor) -> Tensor:
                inner = own(_resampled(rows, source, views[0], wraps))
                return _resampled(inner, views[1], target, wraps)

            how = "takes them for the same domain at another resolution, and resamples them."
            return Resized(predict, target.shape, sizes + how)
        bias = target.unfold(self.bias.expand(1, *target.grid, -1))
        how = f"is applied cell by cell, in the form: {cellwise.words}."
        if self.shortfall > 0.02:
            how += (
                f" Caution: that form's error was {self.shortfall:.0%} above the best one's, "
                "so the gap may flatter the model."
            )
        return Resized(lambda rows: cellwise(rows) + bias, target.shape, sizes + how)

    def _is_rescaled(self, source: View, inputs: Tensor) -> bool:
        if self.roughness is None:
            return False
        if self.periodic:
            return True
        zoom = (math.prod(source.cells) / math.prod(self.cellwise.source.cells)) ** (
            1 / len(source.axes)
        )
        change = math.log(roughness(source, inputs.flatten(1)) / self.roughness)
        # At another resolution, roughness falls with the zoom for steps, and its square if smooth.
        return -change * math.copysign(1, zoom - 1) > 0.5 * abs(math.log(zoom)) > 0


def roughness(view: View, rows: Tensor) -> float:
    """The mean square step between neighbouring cells."""
    fields = View.of(view.shape, view.axes).fold(rows.double())
    steps = [
        fields.diff(dim=axis).square().mean(dim=tuple(range(fields.ndim - 1)))
        for axis in range(1, fields.ndim - 1)
    ]
    return float((sum(steps) + 1e-300).log().mean().exp())  # type: ignore[union-attr]


def _resampled(rows: Tensor, old: View, new: View, periodic: bool) -> Tensor:
    """Keeps the modes that both grids have."""
    fields = View.of(old.shape, old.axes).fold(rows)
    for axis, (before, after) in enumerate(zip(old.cells, new.cells, strict=True), 1):
        fields = fields.movedim(axis, -1)
        if periodic:
            modes = torch.fft.rfft(fields, norm="forward")
            if min(before, after) % 2 == 0 and before != after:
                # The coarser grid's last mode stands for two of the finer one's.
                modes[..., min(before, after) // 2] *= 2 if after < before else 0.5
            fields = torch.fft.irfft(modes, after, norm="forward")
        else:
            modes = pad(cosine(fields, [-1]), (0, after - before))
            fields = cosine(modes, [-1], inverse=True) * math.sqrt(after / before)
        fields = fields.movedim(-1, axis)
    return View.of(new.shape, new.axes).unfold(fields)
