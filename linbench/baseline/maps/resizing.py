"""Carry a baseline over to samples on a grid of another size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.baseline import settings
from linbench.baseline.core.shapes import Shape, View
from linbench.baseline.core.transforms import cosine
from linbench.baseline.maps.linear import LinearMap
from linbench.baseline.maps.part import Part

_OTHER_SIZE = "These samples have another size than the training ones, so the baseline "


class Resized(NamedTuple):
    """A baseline for inputs of another size."""

    predict: Callable[[Tensor], Tensor]  # of flat samples
    output_shape: Shape
    note: str


class Resizer(Part):
    """Another grid is a larger piece of the same cells, or the same domain at another resolution.

    The inputs tell which, by how alike their neighbouring cells are. The targets are not asked.

    Attributes:
        cellwise: The best map that works on any grid, with `bias` for each of its channels.
        shortfall: Its validation error over the baseline's, less 1.
        periodic: Whether the baseline acts on Fourier modes, and so on one whole domain.
        roughness: Of the training inputs; None where the sites are not a grid.
        relative: Whether that is relative to their variance. In files of version 2 it is not.
    """

    stored_as = "Resizer"
    cellwise: LinearMap
    bias: Tensor
    shortfall: float
    periodic: bool
    roughness: float | None
    relative: bool = False

    def resized(self, own: Callable[[Tensor], Tensor], inputs: Tensor) -> Resized | None:
        """`own` is the baseline at its own size. None where the shapes differ in another way."""
        cellwise = self.cellwise.resized(tuple(inputs.shape[1:]))
        if cellwise is None:
            return None
        if self._is_rescaled(cellwise.source, inputs):
            return self._resampling(own, cellwise.source, cellwise.target)
        target = cellwise.target
        bias = target.unfold(self.bias.expand(1, *target.grid, -1))
        note = f"{_OTHER_SIZE}is applied cell by cell, in the form: {cellwise.words}."
        if self.shortfall > settings.NOTABLE_SHORTFALL:
            note += (
                f" Caution: that form's error was {self.shortfall:.0%} above the best one's, "
                "so the gap may flatter the model."
            )
        return Resized(lambda rows: cellwise(rows) + bias, target.shape, note)

    def _resampling(self, own: Callable[[Tensor], Tensor], source: View, target: View) -> Resized:
        wraps = self.periodic or self.cellwise.wraps

        def predict(rows: Tensor) -> Tensor:
            outputs = own(_resampled(rows, source, self.cellwise.source, wraps))
            return _resampled(outputs, self.cellwise.target, target, wraps)

        how = "takes them for the same domain at another resolution, and resamples them."
        return Resized(predict, target.shape, _OTHER_SIZE + how)

    def _is_rescaled(self, source: View, inputs: Tensor) -> bool:
        """At a resolution z times finer, roughness falls by z for steps, and by z² if smooth.

        On a larger piece it stays the same. The line is drawn half way, at √z.
        """
        if self.roughness is None:
            return False
        growth = math.prod(source.cells) / math.prod(self.cellwise.source.cells)
        log_zoom = math.log(growth) / len(source.axes)
        if log_zoom == 0:
            return False
        if self.periodic:
            return True
        now = roughness(source, inputs.flatten(1), relative=self.relative)
        return math.log(self.roughness / now) / log_zoom > 0.5


def roughness(view: View, rows: Tensor, *, relative: bool = True) -> float:
    """The mean square step between neighbouring cells, over the variance of the cells.

    It is the geometric mean over the channels, and does not depend on their contrast.
    """
    fields = View.of(view.shape, view.axes).fold(rows.double())
    all_but_channels = tuple(range(fields.ndim - 1))
    steps = torch.full_like(fields[(0,) * len(all_but_channels)], 1e-300)
    for axis in all_but_channels[1:]:
        steps += fields.diff(dim=axis).square().mean(dim=all_but_channels)
    if relative:
        steps /= fields.var(dim=all_but_channels, correction=0) + 1e-300
    return float(steps.log().mean().exp())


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
