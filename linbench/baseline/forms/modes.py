"""Dense on the input's strongest cosine modes: y = A · W · DCT(x).

It suits noisy fields and spectra with fewer samples than cells. A channel's median mode is taken
as its noise. W divides each mode by that noise, and weighs it by the root of its share of signal.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.baseline import settings
from linbench.baseline.core.chunks import in_chunks, mean_squares, spaced
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.readings import layouts
from linbench.baseline.core.ridge import Prior, Setting
from linbench.baseline.core.shapes import Shape
from linbench.baseline.core.transforms import cosine_rows, smooth_axes
from linbench.baseline.forms.base import Context, Form
from linbench.baseline.forms.dense import DenseForm
from linbench.baseline.forms.regression import FormSize, RowIndex


class _Spectrum(NamedTuple):
    """The cosine modes of some inputs, strongest first."""

    shape: Shape
    axes: tuple[int, ...]  # along which the transform is taken
    order: Tensor
    scale: Tensor  # the diagonal of W, in that order
    side_inputs: int


@dataclass(frozen=True)
class Modes(DenseForm):
    """On `count` modes. If `whitened`, weak modes are expected to matter as much as strong ones."""

    count: int
    whitened: bool = False
    spectrum: _Spectrum = field(default=None, compare=False)  # type: ignore[assignment]

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        counts = _counts(context)
        if counts and not context.caution:  # a forecast has priors of its own
            yield cls(min(counts, key=lambda count: abs(count - settings.FIRST_MODES)))

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        counts = _counts(context)
        more = [count for count in counts if count > self.count]
        fewer = [count for count in counts if count < self.count]
        for count in more[:1] + fewer[-1:]:
            yield Modes(count, self.whitened)
        if not self.whitened:
            yield Modes(self.count, whitened=True)

    @property
    def name(self) -> str:
        return f"dense on {self.count:,} {'whitened ' if self.whitened else ''}cosine modes"

    @property
    def family(self) -> Hashable:
        return Modes, self.whitened

    @property
    def kind(self) -> Hashable:
        return Modes

    @property
    def sums_key(self) -> Hashable:
        return Modes, self.count

    def adapted(self, train: Pairs, context: Context) -> Self:
        spectrum = train.cached(Modes, partial(_spectrum, train))
        return replace(super().adapted(train, context), spectrum=spectrum)

    def size(self, context: Context) -> FormSize:
        return FormSize(1, self.count, context.shapes.target_size)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        shape, axes, order, scale, _ = self.spectrum

        def strongest(fields: Tensor) -> Tensor:
            return cosine_rows(fields, shape, axes)[:, order[: self.count]]

        return (in_chunks(strongest, inputs[rows, : math.prod(shape)]) * scale[: self.count])[None]

    def prior(self) -> Prior:
        return Prior(units="group" if self.whitened else None)

    def encoder(self, coefficients: Tensor) -> Tensor:
        shape, axes, order, scale, side_inputs = self.spectrum
        modes = coefficients.new_zeros(len(coefficients), math.prod(shape))
        modes[:, order[: self.count]] = coefficients * scale[: self.count]
        return pad(cosine_rows(modes, shape, axes, inverse=True), (0, side_inputs))


def _counts(context: Context) -> list[int]:
    """Only half of the modes lie above the median."""
    shapes = context.shapes
    room = context.max_elements // max(shapes.input_size, shapes.target_size)
    most = min(math.prod(shapes.main) // 2, room)
    if most < settings.MODE_COUNTS[0]:
        return []
    return sorted({min(count, most) for count in settings.MODE_COUNTS})


def _spectrum(train: Pairs) -> _Spectrum:
    size = math.prod(train.shapes.main)
    inputs = train.inputs[spaced(len(train), 4 * settings.HELD_OUT_NUMBERS // size + 1), :size]
    shape, axes = smooth_axes(inputs, layouts(train.shapes.main))
    variances = mean_squares(inputs, partial(cosine_rows, shape=shape, axes=axes))
    by_cell = variances.reshape(shape).numpy()
    over = axes or None  # without a smooth axis, the inputs themselves are ranked
    faintest = settings.EXACT * by_cell.max(axis=over, keepdims=True)
    noise = np.maximum(np.median(by_cell, axis=over, keepdims=True), faintest)
    noises = torch.from_numpy(np.broadcast_to(noise, shape).flatten()).clamp(min=1e-300)
    strength = variances / noises
    order = strength.argsort(descending=True, stable=True)
    scale = ((1 - 1 / strength).clamp(min=0) / noises).sqrt()
    return _Spectrum(shape, axes, order, scale[order], train.inputs.shape[1] - size)
