"""From training pairs to the two baselines: the floor, and the map that held-out data scores."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from linbench.baseline import linalg
from linbench.baseline.memory import Budget
from linbench.baseline.model import LinearBaseline
from linbench.baseline.operators import Physics
from linbench.baseline.problem import Problem
from linbench.baseline.solver import Ridge, Solver, check_ridge
from linbench.errors import LinbenchError

_PADDED = 2**24  # numbers up to which a map is padded with zeros to the rank asked for


@dataclass(frozen=True)
class Baselines:
    every_rank: LinearBaseline  # tuned for `rank`, with higher ranks where they are affordable
    rank: int
    floor_mse: float | None

    @cached_property
    def held_out(self) -> LinearBaseline:
        with torch.inference_mode(False):
            return self.every_rank.truncate(max(min(self.rank, self.every_rank.rank), 1))

    @property
    def max_rank(self) -> int:
        return min(len(self.every_rank.input_mean), len(self.every_rank.target_mean))

    @classmethod
    def given(cls, baseline: LinearBaseline, rank: int) -> "Baselines":
        """A user's own map. One of lower rank than the model would flatter it, so is refused."""
        try:
            enough = baseline if baseline.rank >= rank else baseline.truncate(rank)
        except LinbenchError:
            raise LinbenchError(
                f"The baseline has rank {baseline.rank}, but the model has rank {rank}. "
                f"Fit the baseline at rank {rank}, or pass rank={baseline.rank}."
            ) from None
        return cls(enough, rank, None)


@dataclass(frozen=True)
class Recipe:
    """How the held-out baseline is fitted."""

    affine: bool = True
    ridge: Ridge = "auto"
    physics: Physics | None = None
    memory_gb: float | None = None

    @classmethod
    def checked(
        cls,
        affine: bool,
        ridge: Ridge,
        operator: Any,
        task: str | None,
        noise_std: Any,
        memory_gb: float | None,
    ) -> "Recipe":
        check_ridge(ridge)
        Budget(memory_gb)
        if operator is None and task is None and noise_std is None:
            return cls(affine, ridge, None, memory_gb)
        if ridge != "auto":
            raise LinbenchError("A known operator or noise leaves no ridge to choose. Drop ridge=.")
        task = task or ("denoise" if operator is None else "inverse")
        physics = Physics(task, operator, 0.0 if noise_std is None else noise_std)
        return cls(affine, ridge, None if task == "autoencode" else physics, memory_gb)

    @torch.inference_mode(False)
    def solve(self, pairs: Problem, signals: Problem | None, rank: int) -> Baselines:
        """`signals` autoencodes the clean side of the pairs; only known physics reads it."""
        budget = Budget(self.memory_gb)
        solver = Solver(pairs, budget, affine=self.affine)
        rows, width = len(solver.inputs), max(pairs.inputs.shape[1], pairs.targets.shape[1])
        # Past the number of samples, only an autoencoder has anything to add.
        wanted = rank if solver.autoencode or rank * width <= _PADDED else min(rank, rows)
        curve_to = min(2 * rank, rows // 8) if linalg.worth_iterating(rows, rank) else rows
        keep = max(wanted, min(curve_to, solver.max_rank))
        if self.physics is not None and signals is not None:
            known = self.physics.solver(signals, budget, affine=self.affine)
            every_rank = known.solve(wanted, 0.0, keep=keep)
        else:
            every_rank = solver.solve(wanted, self.ridge, keep=keep)
        exact = self.physics is None and every_rank.ridge == 0
        floor = every_rank if exact else solver.solve(wanted, 0.0)
        return Baselines(every_rank, rank, float(floor.train_curve[wanted]))
