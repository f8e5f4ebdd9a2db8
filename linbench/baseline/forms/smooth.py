"""Dense on the input's strongest cosine modes: for noisy fields with fewer samples than cells."""

import math
import weakref
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.baseline.cosine import cosine_rows, smooth_axes
from linbench.baseline.forms.axes import layouts
from linbench.baseline.forms.base import Attempt, Data, kept
from linbench.baseline.forms.dense import OnFeatures
from linbench.baseline.forms.regression import Rows, Sums, standardising
from linbench.baseline.pairs import in_chunks, mean_squares

_COUNTS = (32, 128, 384, 1024, 2048)
_LATEST = ("the sums of the latest smooth form",)


class _Modes(NamedTuple):
    """The modes that stand above the noise, strongest first."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    order: Tensor
    scale: Tensor
    features: list[Tensor]  # of each split


def _modes(data: Data) -> _Modes:
    """A channel's median mode is taken as its noise. A mode is weighted by its share of signal."""
    mains = [pairs.inputs[:, : math.prod(data.shapes.main)] for pairs in data.splits]
    shape, axes = smooth_axes(mains[0], layouts(data.shapes.main))
    transform = partial(cosine_rows, shape=shape, axes=axes)
    variances = mean_squares(mains[0], transform).reshape(shape).numpy()
    noise = np.median(variances, axis=axes, keepdims=True)
    noise = np.maximum(noise, 1e-12 * variances.max(axis=axes, keepdims=True))
    units = standardising(np.broadcast_to(noise, shape).ravel())
    strength = torch.from_numpy(variances.ravel() * units**2)
    widest = max(data.train.inputs.shape[1], data.train.targets.shape[1])
    most = min(int((strength > 1 + 1e-9).sum()), _COUNTS[-1], data.room // 2 // widest)
    order = strength.argsort(descending=True, stable=True)[:most]
    scale = torch.from_numpy(units)[order] * (1 - 1 / strength[order]).sqrt()
    features = [in_chunks(lambda x: transform(x)[:, order] * scale.to(x), x) for x in mains]
    return _Modes(shape, axes, order, scale, features)


class Smooth(OnFeatures):
    def __init__(self, data: Data, *, count: int) -> None:
        self._modes = data.once(_modes)
        self._count = count = min(count, len(self._modes.order))
        features = [rows[:, :count] for rows in self._modes.features]
        super().__init__(data, features, f"dense on {count:,} cosine modes")

    def _sums(self, targets: list[Tensor]) -> list[Sums]:
        """The form on fewer modes, which came before, has done a part of the work."""
        same, earlier = self.data.memo.get(_LATEST, (lambda: None, []))
        if same() is not targets[0] or len(earlier[0].xy) > self._count:
            earlier = [None] * len(targets)
        sums = list(map(Rows.sums, self._rows, targets, earlier))
        self.data.memo[_LATEST] = weakref.ref(targets[0]), sums
        return sums

    def encoder(self, coefficients: Tensor) -> Tensor:
        shape, axes, order, scale, _ = self._modes
        modes = coefficients.new_zeros(len(coefficients), math.prod(shape))
        modes[:, order[: self._count]] = coefficients * scale[: self._count]
        side_inputs = self.data.train.inputs.shape[1] - math.prod(shape)
        return torch.nn.functional.pad(
            cosine_rows(modes, shape, axes, inverse=True), (0, side_inputs)
        )


def is_cheaper(data: Data) -> bool:
    """Whether the inputs are fields, and so large that a dense map on all of them is costly."""
    plain = data.shapes.main == data.shapes.inputs
    return plain and bool(data.once(_modes).axes) and data.train.inputs.shape[1] > 500


def search(data: Data, attempt: Attempt) -> None:
    """More and more modes, for as long as that helps."""
    available, before = len(data.once(_modes).order), math.inf
    for count in sorted({min(count, available) for count in _COUNTS} - {0}):
        error = attempt(kept(Smooth, count=count)).error
        if error > 0.995 * before:
            break
        before = error
