"""A known operator F and noise N, with a prior of full rank: A = Σ Fᵀ (F Σ Fᵀ + N)⁻¹.

With fewer signals than cells, their sample covariance S is singular, and the paper's map can only
return mixtures of them. Here Σ = (1 − s) S + s D, where D is the diagonal of S in the cosine modes:
the covariance of a stationary field. For a forward task, A is F itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import mean_squares
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.readings import layouts
from linbench.baseline.core.ridge import Setting
from linbench.baseline.core.shapes import long_axes
from linbench.baseline.core.transforms import cosine_rows, smooth_axes
from linbench.baseline.forms.base import Context, Form, OneMap, Path
from linbench.baseline.maps.linear import ColumnsMap


@dataclass(frozen=True)
class KnownOperator(Form):
    """`shrinkage` is s. If `local`, D is rescaled to each cell's own variance, as under a mask."""

    shrinkage: float
    local: bool = False

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        widest = max(context.shapes.input_size, context.shapes.target_size)
        if context.physics is not None and widest**2 <= context.max_elements:
            yield cls(settings.SHRINKAGES[len(settings.SHRINKAGES) // 2])

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        if context.physics is not None and context.physics.task != "forward":
            place = settings.SHRINKAGES.index(self.shrinkage)
            yield replace(self, local=not self.local)
            for shrinkage in settings.SHRINKAGES[max(place - 1, 1) : place + 2]:
                yield replace(self, shrinkage=shrinkage)

    def path(self, train: Pairs, context: Context) -> Path:
        physics, shapes = context.physics, context.shapes
        assert physics is not None
        signal_shape = shapes.inputs if physics.task == "forward" else shapes.targets
        operator = torch.from_numpy(physics.matrix(signal_shape))
        if physics.task == "forward":
            return _one_map(operator.T, "the known operator itself")
        sample, stationary = train.cached(
            (KnownOperator, self.local), partial(_covariances, train, local=self.local)
        )
        cross = ((1 - self.shrinkage) * sample + self.shrinkage * stationary) @ operator.T
        gram = operator @ cross
        noise = torch.from_numpy(physics.noise(shapes.inputs) ** 2)
        gram.diagonal().add_(noise + settings.EXACT * gram.diagonal().max() + 1e-300)
        coefficients = torch.linalg.solve(gram, cross.T)
        return _one_map(coefficients, "known operator, with a smoothed prior")


def _one_map(coefficients: Tensor, words: str) -> Path:
    everything = torch.arange(len(coefficients))
    return OneMap(ColumnsMap(words=words, ridge=0.0, chosen=everything, coefficients=coefficients))


def _covariances(train: Pairs, *, local: bool) -> tuple[Tensor, Tensor]:
    """S and D, of the targets."""
    signals, shapes = train.targets.double(), layouts(train.shapes.targets)
    # Blank cells hide that an axis is smooth, so a local prior takes every axis to be so.
    shape, axes = (shapes[-1], long_axes(shapes[-1])) if local else smooth_axes(signals, shapes)
    variances = mean_squares(signals, partial(cosine_rows, shape=shape, axes=axes))
    roots = cosine_rows(torch.diag(variances.sqrt()), shape, axes, inverse=True)
    if local:
        roots *= (mean_squares(signals) / roots.square().sum(dim=0).clamp(min=1e-300)).sqrt()
    return signals.T @ signals / len(signals), roots.T @ roots
