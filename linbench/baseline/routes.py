"""Two ways to apply (G + ridge)⁻¹, each working on the rows X of a `Problem`.

Both are written with the smoother S = X (G + ridge)⁺ Xᵀ, which sends targets to their full-rank
fitted values. The paper's matrix C L⁺ᵀ has the same left singular pairs as Yᵀ S^½.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from linbench.baseline import linalg


class Smoothing(NamedTuple):
    """What a ridge does to each column z of some targets."""

    residual: np.ndarray  # ‖z − Sz‖²
    explained: np.ndarray  # zᵀSz
    fitted: np.ndarray  # ‖Sz‖²
    slack: float  # trace(I − S)


class Spectral:
    """Decomposes X once; after that every ridge is cheap. Exact for rank-deficient X.

    Directions whose variance is within `rounding`, a variance per feature, are not inverted.
    """

    def __init__(self, rows: np.ndarray, rounding: np.ndarray) -> None:
        self.rows, self.right = rows, None
        pairs = linalg.gram_eigenpairs(rows, len(rows)) if len(rows) <= rows.shape[1] else None
        large = len(rows) > linalg.LARGE
        if pairs is not None and (large or pairs[0].min(initial=np.inf) > rounding.max()):
            values, left = pairs
            real = values > rounding.mean()
        else:
            left, values, right = linalg.singular_triplets(rows)
            real = values > np.einsum("j,ji,ji->i", rounding, right, right)
            self.right = right[:, real]
        self.left, self.values = left[:, real], values[real]

    def directions(
        self, targets: np.ndarray, ridge: float, count: int, total: float
    ) -> tuple[np.ndarray, np.ndarray]:
        whitening = self.left * np.sqrt(self.values / (self.values + ridge))
        return linalg.leading_directions(whitening.T @ targets, count)

    def regress(self, targets: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """The ridge coefficients (one row per column of `targets`) and the fitted values."""
        scores = (targets.T @ self.left) / (self.values + ridge)
        fitted = self.left @ (scores * self.values).T
        if self.right is None:
            return (scores @ self.left.T) @ self.rows, fitted
        return (scores * np.sqrt(self.values)) @ self.right.T, fitted

    def smoothing(self, targets: np.ndarray) -> Callable[[float], Smoothing]:
        scores = self.left.T @ targets
        outside = ((targets - self.left @ scores) ** 2).sum(axis=0)
        energy, unused = scores**2, len(self.rows) - len(self.values)

        def at(ridge: float) -> Smoothing:
            kept, lost = self.values / (self.values + ridge), ridge / (self.values + ridge)
            residual, explained, fitted = np.stack([lost**2, kept, kept**2]) @ energy
            return Smoothing(residual + outside, explained, fitted, unused + lost.sum())

        return at

    def candidates(self) -> np.ndarray:
        """Powers of ten between which the best ridge is looked for."""
        if not len(self.values):
            return np.array([0.0, 1.0])
        return np.arange(np.log10(self.values[-1]) - 8, np.log10(self.values[0]) + 4, 0.25)


class Iterative:
    """Factors XXᵀ + ridge and iterates for the leading directions: for large X and a low rank.

    Raises `LinAlgError` where that matrix is too near singular; `Spectral` then takes over.
    """

    def __init__(self, rows: np.ndarray, rounding: np.ndarray) -> None:
        self.rows, self.gram, self.rounding = rows, rows @ rows.T, rounding.mean()
        self._ridge: float | None = None
        self._factor = np.empty_like(self.gram, order="F")

    def _solve(self, block: np.ndarray, ridge: float) -> np.ndarray:
        if ridge != self._ridge:
            self._ridge = None
            self._factor[:] = self.gram.T
            self._factor[np.diag_indices(len(self.gram))] += ridge
            cho_factor(self._factor, lower=True, overwrite_a=True, check_finite=False)
            least = 1e-12 * np.trace(self.gram) + self.rounding
            if ridge < least and lapack.dpocon(self._factor, 1.0, uplo="L")[0] < least:
                raise np.linalg.LinAlgError("singular to working precision")
            self._ridge = ridge
        return cho_solve((self._factor, True), block, check_finite=False)

    def directions(
        self, targets: np.ndarray, ridge: float, count: int, total: float
    ) -> tuple[np.ndarray, np.ndarray]:
        self._solve(targets[:, :1], ridge)

        def apply(block: np.ndarray) -> np.ndarray:
            block = targets @ block
            return targets.T @ (block - ridge * self._solve(block, ridge) if ridge else block)

        return linalg.iterate(apply, targets.shape[1], min(count, targets.shape[1]), total)

    def regress(self, targets: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        weights = self._solve(targets, ridge)
        return weights.T @ self.rows, targets - ridge * weights

    def smoothing(self, targets: np.ndarray) -> Callable[[float], Smoothing]:
        # The trace is estimated from random signs, the same for every ridge.
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(targets), 32))

        def at(ridge: float) -> Smoothing:
            lost = ridge * self._solve(np.hstack([targets, probes]), ridge)
            residual, slack = np.hsplit(lost, [targets.shape[1]])
            fitted = targets - residual
            sums = (
                (a * b).sum(axis=0) for a, b in [(residual,) * 2, (targets, fitted), (fitted,) * 2]
            )
            return Smoothing(*sums, np.vdot(probes, slack) / probes.shape[1])  # type: ignore[call-arg]

        return at

    def candidates(self) -> np.ndarray:
        """Only the two ends, since each trial costs a factorisation."""
        return np.log10(np.trace(self.gram) / len(self.gram) or 1.0) + np.array([-7.0, 3.0])


Route = Spectral | Iterative
