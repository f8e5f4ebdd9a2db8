"""Choose the ridge from the training moments alone, by generalised cross-validation (GCV)."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from linbench.baseline import settings
from linbench.baseline.exact.routes import Route


def choose_ridge(route: Route, unexplained: np.ndarray, freedom: int, rank: int) -> float:
    """The ridge with the least estimated held-out error at `rank`.

    `freedom` is the number of independent samples, less one if the mean was removed. The first
    search is plain GCV for the full-rank map. A low-rank map has fewer coefficients to overfit and
    wants less ridge, so the second search scores only the `rank` output directions that the map
    keeps, and charges for having chosen them from the same data.
    """
    targets, outputs = route.targets, route.targets.shape[1]
    leftover = max(float(np.trace(unexplained) if unexplained.ndim == 2 else unexplained.sum()), 0)

    def spare(slack: float) -> float:
        """The share of the degrees of freedom that a fit leaves unused."""
        return max((freedom - len(targets) + slack) / max(freedom, 1), 1e-100)

    # On many rows each column is costly, and also tells much more.
    columns = settings.SKETCH_COLUMNS[len(targets) > settings.LARGE]
    whole = route.smoothing(_sketch(outputs, columns) if outputs > 4 * columns else None)

    def full_rank_error(ridge: float) -> float:
        fit = whole(ridge)
        return (fit.residual.sum() + leftover) / spare(fit.slack) ** 2

    first = _minimise(full_rank_error, route)
    if rank >= min(targets.shape) or (unexplained.ndim == 1 and leftover):
        return first

    total = float(np.vdot(targets, targets)) + leftover
    _, basis = route.directions(first, rank, total)
    kept = route.smoothing(basis)
    within = max(float(np.vdot(basis, unexplained @ basis)), 0) if leftover else 0.0
    start = whole(first)
    noise_outside = start.residual.sum() + leftover - kept(first).residual.sum() - within
    noise_outside = max(noise_outside, 0) / spare(start.slack)

    def low_rank_error(ridge: float) -> float:
        fit = kept(ridge)
        # Stein's degrees of freedom for turning each kept direction towards the noise outside.
        turned = (fit.fitted / np.maximum(fit.explained, np.finfo(float).tiny)).sum()
        selection = 2 * noise_outside * turned / max(freedom, 1)
        return (fit.residual.sum() + within) / spare(fit.slack) ** 2 + selection

    return _minimise(low_rank_error, route)


def _sketch(outputs: int, columns: int) -> np.ndarray:
    """Random signs that keep lengths on average. The draws shrink to bytes first, to save room."""
    positive = np.random.default_rng(0).integers(2, size=(outputs, columns)).astype(bool)
    return np.where(positive, 1 / np.sqrt(columns), -1 / np.sqrt(columns))


def _minimise(error: Callable[[float], float], route: Route) -> float:
    """Scan the candidates and refine the best, until it is one that the route is sure of."""
    for _ in range(settings.RIDGE_MOVES):
        powers = route.candidates()
        best = int(np.argmin([error(10**power) for power in powers]))
        around = powers[max(best - 1, 0) : best + 2]
        found = minimize_scalar(
            lambda power: np.log(error(10**power) + np.finfo(float).tiny),
            bounds=(around[0], around[-1]),
            options={"xatol": 1e-3},
        )
        if not route.moves_to(ridge := float(10**found.x)):
            break
    return ridge
