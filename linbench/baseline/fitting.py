"""Fit the optimal map to pairs held in memory."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from linbench.axis_labels import TrainingLabels
from linbench.baseline.core.chunks import chunks
from linbench.baseline.core.samples import EPS64, Samples, as_pair, check_finite, check_rank, masked
from linbench.baseline.exact.problem import problem_from_samples
from linbench.baseline.exact.scatter import Scatter
from linbench.baseline.exact.solver import Ridge, Solver, output_weights, problem_of
from linbench.baseline.fitter import BaselineFitter
from linbench.baseline.maps.model import LinearBaseline
from linbench.baseline.options import FitOptions, FormName
from linbench.errors import LinbenchError


def fit(
    inputs: Any,
    targets: Any = None,
    *,
    rank: int | None = None,
    affine: bool = True,
    form: FormName = "dense",
    val: Any = None,
    ridge: Ridge | None = None,
    weights: Any = None,
    mask: Any = None,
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
        form: "dense" is the paper's map. "auto" also tries convolutions, shared maps and other
            forms, at `rank` or lower, and blends those that do best on held-out samples.
        val: the samples that choose the form: inputs, (inputs, targets) or (inputs, targets,
            mask). Without it, samples are held out in turn, and all are then fitted.
        ridge: added to the diagonal of the inputs' second moment. 0 gives the exact optimum on the
            training pairs, and "auto" estimates the best value for held-out data. The default is
            0 for the dense form, and else "auto". A number implies the dense form.
        weights: the weight of each output in the loss; broadcast to one target.
        mask: false for the target elements that do not count; broadcast to all the targets.
        precision: "float32" halves the time to accumulate many samples, and drops directions
            that hold under about 1e-5 of a feature's variance. It applies to the dense form
            without a mask.
        memory_gb: the budget; by default `LINBENCH_MEMORY_GB`, or half of the memory that the
            machine, container or SLURM job allows.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 2)) @ np.ones((2, 5))
        >>> fit(x).rank
        1
    """
    ridge = ridge if ridge is not None else "auto" if form == "auto" else 0.0
    options = FitOptions.checked(affine, ridge, None, None, None, memory_gb, form)
    if precision not in ("float64", "float32"):
        raise LinbenchError(f"The precision is {precision!r}. Pass 'float64' or 'float32'.")
    x, y = as_pair(inputs, targets)
    if val is not None and options.form == "dense":
        raise LinbenchError("val= chooses among forms. Pass form='auto' and no ridge, or drop it.")
    labels = TrainingLabels.of(inputs, targets)
    labels.check("the training", inputs, inputs if targets is None else targets, mask)
    held_out = None if val is None else _Split.of(val)
    if held_out is not None:
        labels.check("the val", *held_out)
    if options.form == "auto" or mask is not None:
        baseline = _fit_forms(options, x, y, rank, held_out, weights, mask)
    else:
        baseline = _fit_dense(options, x, y, rank, weights, precision)
    return baseline._labelled(labels)


class _Split(NamedTuple):
    """The parts of one split as the user gave them, with any labels of a frame."""

    inputs: Any
    targets: Any
    mask: Any

    @classmethod
    def of(cls, val: Any) -> "_Split":
        parts = list(val) if isinstance(val, tuple | list) else [val]
        inputs, targets, mask = [*parts, None, None][:3]
        return cls(inputs, inputs if targets is None else targets, mask)


def _fit_dense(
    options: FitOptions, x: Samples, y: Samples, rank: int | None, weights: Any, precision: str
) -> LinearBaseline:
    budget, ridge = options.budget, options.ridge
    problem = problem_of(x, y, rank, Scatter(budget, ridge == "auto", getattr(np, precision)))
    # Float64 data can hold directions too faint to survive squaring; an SVD still finds them.
    faint = problem.ill_conditioned and x.eps == EPS64 and x.rows.dtype.kind == "f"
    exact = faint and precision == "float64" and y.rows is not x.rows
    if exact and budget.fits(5 * x.rows.size + 2 * y.rows.size):
        problem = problem_from_samples(x, y, problem.distinct)
    return Solver(problem, budget, affine=options.affine, weights=weights).solve(rank, ridge)


def _fit_forms(
    options: FitOptions,
    x: Samples,
    y: Samples,
    rank: int | None,
    val: _Split | None,
    weights: Any,
    mask: Any,
) -> LinearBaseline:
    most = min(x.rows.shape[1], y.rows.shape[1])
    check_rank(most if rank is None else rank, most)
    usual = None if weights is None else output_weights(weights, y.shape).astype(np.float32)
    fitter = BaselineFitter(options, map_only=True)
    fitter.make_room(x, y, rank or most, len(x.rows))
    for batch in _batches(x, y, mask, usual):
        fitter.update(*batch)
    if val is not None:
        for batch in _batches(*as_pair(val.inputs, val.targets), val.mask, usual):
            fitter.update_validation(*batch)
    return fitter.solve(rank or most).held_out


def _batches(
    x: Samples, y: Samples, mask: Any, usual: np.ndarray | None
) -> Iterator[tuple[Samples, Samples, np.ndarray | None]]:
    """Checked pairs, with the mask times the outputs' `usual` weights."""
    y, weights = masked(y, mask)
    check_finite(x, y)
    if usual is not None:
        weights = np.broadcast_to(usual, y.rows.shape) if weights is None else weights * usual
    if weights is not None and not weights.any():
        raise LinbenchError("The mask leaves no target. Make it true where a target counts.")
    for part in chunks(*x.rows.shape):
        inputs = x._replace(rows=x.rows[part])
        targets = y._replace(rows=inputs.rows if y.rows is x.rows else y.rows[part])
        yield inputs, targets, None if weights is None else weights[part].copy()
