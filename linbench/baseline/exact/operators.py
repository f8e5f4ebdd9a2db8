"""The optimal map when the operator F and the noise are known, so only signals are needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from linbench.baseline.core.samples import EPS32, EPS64, Samples, as_samples
from linbench.baseline.exact.problem import Problem
from linbench.baseline.exact.scatter import Scatter
from linbench.baseline.exact.solver import Solver, problem_of
from linbench.baseline.maps.model import LinearBaseline
from linbench.errors import LinbenchError
from linbench.memory import Budget

TASKS = ("autoencode", "forward", "denoise", "inverse")


def fit_operator(
    signals: Any,
    operator: Any = None,
    *,
    task: str = "inverse",
    noise_std: Any = 0.0,
    noise_cov: Any = None,
    rank: int | None = None,
    affine: bool = True,
    weights: Any = None,
    memory_gb: float | None = None,
) -> LinearBaseline:
    """The optimal map for observations F·x + ε, from clean signals x and the law of ε.

    No noise is drawn: its covariance enters exactly, and `train_mse` is the error expected on the
    training signals. The other arguments are those of `fit`.

    Args:
        signals: clean samples along the first axis.
        operator: an (observed, signal) matrix, or a linear function of a batch of signals.
            None for "autoencode" and "denoise".
        task: "inverse" (Fx + ε → x), "forward" (x → Fx + ε), "denoise" (x + ε → x) or
            "autoencode" (x → x).
        noise_std: one standard deviation, or one for each observed feature.
        noise_cov: instead, the noise's covariance matrix. It may be singular.

    Example:
        >>> x = np.array([[1.0], [-1.0]])
        >>> round(fit_operator(x, task="denoise", noise_std=1.0).matrix.item(), 6)
        0.5
    """
    physics = Physics(task, operator, noise_std, noise_cov)
    x = as_samples(signals, "signals")
    budget = Budget(memory_gb)
    problem = problem_of(x, x, rank, Scatter(budget, for_tuning=False))
    return physics.solver(problem, budget, affine=affine, weights=weights).solve(rank, 0.0)


@dataclass(frozen=True)
class Physics:
    """How observations arise from signals."""

    task: str
    operator: Any = None
    noise_std: Any = 0.0
    noise_cov: Any = None

    def __post_init__(self) -> None:
        if self.task not in TASKS:
            raise LinbenchError(f"The task is {self.task!r}. Choose from {', '.join(TASKS)}.")
        if (self.operator is None) == (self.task in ("forward", "inverse")):
            raise LinbenchError(
                f"task={self.task!r} does not fit the operator given: 'forward' and 'inverse' "
                "need one, 'denoise' and 'autoencode' take none."
            )
        has_std = bool(np.any(np.asarray(self.noise_std)))
        if has_std and self.noise_cov is not None:
            raise LinbenchError("Pass noise_std or noise_cov, not both.")
        if self.task == "autoencode" and (has_std or self.noise_cov is not None):
            raise LinbenchError("Autoencoding has no noise. Pass task='denoise'.")

    def check(self, inputs: Samples, targets: Samples) -> None:
        """Refuse pairs that plainly do not follow this physics: its baseline would be weak."""
        expected, seen = self._expected_and_seen(inputs, targets)
        if expected.rows.shape != seen.rows.shape:
            raise LinbenchError(
                f"task={self.task!r} gives observations of shape {expected.shape}, but the batch "
                f"has {seen.shape}. Check the task and the operator."
            )
        measured = np.mean((seen.rows - expected.rows) ** 2)
        stated = np.sum(self.noise(expected.shape) ** 2) / expected.rows.shape[1]
        rounding = (100 * max(seen.eps, EPS32)) ** 2 * np.mean(expected.rows**2)
        slack = 1.3 * math.exp(8 / math.sqrt(seen.rows.size))
        if measured > slack * stated + rounding or stated > slack * measured + rounding:
            raise LinbenchError(
                f"The batch shows noise of standard deviation {math.sqrt(measured):.3g}, but "
                f"noise_std is {math.sqrt(stated):.3g}. Check the operator, the task and the units."
            )

    def signature(self, inputs: Samples, targets: Samples) -> bytes:
        """Bytes that change with the operator or the noise, to key a cache by."""
        expected, _ = self._expected_and_seen(inputs, targets)
        return self.task.encode() + expected.rows.tobytes() + self.noise(expected.shape).tobytes()

    def signals(self, inputs: Samples, targets: Samples) -> Samples:
        """The clean side of some pairs."""
        return inputs if self.task == "forward" else targets

    def matrix(self, shape: tuple[int, ...]) -> np.ndarray:
        """(observed, signal): the operator on signals of that shape."""
        identity = Samples(np.eye(math.prod(shape)), shape, EPS64)
        return identity.rows if self.operator is None else _observe(self.operator, identity).rows.T

    def _expected_and_seen(self, inputs: Samples, targets: Samples) -> tuple[Samples, Samples]:
        clean, seen = (inputs, targets) if self.task == "forward" else (targets, inputs)
        clean = clean._replace(rows=clean.rows.astype(np.float64))
        return clean if self.operator is None else _observe(self.operator, clean), seen

    def solver(self, signals: Problem, budget: Budget, **options: Any) -> Solver:
        """`signals` is the problem of autoencoding the clean signals."""
        if self.task == "autoencode":
            return Solver(signals, budget, **options)
        observed = Samples(signals.inputs.view(), signals.input_shape, signals.input_eps)
        if self.operator is not None:
            observed = _observe(self.operator, observed)
        size = observed.rows.shape[1]
        noise = self.noise(observed.shape)
        if self.task == "forward":
            problem = replace(
                signals,
                targets=observed.rows,
                output_shape=observed.shape,
                target_eps=observed.eps,
                unexplained=noise**2 if noise.ndim == 1 else (noise**2).sum(axis=0),
            )
            return Solver(problem, budget, **options)
        problem = replace(
            signals, inputs=observed.rows, input_shape=observed.shape, input_eps=observed.eps
        )
        if noise.ndim == 1 and noise.min() == noise.max():
            return Solver(replace(problem, input_noise=noise[0] ** 2), budget, **options)
        if noise.ndim == 1 and noise.min() > 0:
            # In units of each feature's noise, the noise is white.
            white = replace(problem, inputs=problem.inputs / noise, input_noise=1.0)
            return Solver(white, budget, input_units=noise, **options)
        # Other noise becomes rows of its own, whose targets are zero.
        budget.require(6 * size**2, f"Noise that is not white on {size:,} features")
        rows = noise if noise.ndim == 2 else np.diag(noise)[noise > 0]
        inputs = np.vstack([problem.inputs, rows])
        targets = np.pad(problem.targets, [(0, len(rows)), (0, 0)])
        return Solver(replace(problem, inputs=inputs, targets=targets), budget, **options)

    def noise(self, shape: tuple[int, ...]) -> np.ndarray:
        """A standard deviation per feature, or rows R whose RᵀR is the covariance."""
        size = math.prod(shape)
        if self.noise_cov is None:
            std = np.asarray(self.noise_std, dtype=np.float64)
            try:
                std = std if std.size == size else np.broadcast_to(std, shape)
            except ValueError:
                raise LinbenchError(
                    f"noise_std has shape {std.shape}, but an observation has shape {shape}. "
                    "Pass one value, one per feature, or a covariance as noise_cov."
                ) from None
            if not (np.isfinite(std).all() and std.min() >= 0):
                raise LinbenchError("noise_std must be finite and 0 or more.")
            return std.ravel()
        given = as_samples(self.noise_cov, "entries of noise_cov")
        cov = given.rows.astype(np.float64)
        if cov.shape != (size, size) or not np.isfinite(cov).all():
            raise LinbenchError(f"noise_cov must be a finite {size} × {size} matrix.")
        scale = np.sqrt(np.abs(cov.diagonal()))
        scale[scale == 0] = 1
        cov /= np.outer(scale, scale)
        values, vectors = np.linalg.eigh(cov)
        rounding = 8 * math.sqrt(size) * given.eps * max(values[-1], 1)
        if values[0] < -rounding or np.abs(cov - cov.T).max() > rounding:
            raise LinbenchError("noise_cov must be symmetric and positive semi-definite.")
        real = values > rounding
        return (vectors[:, real] * np.sqrt(values[real])).T * scale


def _observe(operator: Any, signals: Samples) -> Samples:
    """Apply the operator to each row."""
    size = signals.rows.shape[1]
    if callable(operator):
        apply = _checked(operator, signals.shape)
        parts = [apply(signals.rows[i : i + 256]) for i in range(0, len(signals.rows), 256)]
        observed = parts[0]._replace(rows=np.concatenate([part.rows for part in parts]))
    else:
        matrix = as_samples(operator, "operator's entries")
        if matrix.shape != (size,):
            raise LinbenchError(
                f"The operator has shape {(len(matrix.rows), *matrix.shape)}, but a signal has "
                f"{size} features. Pass an (observed, {size}) matrix."
            )
        shape = signals.shape if len(matrix.rows) == size else (len(matrix.rows),)
        observed = Samples(signals.rows @ matrix.rows.T, shape, matrix.eps)
    if not np.isfinite(observed.rows).all():
        raise LinbenchError("The operator gives NaN or infinite values. Pass a finite one.")
    rows = observed.rows.astype(np.float64, copy=False)
    return Samples(rows, observed.shape, max(observed.eps, signals.eps))


def _checked(operator: Callable, shape: tuple[int, ...]) -> Callable[[np.ndarray], Samples]:
    """Find the kind of array that the operator takes, and make sure that it is linear."""
    kinds: list[Callable] = [torch.tensor, lambda a: torch.tensor(a).float(), np.array]
    a, b = np.random.default_rng(0).standard_normal((2, math.prod(shape)))
    failures = []
    for kind in kinds:

        def apply(rows: np.ndarray, kind: Callable = kind) -> Samples:
            with torch.no_grad():
                result = operator(kind(rows.reshape(len(rows), *shape)))
            return as_samples(result, "operator's results")

        try:
            probe, alone = apply(np.stack([a, b, 2 * a - 3 * b])), apply(a[None])
        except (RuntimeError, TypeError, AttributeError, ValueError) as error:
            failures.append(error)
            continue
        rows = probe.rows
        slack = 100 * max(probe.eps, EPS32) * np.abs(rows).max()
        if len(rows) != 3 or len(alone.rows) != 1 or np.abs(alone.rows - rows[0]).max() > slack:
            raise LinbenchError(
                "The operator mixes the samples of a batch, or is random. It must map each "
                "sample along the first axis on its own, without noise."
            )
        if np.abs(2 * rows[0] - 3 * rows[1] - rows[2]).max() > slack:
            raise LinbenchError("The operator is not linear. Fit to pairs with linbench.fit.")
        return apply
    raise LinbenchError(
        f"The operator fails on a batch of signals of shape {shape}: {failures[0]}"
    ) from failures[0]
