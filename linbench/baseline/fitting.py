"""Fit the optimal map to pairs held in memory."""

from typing import Any, Literal

import numpy as np

from linbench.baseline.memory import Budget
from linbench.baseline.model import LinearBaseline
from linbench.baseline.problem import Problem, problem_from_samples
from linbench.baseline.samples import EPS64, Samples, as_pair, check_finite, check_rank
from linbench.baseline.scatter import Scatter
from linbench.baseline.solver import Ridge, Solver, check_ridge, memory_needed
from linbench.errors import LinbenchError


def fit(
    inputs: Any,
    targets: Any = None,
    *,
    rank: int | None = None,
    affine: bool = True,
    ridge: Ridge = 0.0,
    weights: Any = None,
    precision: Literal["float64", "float32"] = "float64",
    memory_gb: float | None = None,
) -> LinearBaseline:
    """Minimise mean ‖A·input + b − target‖² + ridge·‖A‖² over matrices A of at most `rank`.

    Among equally good maps, the one of least Frobenius norm is returned.

    Args:
        inputs: an array or tensor with samples along the first axis.
        targets: likewise; None autoencodes.
        rank: None keeps every rank that the data supports.
        affine: whether there is a bias b.
        ridge: added to the diagonal of the inputs' second moment. 0 gives the exact optimum on
            the training pairs; "auto" estimates the best value for held-out data.
        weights: the weight of each output in the loss; broadcast to one target.
        precision: "float32" halves the time to accumulate many samples, and drops directions
            that hold under about 1e-5 of a feature's variance.
        memory_gb: the budget; by default `LINBENCH_MEMORY_GB`, or half the machine's memory.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 2)) @ np.ones((2, 5))
        >>> fit(x).rank
        1
    """
    check_ridge(ridge)
    if precision not in ("float64", "float32"):
        raise LinbenchError(f"The precision is {precision!r}. Pass 'float64' or 'float32'.")
    x, y = as_pair(inputs, targets)
    budget = Budget(memory_gb)
    problem = problem_of(x, y, rank, Scatter(budget, ridge == "auto", getattr(np, precision)))
    # Float64 data can hold directions too faint to survive squaring; an SVD still finds them.
    faint = problem.ill_conditioned and x.eps == EPS64 and x.rows.dtype.kind == "f"
    exact = faint and precision == "float64" and y.rows is not x.rows
    if exact and budget.fits(5 * x.rows.size + 2 * y.rows.size):
        problem = problem_from_samples(x, y, problem.distinct)
    return Solver(problem, budget, affine=affine, weights=weights).solve(rank, ridge)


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
