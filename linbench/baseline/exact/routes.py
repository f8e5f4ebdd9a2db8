"""Two ways to apply (G + ridge)⁻¹, each working on the rows X and Y of a `Problem`.

Both are written with the smoother S = X (G + ridge)⁺ Xᵀ, which sends targets to their full-rank
fitted values. The paper's matrix C L⁺ᵀ has the same left singular pairs as Yᵀ S^½. A `mix` is a
matrix whose columns combine the outputs; None leaves them as they are.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve, cholesky, lapack, solve_triangular

from linbench.baseline import settings
from linbench.baseline.core import linalg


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

    def __init__(self, rows: np.ndarray, targets: np.ndarray, rounding: np.ndarray) -> None:
        self.rows, self.targets, self.right = rows, targets, None
        pairs = linalg.gram_eigenpairs(rows, len(rows)) if len(rows) <= rows.shape[1] else None
        large = len(rows) > settings.LARGE
        if pairs is not None and (large or pairs[0].min(initial=np.inf) > rounding.max()):
            values, left = pairs
            real = values > rounding.mean()
        else:
            left, values, right = linalg.singular_triplets(rows)
            real = values > np.einsum("j,ji,ji->i", rounding, right, right)
            self.right = right[:, real]
        self.left, self.values = left[:, real], values[real]
        # Keeping the scores saves time, but `memory_needed` has no room for those of wide targets.
        self._kept = self.left.T @ targets if targets.shape[1] <= 3 * len(rows) else None

    def directions(self, ridge: float, count: int, total: float) -> tuple[np.ndarray, np.ndarray]:
        whitening = np.sqrt(self.values / (self.values + ridge))[:, None]
        if self._kept is None:
            return linalg.leading_directions((whitening * self.left.T) @ self.targets, count)
        return linalg.leading_directions(whitening * self._kept, count)

    def regress(self, mix: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """The ridge coefficients, a row for each column of `mix`, and what each row gains."""
        scores, kept = self._scores(mix), self.values / (self.values + ridge)
        gains, weights = (kept * (2 - kept)) @ scores**2, scores.T / (self.values + ridge)
        if self.right is None:
            return (weights @ self.left.T) @ self.rows, gains
        return (weights * np.sqrt(self.values)) @ self.right.T, gains

    def smoothing(self, mix: np.ndarray | None) -> Callable[[float], Smoothing]:
        scores, outside = self._scores(mix), 0.0
        if unused := len(self.rows) - len(self.values):
            outside = ((_mixed(self.targets, mix) - self.left @ scores) ** 2).sum(axis=0)
        energy = scores**2

        def at(ridge: float) -> Smoothing:
            kept, lost = self.values / (self.values + ridge), ridge / (self.values + ridge)
            residual, explained, fitted = np.stack([lost**2, kept, kept**2]) @ energy
            return Smoothing(residual + outside, explained, fitted, unused + lost.sum())

        return at

    def unfitted(self) -> float:
        """The summed error that the whole map leaves without a ridge."""
        return float(self.smoothing(None)(0.0).residual.sum())

    def candidates(self) -> np.ndarray:
        """Powers of ten among which the best ridge is looked for."""
        if not len(self.values):
            return np.array([0.0, 1.0])
        return np.arange(np.log10(self.values[-1]) - 8, np.log10(self.values[0]) + 4, 0.25)

    def moves_to(self, ridge: float) -> bool:
        return False

    def _scores(self, mix: np.ndarray | None) -> np.ndarray:
        """The mixed targets, in the basis of X's left singular vectors."""
        if self._kept is None:
            return self.left.T @ _mixed(self.targets, mix)
        return _mixed(self._kept, mix)


class Factored:
    """Factors XXᵀ + ridge, which is several times cheaper than decomposing it: for large X.

    Raises `LinAlgError` where that matrix is too near singular; `Spectral` then takes over. The
    search for a ridge goes down to 10 ** `lowest` of the mean eigenvalue.
    """

    def __init__(
        self, rows: np.ndarray, targets: np.ndarray, rounding: np.ndarray, lowest: int = -15
    ) -> None:
        self.rows, self.targets, self.rounding = rows, targets, rounding.mean()
        self.gram, self._lowest = linalg.row_products(rows), lowest
        self._mean = np.trace(self.gram) / len(rows) or 1.0  # of the eigenvalues
        self._centre = self._mean  # the ridge near which `smoothing` is accurate
        self._ridge: float | None = None
        self._factor = np.empty_like(self.gram, order="F")
        self._found: np.ndarray | None = None  # directions at another ridge, a good start

    def directions(self, ridge: float, count: int, total: float) -> tuple[np.ndarray, np.ndarray]:
        targets, count = self.targets, min(count, *self.targets.shape)
        self._factored(ridge)
        if not linalg.worth_iterating(min(targets.shape), count):
            wide = targets.shape[1] > len(targets)
            return self._from_rows(ridge, count) if wide else self._from_outputs(ridge, count)

        def apply(block: np.ndarray) -> np.ndarray:
            block = targets @ block
            return targets.T @ (block - ridge * self._solve(block, ridge) if ridge else block)

        values, self._found = linalg.iterate(apply, targets.shape[1], count, total, self._found)
        return values, self._found

    def regress(self, mix: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        weights = self._solve(codes := self.targets @ mix, ridge)
        return weights.T @ self.rows, (codes**2 - (ridge * weights) ** 2).sum(axis=0)

    def smoothing(self, mix: np.ndarray | None) -> Callable[[float], Smoothing]:
        """By quadrature, which needs one factor for all the ridges near the centre."""
        columns = _mixed(self.targets, mix)
        measure = lru_cache(1)(lambda centre: self._measure(columns))

        def at(ridge: float) -> Smoothing:
            (nodes, weights), (probed, shares) = measure(self._centre), self._probed
            lost = ridge * nodes / self._stretch(ridge, nodes)
            residual, explained, fitted = (
                (weights * each).sum(axis=1) for each in (lost**2, 1 - lost, (1 - lost) ** 2)
            )
            slack = (
                shares * ridge * probed / self._stretch(ridge, probed)
            ).sum() / settings.TRACE_PROBES
            return Smoothing(residual, explained, fitted, slack)

        return at

    def unfitted(self) -> float:
        """Rows that can be factored are independent, and so fit any targets."""
        self._factored(0.0)
        return 0.0

    def candidates(self) -> np.ndarray:
        powers = np.log10(self._mean) + np.arange(self._lowest, 3.1, 0.25)
        return powers[self._distance(10**powers) <= settings.RIDGE_STRIDE]

    def moves_to(self, ridge: float) -> bool:
        """Whether `smoothing` was only rough at that ridge. It then becomes accurate there."""
        if far := bool(self._distance(ridge) > settings.RIDGE_NEAR):
            self._centre = ridge
            del self._probed
        return far

    def _from_outputs(self, ridge: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The eigenpairs of YᵀSY, where S = I − ridge (XXᵀ + ridge)⁻¹."""
        targets = self.targets
        lost = solve_triangular(self._factored(ridge), targets, lower=True, check_finite=False)
        return linalg.eigenpairs(targets.T @ targets - ridge * (lost.T @ lost), count)

    def _from_rows(self, ridge: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The same from RᵀYYᵀR, where S = RRᵀ. That is smaller if the rows are few."""
        smoother = lapack.dpotri(self._factored(ridge), lower=True)[0]
        smoother *= -ridge
        smoother[np.diag_indices(len(smoother))] += 1
        root = cholesky(smoother, lower=True, overwrite_a=True, check_finite=False)
        whitened = blas.dtrmm(1.0, root, self.targets.T, side=True, lower=True).T
        del smoother, root
        values, vectors = linalg.eigenpairs(whitened @ whitened.T, count)
        return values, whitened.T @ (vectors / np.sqrt(values))

    @cached_property
    def _probed(self) -> tuple[np.ndarray, np.ndarray]:
        """The measure of random signs, which estimates a trace."""
        signs = np.random.default_rng(0).choice(
            [-1.0, 1.0], (len(self.rows), settings.TRACE_PROBES)
        )
        return self._measure(signs)

    def _measure(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How each column spreads over the eigenvalues of (XXᵀ + centre)⁻¹."""
        nodes, weights = linalg.quadrature(lambda block: self._solve(block, self._centre), columns)
        return nodes.clip(0, 1 / self._centre), weights

    def _stretch(self, ridge: Any, nodes: np.ndarray) -> np.ndarray:
        """(λ + ridge) / (λ + centre), for the eigenvalues λ of XXᵀ that the nodes stand for."""
        return 1 + (ridge - self._centre) * nodes

    def _distance(self, ridge: Any) -> np.ndarray:
        """In powers of ten: the most that a ridge stretches any eigenvalue."""
        return abs(np.log10(self._stretch(ridge, self._probed[0].max()).clip(1e-300)))

    def _solve(self, block: np.ndarray, ridge: float) -> np.ndarray:
        return cho_solve((self._factored(ridge), True), block, check_finite=False)

    def _factored(self, ridge: float) -> np.ndarray:
        if ridge != self._ridge:
            self._ridge = None
            self._factor[:] = self.gram
            self._factor[np.diag_indices(len(self.gram))] += ridge
            cho_factor(self._factor, lower=True, overwrite_a=True, check_finite=False)
            least = 1e-12 * np.trace(self.gram) + self.rounding
            if ridge < least and lapack.dpocon(self._factor, 1.0, uplo="L")[0] < least:
                raise np.linalg.LinAlgError("singular to working precision")
            self._ridge = ridge
        return self._factor


def _mixed(columns: np.ndarray, mix: np.ndarray | None) -> np.ndarray:
    return columns if mix is None else columns @ mix


Route = Spectral | Factored
