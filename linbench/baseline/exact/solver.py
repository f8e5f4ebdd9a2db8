"""The closed form: A = (C L⁺ᵀ)ᵣ L⁺ and b = mean(target) − A·mean(input), where G = LLᵀ."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch

from linbench.baseline import settings
from linbench.baseline.core import linalg
from linbench.baseline.core.chunks import chunks
from linbench.baseline.core.samples import EPS32, Samples, as_samples, check_finite, check_rank
from linbench.baseline.exact.gcv import choose_ridge
from linbench.baseline.exact.problem import Problem
from linbench.baseline.exact.routes import Factored, Route, Spectral
from linbench.baseline.exact.scatter import Scatter
from linbench.baseline.maps.model import LinearBaseline
from linbench.errors import LinbenchError
from linbench.memory import Budget

Ridge = float | Literal["auto"]


def check_ridge(ridge: Any) -> None:
    if not (ridge == "auto" or (isinstance(ridge, Real) and 0 <= float(ridge) < math.inf)):
        raise LinbenchError(f"The ridge is {ridge!r}. Pass a number, 0 or more, or 'auto'.")


def memory_needed(samples: int, p: int, q: int, rank: int | None, *, autoencode: bool) -> float:
    """The peak of a solve, in float64 values. `p` and `q` are the input and output sizes."""
    rows = min(samples, p)
    kept = min(rows, q) if rank is None else rank
    data = rows * p * (1 if rows < p else 3) + (0 if autoencode else rows * q)
    if linalg.worth_iterating(rows, kept):
        return data + 2 * rows**2 + 2 * kept * (p + 6 * q)
    return data + 4 * rows**2 + (0 if autoencode else rows * q) + 1.5 * kept * (p + q)


def problem_of(x: Samples, y: Samples, rank: int | None, scatter: Scatter) -> Problem:
    """Check the rank and the memory before any work, then reduce the samples."""
    (n, p), q = x.rows.shape, y.rows.shape[1]
    if rank is not None:
        check_rank(rank, min(p, q))
    scatter.budget.require(
        memory_needed(n, p, q, rank, autoencode=y.rows is x.rows),
        f"Fitting {n:,} samples of {p:,} features at rank {rank or 'full'}",
    )
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            scatter.add(x, y)
            return scatter.problem()
    except LinbenchError:
        check_finite(x, y)  # the sums reveal a NaN for free; only then is it looked for
        raise


class Solver:
    """Solves one problem at any rank and ridge, decomposing the inputs once."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        *,
        affine: bool = True,
        weights: Any = None,
        input_units: np.ndarray | float = 1.0,
    ) -> None:
        """`input_units` is what the problem's inputs have been divided by."""
        self.input_units = input_units
        self.problem, self.budget, self.affine = problem, budget, affine
        self.weights = None if weights is None else output_weights(weights, problem.output_shape)
        self.inputs = problem.inputs[1:] if affine else problem.inputs
        self.targets = problem.targets[1:] if affine else problem.targets
        self.unexplained = problem.unexplained
        self.autoencode = problem.targets is problem.inputs and weights is None
        self._scale = np.ones(self.targets.shape[1])
        if self.weights is not None:
            self._scale = scale = np.sqrt(self.weights)
            self.targets = self.targets * scale
            square = self.unexplained.ndim == 2
            self.unexplained = self.unexplained * (np.outer(scale, scale) if square else scale**2)
        diagonal = self.unexplained.diagonal() if self.unexplained.ndim == 2 else self.unexplained
        self._leftover = float(diagonal.clip(0).sum())
        self.max_rank = min(self.inputs.shape[1], self.targets.shape[1])
        self._route: Route | None = None

    def solve(self, rank: int | None, ridge: Ridge, *, keep: int | None = None) -> LinearBaseline:
        """The map of rank `keep` (default: `rank`), with an automatic ridge tuned for `rank`."""
        check_ridge(ridge)
        if rank is not None:
            check_rank(rank, self.max_rank)
        keep = keep or rank
        if not self.autoencode and self._route is None:
            self._take(self._route_for(keep, ridge), keep)
        else:
            self._require_memory(keep)
        try:
            return self._solve(rank or self.max_rank, ridge, keep)
        except np.linalg.LinAlgError:
            if not isinstance(self._route, Factored):
                raise
        self._route = None
        self._take(Spectral, None)
        return self._solve(rank or self.max_rank, ridge, keep)

    def floor(self, rank: int) -> float:
        """The least training MSE at that rank. Where nothing is cut, it needs no directions."""
        route, uncut = self._route, rank >= min(self.targets.shape)
        if uncut and route is not None and not self.problem.input_noise:
            with suppress(np.linalg.LinAlgError):
                return (route.unfitted() + self._leftover) / self.targets.shape[1]
        return self.solve(rank, 0.0).train_mse

    def _route_for(self, keep: int | None, ridge: Ridge) -> Callable[..., Route]:
        rows, p = self.inputs.shape
        if rows > p + 1:
            return Spectral
        if keep is not None and linalg.worth_iterating(rows, keep):
            return partial(Factored, lowest=-7)  # a lower ridge may need the far costlier route
        one_factor = (
            ridge not in ("auto", 0)
            and keep is not None
            and rows > max(8 * keep, settings.FEW_ROWS)
        )
        return Factored if one_factor or rows > settings.LARGE else Spectral

    def _require_memory(self, keep: int | None) -> None:
        (rows, p), q = self.inputs.shape, self.targets.shape[1]
        self.budget.require(
            memory_needed(rows, p, q, keep, autoencode=self.autoencode),
            f"Solving for {p:,} inputs and {q:,} outputs at rank {keep or 'full'}",
        )

    def _take(self, route: Callable[..., Route], keep: int | None) -> None:
        self._require_memory(keep)
        problem = self.problem
        size, spread = _size_and_spread(problem.inputs)
        # Storing a number rounds it; the arithmetic that made it may have added a few roundings.
        arithmetic = np.minimum(8 * min(problem.input_eps, EPS32) * size, 1e-3 * spread)
        rounding = np.maximum(problem.input_eps * size / 3, arithmetic)
        # The largest eigenvalue that a sample of such noise can show (Marchenko and Pastur).
        edge = 1 + math.sqrt(len(size) / problem.samples)
        self._route = route(self.inputs, self.targets, (edge * rounding) ** 2)

    def _solve(self, rank: int, ridge: Ridge, keep: int | None) -> LinearBaseline:
        route, targets, noise = self._route, self.targets, self.problem.input_noise
        tuned = ridge == "auto"
        if isinstance(ridge, str):
            # Shrinking a projection only adds error, on any data, so autoencoding needs no ridge.
            freedom = self.problem.distinct - self.affine
            ridge = 0.0 if route is None else choose_ridge(route, self.unexplained, freedom, rank)
        shift, count = ridge + noise, (keep or self.max_rank) + 1
        total = float(np.vdot(targets, targets)) + self._leftover

        # The decoder holds the leading left singular vectors Uᵣ of C L⁺ᵀ. Projecting onto them
        # truncates that matrix, so A = Uᵣ Uᵣᵀ C (G + ridge)⁺: the encoder regresses on Y Uᵣ.
        if route is None:
            values, basis = linalg.leading_directions(targets, count)
        else:
            values, basis = route.directions(shift, count, total)
        values = values[: self._count_above_rounding(values, basis)]
        keep = len(values) if keep is None else keep
        basis = basis[:, : min(len(values), keep)]
        if route is None:
            shrink = values / (values + shift)
            encoder, gains = (basis * shrink[:keep]).T, (values * shrink * (2 - shrink))[:keep]
            values = values * shrink
        else:
            encoder, gains = route.regress(basis, shift)
        curve = self._curve(encoder, basis, gains, total)

        missing = keep - len(encoder)
        if missing and route is None and tuned:
            basis = _completed(basis, missing)
            encoder = basis.T
        elif missing:
            encoder = np.pad(encoder, [(0, missing), (0, 0)])
            basis = np.pad(basis, [(0, 0), (0, missing)])
        if self.weights is not None:
            basis = basis / np.where(self._scale > 0, self._scale, np.inf)[:, None]
        arrays = {
            "encoder": encoder / self.input_units,
            "decoder": basis,
            "input_mean": self.problem.inputs[0] * self.input_units * self.affine,
            "target_mean": self.problem.targets[0] * self.affine,
            "output_weights": self._scale**2,
            "train_curve": np.pad(curve, (0, missing), mode="edge") / targets.shape[1],
            "spectrum": np.sqrt(np.pad(values, (0, keep + 1 - len(values)))),
        }
        return LinearBaseline(
            {name: torch.from_numpy(np.ascontiguousarray(a)) for name, a in arrays.items()},
            input_shape=self.problem.input_shape,
            output_shape=self.problem.output_shape,
            affine=self.affine,
            ridge=float(ridge),
            samples=self.problem.samples,
        )

    def _curve(
        self, encoder: np.ndarray, basis: np.ndarray, gains: np.ndarray, total: float
    ) -> np.ndarray:
        """The summed training error by rank: from the full map downwards, to keep small ones."""
        error = total - gains.sum()
        if error < 1e-5 * total:  # the difference has too few digits left
            error = self._leftover
            for part in chunks(*self.targets.shape):
                residual = self.targets[part] - self.inputs[part] @ encoder.T @ basis.T
                error += np.vdot(residual, residual)
        noise_passed = self.problem.input_noise * np.einsum("ij,ij->i", encoder, encoder)
        net = gains - noise_passed
        return error + noise_passed.sum() + np.append(np.cumsum(net[::-1])[::-1], 0)

    def _count_above_rounding(self, values: np.ndarray, basis: np.ndarray) -> int:
        """How many output directions come before those that hold only the targets' rounding."""
        size, spread = _size_and_spread(self.problem.targets)
        rounding = np.minimum(8 * min(self.problem.target_eps, EPS32) * size, 1e-5 * spread)
        edge = 1 + math.sqrt(len(size) / self.problem.samples)
        limit = np.einsum("j,ji,ji->i", (edge * rounding * self._scale) ** 2, basis, basis)
        return int(np.flatnonzero(values > limit).max(initial=-1)) + 1


def _size_and_spread(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square and the standard deviation of each feature."""
    variance = np.einsum("ij,ij->j", rows[1:], rows[1:])
    return np.sqrt(variance + rows[0] ** 2), np.sqrt(variance)


def _completed(basis: np.ndarray, extra: int) -> np.ndarray:
    """Add orthonormal directions that the training data never visited.

    They leave the training error as it is and can only lower a held-out one. Without them an
    autoencoder of high rank would be compared with a map of lower rank.
    """
    added = np.random.default_rng(0).standard_normal((len(basis), extra))
    for _ in range(2):
        added = np.linalg.qr(added - basis @ (basis.T @ added))[0]
    return np.hstack([basis, added])


def output_weights(weights: Any, shape: tuple[int, ...]) -> np.ndarray:
    """One weight per output, scaled to a mean of 1."""
    given = as_samples(np.asarray(weights)[None], "weights")
    values = given.rows.astype(np.float64).reshape(given.shape)
    try:
        flat = values if values.size == math.prod(shape) else np.broadcast_to(values, shape)
    except ValueError:
        raise LinbenchError(
            f"The weights have shape {values.shape}. They must broadcast to one target, {shape}."
        ) from None
    if not (np.isfinite(flat).all() and flat.min() >= 0 and flat.max() > 0):
        raise LinbenchError("The weights must be finite, 0 or more, and not all 0.")
    return flat.ravel() / flat.mean()
