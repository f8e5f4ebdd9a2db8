"""Ridge regression from sums of products. Leading axes hold regressions that share one ridge."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from linbench.baseline.pairs import chunks
from linbench.baseline.samples import EPS64

_RIDGES = 10 ** np.arange(6.0, -14.0, -0.25)  # over the mean eigenvalue; the larger wins a tie


class Sums(NamedTuple):
    """Means over rows x and y of xᴴx, xᴴy and ‖y‖²."""

    xx: np.ndarray
    xy: np.ndarray
    yy: float

    def beyond(self, prior: np.ndarray) -> "Sums":
        """The sums for the targets y − x·prior."""
        explained = self.xx @ prior
        yy = self.yy - float(np.vdot(prior, 2 * self.xy - explained))
        return Sums(self.xx, self.xy - explained, yy)


class Vote(NamedTuple):
    """The say that generalised cross-validation gets beside the validation error."""

    share: float
    samples: int  # of training, taken to be independent
    total: float  # their mean ‖y‖²


class Rows:
    """The input rows of one split, each with a weight."""

    def __init__(self, rows: Tensor, weights: Tensor | None = None) -> None:
        self.rows = rows.numpy()
        self._roots = None
        if weights is not None:
            self._roots = (
                (weights.double() / weights.double().mean().clamp(min=1e-300)).sqrt().numpy()
            )

    @cached_property
    def gram(self) -> np.ndarray:
        slices = chunks(len(self.rows), min(self.rows.shape[1], 2048))
        parts = (self._weighted(self.rows, part) for part in slices)
        return sum(x.T @ x for x in parts) / len(self.rows)  # type: ignore[return-value]

    def sums(self, targets: Tensor, first: Sums | None = None) -> Sums:
        """`first` holds the sums of the first few features with the same targets."""
        known = np.empty((0, targets.shape[1])) if first is None else first.xy
        rows = self.rows[:, len(known) :]
        xy, yy = np.zeros((rows.shape[1], targets.shape[1])), 0.0
        for part in chunks(len(rows), min(max(rows.shape[1], targets.shape[1]), 2048)):
            y = self._weighted(targets.numpy(), part)
            xy += self._weighted(rows, part).T @ y
            yy += float(np.vdot(y, y))
        return Sums(self.gram, np.vstack([known, xy / len(rows)]), yy / len(rows))

    def _weighted(self, rows: np.ndarray, part: slice) -> np.ndarray:
        if self._roots is None:
            return rows[part].astype(np.float64, copy=False)
        return rows[part] * self._roots[part, None]


class Regression:
    """Decomposes the inputs' products once. After that, each ridge costs little.

    The ridge acts on the features after each is multiplied by its `scale`.
    """

    def __init__(self, gram: np.ndarray, scale: np.ndarray | float = 1.0) -> None:
        scale = np.broadcast_to(scale, gram.shape[-1:])
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        real = values > 16 * np.sqrt(len(scale)) * EPS64 * values.max()
        self.values = np.where(real, values, 0)
        self.vectors = vectors * scale[:, None] * real[..., None, :]
        self._held_out: tuple[np.ndarray, np.ndarray] | None = None

    def scores(self, cross: np.ndarray) -> np.ndarray:
        """The products with the targets, along the eigenvectors."""
        return _adjoint(self.vectors) @ cross

    def inverse(self, ridge: float) -> np.ndarray:
        return (self.values > 0) / np.maximum(self.values + ridge, 1e-300)

    def coefficients(self, scores: np.ndarray, ridge: float) -> np.ndarray:
        """(features, outputs)."""
        return self.vectors @ (scores * self.inverse(ridge)[..., None])

    def rotated(self, val: Sums) -> Sums:
        """Another split's sums, along the eigenvectors."""
        if self._held_out is None or self._held_out[0] is not val.xx:
            self._held_out = val.xx, _adjoint(self.vectors) @ val.xx @ self.vectors
        return Sums(self._held_out[1], self.scores(val.xy), val.yy)

    def fit(self, train: Sums, val: list[Sums], ridge: float | None) -> tuple[np.ndarray, float]:
        """The coefficients and the ridge. A missing ridge is tuned on the one entry of `val`."""
        scores = self.scores(train.xy)
        if ridge is None:
            ridge, _ = self.tune(scores, self.rotated(*val))
        return self.coefficients(scores, ridge), ridge

    def tune(self, scores: np.ndarray, val: Sums, vote: Vote | None = None) -> tuple[float, float]:
        """The ridge of least error on the rotated `val`, and that error."""
        ridges = _RIDGES[:: 1 if self.values.size < 2**14 else 3] * (self.values.mean() or 1.0)
        inverse = (self.values[..., None] > 0) / (self.values[..., None] + ridges)
        linear = np.einsum("...ij,...ij->...i", scores.conj(), val.xy).real
        square = (val.xx * (scores @ _adjoint(scores)).conj()).real
        changes = inverse * (square @ inverse - 2 * linear[..., None])
        errors = votes = val.yy + changes.reshape(-1, len(ridges)).sum(axis=0)
        if vote and vote.share:
            estimate = self._cross_validated(scores, vote.total, ridges, vote.samples)
            votes = (1 - vote.share) * errors + vote.share * estimate
        # The sums cannot tell errors this small apart, and the least ridge is then the most exact.
        best = -1 if errors[-1] < 1e-12 * val.yy else int(np.argmin(votes))
        return float(ridges[best]), float(errors[best])

    def _cross_validated(
        self, scores: np.ndarray, total: float, ridges: np.ndarray, samples: int
    ) -> np.ndarray:
        energy = (scores**2).sum(axis=1) * self.inverse(0)
        lost = ridges / (self.values[:, None] + ridges)
        residual = energy @ lost**2 + max(total - energy.sum(), 1e-12 * total)
        spare = 1 - (1 + (1 - lost).sum(axis=0)) / samples
        return residual / np.maximum(spare, 1e-9) ** 2


def standardising(variances: np.ndarray) -> np.ndarray:
    """The scale that gives each feature unit variance; 0 for one that does not vary."""
    varies = variances > 1e-28 * variances.max()
    return varies / np.sqrt(np.where(varies, variances, 1))


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return (matrix.conj() if np.iscomplexobj(matrix) else matrix).swapaxes(-1, -2)
