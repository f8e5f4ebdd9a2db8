"""The leading directions of some predictions. Projecting on them is the best cut to a rank."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core import linalg
from linbench.baseline.core.chunks import chunks, mean_squares
from linbench.baseline.core.readings import layouts
from linbench.baseline.core.transforms import cosine_rows, smooth_axes
from linbench.baseline.forms.base import Context
from linbench.baseline.maps.basis import Basis


class Directions:
    """From few samples they are noisy, so their covariance can be shrunk towards a smooth one.

    Args:
        predictions: (samples, outputs), less the targets' mean.
        weights: (outputs,): how much the loss counts each.
    """

    def __init__(self, predictions: Tensor, weights: Tensor, context: Context) -> None:
        self._context, self._scale = context, weights.sqrt()
        self._rows = predictions
        if not (weights == 1).all():
            self._rows = predictions * self._scale.to(predictions)
        self._shape, self._axes = smooth_axes(self._rows, layouts(context.shapes.targets))
        most = settings.MIXED_MODES_FOR_CURVE
        if len(weights) > most:  # the curve is then an estimate in any case
            most //= 2
        if context.has_bottleneck and context.rank <= settings.MIXED_MODES:
            most = settings.MIXED_MODES
        self._mixed = min(len(weights), most, math.isqrt(context.max_elements))

    @property
    def usual_shrinkage(self) -> float:
        """One that suits the number of samples, where none is tuned."""
        return 0.5 * self._mixed / (self._mixed + len(self._rows))

    def shrunk(self, shrinkage: float) -> Basis:
        """Of the covariance moved by that share towards its diagonal in the cosine modes."""
        size = len(self._scale)
        count = min(2 * self._context.rank, size - 1)
        if shrinkage == 0 and self._mixed < size and count * size <= self._context.max_elements:
            # Without shrinking, the directions need not keep to the strongest modes.
            vectors = linalg.leading_directions(self._rows.double().numpy(), count, faint=False)[1]
            return self._basis((), torch.arange(size), vectors)
        diagonal = np.diag(self._covariance.diagonal())
        vectors = np.linalg.eigh((1 - shrinkage) * self._covariance + shrinkage * diagonal)[1]
        return self._basis(self._axes, self._order, vectors[:, ::-1])

    def _modes(self, rows: Tensor) -> Tensor:
        return cosine_rows(rows, self._shape, self._axes)

    @cached_property
    def _order(self) -> Tensor:
        return mean_squares(self._rows, self._modes).argsort(descending=True, stable=True)

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of the strongest modes."""
        covariance = np.zeros((self._mixed, self._mixed))
        for part in chunks(len(self._rows), self._mixed):
            modes = self._modes(self._rows[part])[:, self._order[: self._mixed]].double().numpy()
            covariance += modes.T @ modes
        return covariance

    def _basis(self, axes: tuple[int, ...], order: Tensor, vectors: np.ndarray) -> Basis:
        mixing = torch.from_numpy(vectors.copy())
        return Basis(shape=self._shape, axes=axes, scale=self._scale, order=order, mixing=mixing)
