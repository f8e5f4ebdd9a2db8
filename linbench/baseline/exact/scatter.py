"""Accumulate the second moments of a stream of pairs, in float64 about a shifted mean."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from linbench.baseline import settings
from linbench.baseline.core.hashing import pair_hashes
from linbench.baseline.core.samples import EPS32, EPS64, Samples
from linbench.baseline.core.shapes import same_layout
from linbench.baseline.exact.problem import Problem, problem_from_samples
from linbench.errors import LinbenchError
from linbench.memory import Budget

_Part = tuple[np.ndarray, np.ndarray]  # inputs and targets, which are one array when autoencoding


@dataclass
class _Sums:
    """Sums of u = x − shift_x and v = y − shift_y, and of their products."""

    shift_x: np.ndarray
    shift_y: np.ndarray
    x: np.ndarray
    y: np.ndarray
    xx: np.ndarray
    xy: np.ndarray  # empty, like yy, while every target has equalled its input
    yy: np.ndarray  # a matrix or its diagonal
    count: np.ndarray

    def separate_targets(self) -> None:
        if not self.xy.size:
            self.xy, self.yy = self.xx.copy(), self.xx.copy()

    def shift_to(self, shift_x: np.ndarray, shift_y: np.ndarray) -> None:
        dx, dy = self.shift_x - shift_x, self.shift_y - shift_y
        x, y = self.x + self.count * dx, self.y + self.count * dy
        self.xx += np.outer(x, dx) + np.outer(dx, self.x)
        if self.xy.size:
            self.xy += np.outer(x, dy) + np.outer(dx, self.y)
            square = self.yy.ndim == 2
            self.yy += np.outer(y, dy) + np.outer(dy, self.y) if square else (y + self.y) * dy
        self.shift_x, self.shift_y, self.x, self.y = shift_x, shift_y, x, y


@dataclass
class Scatter:
    """Holds the samples themselves while they are fewer than the features, then their sums.

    `for_tuning` also keeps what only `ridge="auto"` reads: the targets' covariance, and hashes
    that reveal repeated samples.
    """

    budget: Budget
    for_tuning: bool = True
    dtype: type = np.float64  # of the products; their sums are always float64
    count: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._shapes: tuple[tuple[int, ...], ...] = ()
        self._eps = np.full(2, EPS64)
        self._pending: list[_Part] = []
        self._sums: _Sums | None = None
        self._hashes = np.empty(0, np.uint64)

    def add(self, x: Samples, y: Samples, *, in_memory: bool = False) -> None:
        """The rows may be kept by reference.

        Rows that stay `in_memory` anyway are summed only when that is asked for. A few long
        products are faster than many short ones between the steps of training.
        """
        self._admit((x.shape, y.shape), np.array([x.eps, y.eps]), len(x.rows))
        self._pending.append((x.rows, y.rows))
        waiting = self.count - (0 if self._sums is None else int(self._sums.count[0]))
        due = self._sums is None or waiting >= settings.SUMMED_ROWS
        if due and not in_memory and self._is_tall(self.count):
            self._fold()

    def _is_tall(self, count: int) -> bool:
        return count > max(math.prod(self._shapes[0]), settings.UNSUMMED_SAMPLES)

    def _admit(self, shapes: tuple[tuple[int, ...], ...], eps: np.ndarray, count: int) -> None:
        p, q = (math.prod(shape) for shape in shapes)
        if self.count and not all(map(same_layout, shapes, self._shapes)):
            raise LinbenchError(
                f"These samples map {shapes[0]} to {shapes[1]}, but earlier ones mapped "
                f"{self._shapes[0]} to {self._shapes[1]}. A linear map needs one size throughout."
            )
        total = self.count + count
        self.budget.require(
            min(total, p) * (p + q), f"Holding the moments of {total:,} samples of {p:,} features"
        )
        self._shapes = self._shapes or shapes
        self._eps, self.count = np.maximum(self._eps, eps), total

    def _note_repeats(self, x: np.ndarray, y: np.ndarray) -> None:
        if self.for_tuning and len(self._hashes) < settings.TRACKED_PER_INPUT * x.shape[1]:
            self._hashes = np.union1d(self._hashes, pair_hashes(x, y))

    def _distinct(self) -> int:
        # In few dimensions, equal samples can be independent draws rather than repeats.
        p = math.prod(self._shapes[0])
        return (
            len(self._hashes)
            if p >= 32 and 0 < len(self._hashes) < settings.TRACKED_PER_INPUT * p
            else self.count
        )

    def _fold(self) -> None:
        """Add the pending rows to the sums."""
        if not self._pending:
            return
        p, q = (math.prod(shape) for shape in self._shapes)
        count = sum(len(x) for x, _ in self._pending)
        autoencodes = all(y is x for x, y in self._pending)
        # Each product has a fixed cost, but long float32 sums would lose digits.
        size = settings.SUMMED_ROWS
        if self.dtype is np.float64:
            size = max(size, settings.SUMMED_NUMBERS // (p if autoencodes else p + q))
        size = math.ceil(count / max(round(count / size), 1))
        buffer_x: np.ndarray = np.empty((size, p), self.dtype)
        buffer_y: np.ndarray = np.empty((size, q), self.dtype)
        for x, y in _in_chunks(self._pending, size):
            sums = self._sums = self._sums or self._zero_sums(x, y)
            if y is not x:
                sums.separate_targets()
            self._note_repeats(x, y)
            u, sum_u = _shifted(x, sums.shift_x, buffer_x)
            sums.xx += u.T @ u
            sum_v = sum_u
            if sums.xy.size:
                v, sum_v = _shifted(y, sums.shift_y, buffer_y)
                sums.xy += u.T @ v
                sums.yy += v.T @ v if sums.yy.ndim == 2 else np.einsum("ij,ij->j", v, v)
            sums.x += sum_u
            sums.y += sum_v
            sums.count += len(x)
        self._pending = []

    def _zero_sums(self, x: np.ndarray, y: np.ndarray) -> _Sums:
        p, q = x.shape[1], y.shape[1]
        shift_x, shift_y = (
            rows[:256].mean(axis=0, dtype=np.float64).astype(self.dtype).astype(np.float64)
            for rows in (x, y)
        )
        xy = np.zeros(0 if y is x else (p, q))
        if y is x:
            yy = np.zeros(0)
        elif self.for_tuning and q <= max(2 * p, settings.UNSUMMED_SAMPLES):
            yy = np.zeros((q, q))
        else:
            yy = np.zeros(q)
        return _Sums(
            shift_x, shift_y, np.zeros(p), np.zeros(q), np.zeros((p, p)), xy, yy, np.zeros(1)
        )

    def state(self) -> dict[str, np.ndarray]:
        """Everything accumulated, as arrays for `merge`."""
        if not self.count:
            return {}
        state = {"input_shape": self._shapes[0], "output_shape": self._shapes[1]}
        arrays = {name: np.array(shape, np.int64) for name, shape in state.items()}
        arrays["eps"] = self._eps
        if not self._is_tall(self.count):
            x, y = _joined(self._pending)
            return arrays | {"inputs": x} | ({} if y is x else {"targets": y})
        self._fold()
        assert self._sums is not None
        return arrays | vars(self._sums) | {"hashes": self._hashes}

    def merge(self, state: dict[str, np.ndarray]) -> None:
        if not state:
            return
        shapes = tuple(tuple(state[name].tolist()) for name in ("input_shape", "output_shape"))
        if "inputs" in state:
            rows = state["inputs"], state.get("targets", state["inputs"])
            self.add(*map(Samples, rows, shapes, state["eps"]))
            return
        other = deepcopy(_Sums(**{name: state[name] for name in _Sums.__dataclass_fields__}))
        self._admit(shapes, state["eps"], int(other.count[0]))
        self._hashes = np.union1d(self._hashes, state["hashes"])
        if self._sums is not None:
            if self._sums.xy.size or other.xy.size:
                self._sums.separate_targets()
                other.separate_targets()
            self._sums.shift_to(other.shift_x, other.shift_y)
            for name in ("x", "y", "xx", "xy", "yy", "count"):
                setattr(other, name, getattr(other, name) + getattr(self._sums, name))
        self._sums = other

    def problem(self) -> Problem:
        if not self.count:
            raise LinbenchError("There are no samples yet. Call update() first.")
        if not self._is_tall(self.count):
            x, y = _joined(self._pending)
            self._note_repeats(x, y)
            input_samples, target_samples = map(Samples, (x, y), self._shapes, self._eps)
            problem = problem_from_samples(input_samples, target_samples, self._distinct())
            _check_overflow(np.vdot(problem.inputs, problem.inputs))
            _check_overflow(np.vdot(problem.targets, problem.targets))
            return problem
        self._fold()
        assert self._sums is not None
        return self._factored(self._sums)

    def _factored(self, sums: _Sums) -> Problem:
        """Rows from a pivoted Cholesky factor of the inputs' correlation matrix.

        Dividing each feature by its spread first keeps small features as exact as large ones.
        """
        n = self.count
        _check_overflow(np.trace(sums.xx) + sums.yy.sum())
        dx, dy = sums.x / n, sums.y / n
        mean = sums.shift_x + dx
        gram = blas.dger(-1.0, dx, dx, a=sums.xx.T / n, overwrite_a=True)  # xx / n − dx·dxᵀ
        varies = gram.diagonal() > (4 * EPS64 * mean) ** 2 + 1e-12 * dx**2
        spread = np.sqrt(np.where(varies, gram.diagonal(), 0))
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        gram *= inverse
        gram *= inverse[:, None]
        tolerance = 10 * max(len(gram), 100) * EPS64 if self.dtype is np.float64 else 100 * EPS32
        factor, pivots, rank, _ = lapack.dpstrf(gram, tol=tolerance, lower=True, overwrite_a=True)
        factor, pivots = factor.T[:rank], pivots - 1
        for place, row in enumerate(factor):  # LAPACK leaves the other triangle as it was
            row[:place] = 0
        inputs = targets = np.empty((1 + rank, len(mean)))
        inputs[0] = mean
        # With mode="clip", NumPy writes straight into `out`, without a buffer of its size.
        np.take(factor, np.argsort(pivots), axis=1, out=inputs[1:], mode="clip")
        inputs[1:] *= spread
        unexplained = np.zeros(len(dy))
        if sums.xy.size:
            chosen = pivots[:rank]
            rows = (sums.xy[chosen] / n - np.outer(dx[chosen], dy)) * inverse[chosen, None]
            if rank:
                rows = solve_triangular(factor[:, :rank], rows, trans="T", check_finite=False)
            targets = np.vstack([sums.shift_y + dy, rows])
            known = np.vstack([dy, rows])
            unexplained = sums.yy / n - (known.T @ known if sums.yy.ndim == 2 else sum(known**2))
        return Problem(
            inputs,
            targets,
            self._shapes[0],
            self._shapes[1],
            n,
            self._distinct(),
            self._eps[0],
            self._eps[1],
            unexplained,
            ill_conditioned=rank < varies.sum() or factor.diagonal().min(initial=1) < 1e-3,
        )


def _joined(parts: list[_Part]) -> _Part:
    if len(parts) == 1:
        return parts[0]
    x = np.concatenate([x for x, _ in parts])
    autoencodes = all(y is x for x, y in parts)
    return x, x if autoencodes else np.concatenate([y for _, y in parts])


def _in_chunks(parts: list[_Part], size: int) -> Iterator[_Part]:
    """The same rows, `size` at a time."""
    pieces: list[_Part] = []
    room = size
    for x, y in parts:
        start = 0
        while start < len(x):
            inputs = x[start : start + room]
            pieces.append((inputs, inputs if y is x else y[start : start + room]))
            start, room = start + len(inputs), room - len(inputs)
            if not room:
                yield _joined(pieces)
                pieces, room = [], size
    if pieces:
        yield _joined(pieces)


def _shifted(
    rows: np.ndarray, shift: np.ndarray, buffer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shifted rows, written into `buffer`, and their sum."""
    shifted = np.subtract(rows, shift.astype(buffer.dtype), out=buffer[: len(rows)])
    return shifted, np.ones(len(rows), buffer.dtype) @ shifted


def _check_overflow(total: float) -> None:
    if not np.isfinite(total):
        raise LinbenchError("The squares of the data overflow. Rescale it.")
