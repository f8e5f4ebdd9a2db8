"""The exact maps of some sums, for a model of a given rank."""

from functools import cached_property

import numpy as np

from linbench.baseline import settings
from linbench.baseline.core import linalg
from linbench.baseline.exact.operators import Physics
from linbench.baseline.exact.scatter import Scatter
from linbench.baseline.exact.solver import Ridge, Solver
from linbench.baseline.maps.model import LinearBaseline

KNOWN = "known operator"


class ExactMaps:
    """Each is solved when it is first asked for, with higher ranks too where they cost little."""

    def __init__(
        self,
        sums: Scatter,
        rank: int,
        ridge: Ridge,
        *,
        affine: bool,
        weights: np.ndarray | None,
        with_floor: bool = False,
    ) -> None:
        self._sums, self._rank, self._ridge, self._with_floor = sums, rank, ridge, with_floor
        self._affine, self._weights = affine, weights

    @property
    def dense(self) -> LinearBaseline:
        """The paper's map."""
        return self._solved[0]

    @property
    def floor(self) -> float | None:
        """The least training MSE at the rank, if it was asked for."""
        return self._solved[1]

    def known(self, physics: Physics) -> LinearBaseline:
        """The known operator's map, where the sums are those of the clean signals."""
        problem, budget = self._sums.problem(), self._sums.budget
        solver = physics.solver(problem, budget, affine=self._affine, weights=self._weights)
        rank, keep = self._ranks(solver)
        return solver.solve(rank, 0.0, keep=keep).replace(form=KNOWN)

    @cached_property
    def _solved(self) -> tuple[LinearBaseline, float | None]:
        """Both at once, since the solver's decomposition is too large to keep."""
        problem, budget = self._sums.problem(), self._sums.budget
        solver = Solver(problem, budget, affine=self._affine, weights=self._weights)
        rank, keep = self._ranks(solver)
        dense = solver.solve(rank, self._ridge, keep=keep)
        if not self._with_floor:
            return dense, None
        return dense, float(dense.train_curve[rank]) if dense.ridge == 0 else solver.floor(rank)

    def _ranks(self, solver: Solver) -> tuple[int, int]:
        """The rank to tune for, and that to keep for the curve."""
        rank, rows = self._rank, len(solver.inputs)
        width = max(solver.inputs.shape[1], solver.targets.shape[1])
        # Past the number of samples, only an autoencoder has anything to add.
        if not solver.autoencode and rank * width > settings.PADDED_NUMBERS:
            rank = max(min(rank, rows), 1)
        curve_to = rows
        if linalg.worth_iterating(rows, self._rank):
            curve_to = min(2 * self._rank, rows // 8)
        return rank, max(rank, min(curve_to, solver.max_rank))
