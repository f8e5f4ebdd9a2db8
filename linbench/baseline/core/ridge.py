"""Ridge regression under a prior, at every ridge and rank for the price of one decomposition.

With features z = x·T, where T is the root of the prior covariance and B₀ the prior mean,

    B(λ) = B₀ + T (zᴴz + λ)⁻¹ zᴴ(y − x·B₀).

From zᴴz = V Λ Vᴴ this is B₀ + D · diag(1 / (Λ + λ)) · S, with the *directions* D = T V and the
*scores* S = Dᴴxᴴ(y − x·B₀). Only the diagonal depends on λ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from linbench.baseline import settings
from linbench.baseline.core import linalg
from linbench.baseline.core.sums import Rows, Sums, adjoint


@dataclass(frozen=True)
class Prior:
    """What is expected of the coefficients. T = basis · diag(weights / units).

    Attributes:
        mean: (features, outputs). A large ridge gives these coefficients. None is zero.
        basis: (features, k). The regression sees only x·basis. None keeps the features.
        units: What each of those k is divided by: its standard deviation within its "group",
            or that over "all" groups. None leaves them as they are.
        weights: (k,) or (groups, k). How large each one's coefficients are expected to be.
    """

    mean: np.ndarray | None = None
    basis: np.ndarray | None = None
    units: Literal["group", "all"] | None = "group"
    weights: np.ndarray | None = None


class Setting(NamedTuple):
    """A point on a path, as indices into its errors. (0, 0) is the least constrained."""

    rank: int
    ridge: int


class RidgePath:
    """The solutions of one regression, or of a group of them that share their ridge.

    Args:
        ranks: The ranks to which a single regression may be cut, from the highest down.
            By default it is not cut.
    """

    def __init__(self, train: Sums | Rows, prior: Prior, ranks: tuple[int, ...] = ()) -> None:
        self._prior, self._ranks = prior, ranks
        self._features = train.variances.shape[1]
        size = self._features if prior.basis is None else prior.basis.shape[1]
        weights = np.atleast_2d(np.ones(size) if prior.weights is None else prior.weights)
        weights = weights / (weights.max() or 1)
        self._size, self._kept = size, np.flatnonzero(weights.max(axis=0) >= settings.FAINT_WEIGHT)
        reduced = self._reduced(train)
        self._weights = weights[:, self._kept]
        self._scale = self._weights * _standardising(reduced.variances, prior.units)
        self._values, vectors, self._scores = reduced.decompose(self._scale)
        self._directions = np.multiply(vectors, self._scale[:, :, None], out=vectors)
        self._count, self._total = train.count, reduced.yy
        # In units of one row's variance, a good ridge hardly changes with the number of rows.
        variance = self._values.sum() / max(self._scale.size * self._count, 1)
        self._ridges = settings.RIDGES * (variance or 1.0)

    def errors(self, held_out: Sums | Rows) -> np.ndarray:
        """(ranks, ridges): the squared error of an average row."""
        if self._prior.mean is not None:
            held_out = held_out.minus(self._prior.mean)
        held = held_out.along(self._expanded(self._directions)).sums()
        if not self._ranks:
            changes = self._changes(held.xx, self._scores, held.xy)[None]
        else:
            changes = self._changes_by_rank(held)
        # Sums cannot tell errors this small apart, and the least ridge is then the most exact.
        return np.maximum(held.yy + changes, settings.EXACT * held.yy) / held.count

    def ridge(self, setting: Setting) -> float:
        """What is added to the diagonal of the features' mean second moment."""
        return float(self._ridges[setting.ridge] / self._count)

    def coefficients(self, setting: Setting) -> np.ndarray:
        """(groups, features, outputs)."""
        coefficients = self._expanded(self._solved(setting))
        return coefficients if self._prior.mean is None else coefficients + self._prior.mean

    def factors(self, setting: Setting, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """(features, r) and (r, outputs), r ≤ `rank`: a single regression without a prior mean."""
        inverse, scores = self._inverse[:, None, :, setting.ridge], self._scores[0]
        if len(scores) <= min(rank, scores.shape[1]):
            return self._expanded(self._directions * inverse)[0], scores
        outputs = self._leading_outputs(setting.ridge, rank)
        left = self._directions @ (inverse.swapaxes(1, 2) * (scores @ outputs))
        return self._expanded(left)[0], outputs.T

    def importance(self, setting: Setting) -> np.ndarray:
        """(groups, k): the size of each feature's coefficients, in the prior's units."""
        sizes = np.linalg.norm(self._solved(setting), axis=2) * self._weights
        importance = np.zeros((len(sizes), self._size))
        importance[:, self._kept] = sizes / np.where(self._scale > 0, self._scale, np.inf)
        return importance

    @cached_property
    def cross_validated(self) -> Setting:
        """The ridge that generalised cross-validation picks, from the training rows alone."""
        energy = np.einsum("gij,gij->gi", self._scores.conj(), self._scores).real
        energy *= self._inverse[..., 0]
        kept = self._values[..., None] * self._inverse
        unexplained = max(self._total - energy.sum(), settings.EXACT * self._total)
        residual = unexplained + (energy[..., None] * (1 - kept) ** 2).sum(axis=(0, 1))
        spare = 1 - (1 + kept.sum(axis=1).mean(axis=0)) / self._count
        errors = np.where(spare > 0, residual / np.maximum(spare, 1e-9) ** 2, np.inf)
        return Setting(0, int(np.argmin(errors)))

    def _reduced(self, rows: Sums | Rows) -> Sums | Rows:
        """Less the prior mean, and on those features of the prior's basis that have weight."""
        if self._prior.mean is not None:
            rows = rows.minus(self._prior.mean)
        if self._prior.basis is not None:
            return rows.along(self._prior.basis[:, self._kept])
        return rows if len(self._kept) == self._size else rows.select(self._kept)

    def _expanded(self, reduced: np.ndarray) -> np.ndarray:
        """Coefficients of the reduced features, as those of the features."""
        if self._prior.basis is not None:
            return self._prior.basis[:, self._kept] @ reduced
        if len(self._kept) == self._size:
            return reduced
        whole = np.zeros((len(reduced), self._features, reduced.shape[2]), reduced.dtype)
        whole[:, self._kept] = reduced
        return whole

    def _solved(self, setting: Setting) -> np.ndarray:
        """(groups, reduced features, outputs)."""
        shrunk = self._inverse[..., setting.ridge, None] * self._scores
        if not self._ranks or self._ranks[setting.rank] >= min(shrunk.shape[1:]):
            return self._directions @ shrunk
        outputs = self._leading_outputs(setting.ridge, self._ranks[setting.rank])
        return self._directions @ (shrunk @ outputs) @ outputs.T

    @cached_property
    def _inverse(self) -> np.ndarray:
        """(groups, directions, ridges): 1 / (Λ + λ), and 0 for an empty direction."""
        values = self._values[..., None]
        return (values > 0) / np.where(values > 0, values + self._ridges, 1)

    def _changes(self, xx: np.ndarray, scores: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """(ridges,): ‖y − xDdS‖² − ‖y‖² = dᵀ(xx ∘ SSᴴ)d − 2 dᵀ(S·xy), with d = 1 / (Λ + λ)."""
        linear = np.einsum("gij,gij->gi", scores.conj(), xy).real
        square = (xx * (scores @ adjoint(scores)).conj()).real
        return (self._inverse * (square @ self._inverse - 2 * linear[..., None])).sum(axis=(0, 1))

    def _changes_by_rank(self, held: Sums) -> np.ndarray:
        """The output directions are orthogonal, so their changes add up.

        They are found once, at the cross-validated ridge, since they hardly depend on it.
        """
        whole = min(self._scores.shape[1:])
        cuts = [rank for rank in self._ranks if rank < whole]
        changes = []
        if cuts:
            outputs = self._leading_outputs(self.cross_validated.ridge, cuts[0])
            scores, xy = self._scores @ outputs, held.xy @ outputs
            for low, high in zip([0, *cuts[:0:-1]], cuts[::-1], strict=True):
                changes.append(self._changes(held.xx, scores[..., low:high], xy[..., low:high]))
            changes = list(np.cumsum(changes, axis=0)[::-1])
        if uncut := len(self._ranks) - len(cuts):
            changes = [self._changes(held.xx, self._scores, held.xy)] * uncut + changes
        return np.stack(changes)

    def _leading_outputs(self, ridge: int, rank: int) -> np.ndarray:
        """(outputs, rank or fewer): the leading left singular vectors of the paper's C L⁺ᵀ."""
        whitened = self._scores[0] * np.sqrt(self._inverse[0, :, ridge, None])
        if not whitened.any():
            return np.zeros((whitened.shape[1], 0))
        return np.ascontiguousarray(linalg.leading_directions(whitened, rank, faint=False)[1])


def _standardising(variances: np.ndarray, units: str | None) -> np.ndarray:
    """The scale that gives each feature unit variance; 0 for one that does not vary."""
    if units is None:
        return np.ones_like(variances)
    if units == "all":
        variances = np.broadcast_to(variances.mean(axis=0), variances.shape)
    varies = variances > 1e-28 * variances.max(initial=0)
    return varies / np.sqrt(np.where(varies, variances, 1))
