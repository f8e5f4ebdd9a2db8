"""One matrix along each axis: y = x ×₁ A₁ ×₂ A₂ …

It suits resizing, separable blurs, and mixing time and channels in turn. It is fitted by
alternating least squares: given the others, each matrix is a ridge regression.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import chunks, spaced
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.ridge import Prior, RidgePath, Setting
from linbench.baseline.core.shapes import Shape, View
from linbench.baseline.core.sums import Sums
from linbench.baseline.core.transforms import along_axis
from linbench.baseline.forms.base import Context, Form, Path
from linbench.baseline.forms.regression import row_weights
from linbench.baseline.maps.linear import Factor, LinearMap, SeparableMap


@dataclass(frozen=True)
class Separable(Form):
    """The shapes of the input and the target, without the axes that are 1 long in both."""

    inner: Shape
    outer: Shape

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        shapes = context.shapes
        if len(shapes.main) != len(shapes.targets):
            return
        sizes = [pair for pair in zip(shapes.main, shapes.targets, strict=True) if max(pair) > 1]
        longer = [max(pair) for pair in sizes]
        if len(sizes) > 1 and max(longer) <= settings.LONGEST_AXIS:
            yield cls(*zip(*sizes, strict=True))

    def work(self, context: Context) -> float:
        longer = list(map(max, self.inner, self.outer))
        return self._samples(context) * math.prod(longer) * sum(longer)

    def _samples(self, context: Context) -> int:
        """How many it needs. The longest axis has the most features, and the fewest rows."""
        rows = math.prod(self.outer) // self.outer[int(np.argmax(self.inner))]
        samples = math.ceil(context.rows_per_feature * max(max(self.inner) / rows, 1))
        return min(samples, context.samples)

    def path(self, train: Pairs, context: Context) -> Path:
        some = train[spaced(len(train), self._samples(context))]
        matrices = list(map(_resizing, self.inner, self.outer))
        # The longest axis first, since its start is the poorest guess.
        axes = sorted(range(len(matrices)), key=lambda axis: -self.inner[axis])
        left = math.inf
        for _ in range(settings.SWEEPS):
            for axis in axes:
                sums = self.sums(some, matrices, axis)
                solved = RidgePath(sums, Prior())
                coefficients = solved.coefficients(solved.cross_validated)
                matrices[axis] = torch.from_numpy(coefficients[0])
            before, left = left, sums.minus(coefficients).yy
            if left > (1 - settings.WORTHWHILE) * before:
                break
        solved = RidgePath(self.sums(some, matrices, axes[0]), Prior())
        return _SeparablePath(self, matrices, axes[0], solved, context.shapes.targets)

    def sums(self, pairs: Pairs, matrices: list[Tensor], axis: int) -> Sums:
        """Of the regression along one axis, once the other matrices have been applied."""
        parts = []
        roots = torch.ones(len(pairs), 1, dtype=pairs.inputs.dtype)
        if pairs.weights is not None:
            roots = row_weights(View.of(pairs.shapes.targets), pairs.weights)[0].sqrt()
        for part in chunks(len(pairs), max(pairs.inputs.shape[1], pairs.targets.shape[1])):
            inputs, targets = pairs.inputs[part, : math.prod(self.inner)], pairs.targets[part]
            if pairs.weights is not None:
                inputs, targets = inputs * roots[part], targets * roots[part]
            inputs, targets = inputs.reshape(-1, *self.inner), targets.reshape(-1, *self.outer)
            for other, matrix in enumerate(matrices):
                if other != axis:
                    inputs = along_axis(inputs, matrix.to(inputs), other + 1)
            parts.append(Sums.of(_lines(inputs, axis), _lines(targets, axis)))
        return sum(parts[1:], parts[0])


@dataclass(frozen=True)
class _SeparablePath:
    """Held-out pairs choose the ridge of the largest matrix, which is along `axis`."""

    form: Separable
    matrices: list[Tensor]
    axis: int
    solved: RidgePath
    target_shape: Shape

    def errors(self, held_out: Pairs) -> np.ndarray:
        return self.solved.errors(self.form.sums(held_out, self.matrices, self.axis))

    def map(self, setting: Setting) -> LinearMap:
        matrices = list(self.matrices)
        matrices[self.axis] = torch.from_numpy(self.solved.coefficients(setting)[0])
        return SeparableMap(
            words="one matrix along each axis",
            ridge=self.solved.ridge(setting),
            shape=self.form.inner,
            target=View.of(self.target_shape, tuple(range(len(self.target_shape)))),
            factors=tuple(Factor(matrix=matrix) for matrix in matrices),
        )


def _lines(samples: Tensor, axis: int) -> np.ndarray:
    """(1, lines, length): every line along an axis of the samples, in float64."""
    values, length = samples.numpy(), samples.shape[axis + 1]
    if math.prod(samples.shape[axis + 2 :]) < settings.SHORT_STRIDE:
        return np.moveaxis(values, axis + 1, -1).astype(float, order="C").reshape(1, -1, length)
    # Stored column by column, so that the copy keeps the runs of neighbouring numbers.
    return np.moveaxis(values, axis + 1, 0).astype(float, order="C").reshape(length, -1).T[None]


def _resizing(inputs: int, outputs: int) -> Tensor:
    """The identity, or what comes nearest to it between two lengths."""
    identity = torch.eye(inputs, dtype=torch.float64)[None]
    return torch.nn.functional.adaptive_avg_pool1d(identity, outputs)[0]
