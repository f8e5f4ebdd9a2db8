"""Collect the training pairs as training uses them."""

import numpy as np
from torch import Tensor

from linbench.baseline.memory import Budget
from linbench.baseline.problem import Problem
from linbench.baseline.samples import as_pair, pair_hashes
from linbench.baseline.scatter import Scatter
from linbench.baseline.solver import memory_needed
from linbench.comparison.baselines import Recipe
from linbench.comparison.team import ALONE, Team

_QUIET = 2048  # after so many known pairs in a row, only each epoch's first batch is looked at
_PER_FEATURE = 100  # with this many samples per feature, more would gain the baseline about 1%
_AT_LEAST = 50_000


class TrainingPairs:
    """Every pair of the first whole epoch, and from later epochs those that are new.

    Fresh noise, augmentation, `limit_train_batches` and `drop_last` all show a model new pairs in
    later epochs, and a baseline that missed them would flatter it.
    """

    def __init__(self, recipe: Recipe, team: Team = ALONE) -> None:
        self._recipe, self._team = recipe, team
        budget = Budget(recipe.memory_gb)
        self._pairs = Scatter(budget, for_tuning=recipe.ridge == "auto" and not recipe.physics)
        self._signals = Scatter(budget, for_tuning=False)
        self._known, self._fresh = np.empty(0, np.uint64), [np.empty(0, np.uint64)]
        self._quiet, self._enough = 0, _AT_LEAST
        self.whole_epochs = 0
        self.from_start = False  # whether this epoch was seen from its first batch

    @property
    def count(self) -> int:
        """In this process."""
        return self._pairs.count

    def check(self, inputs: Tensor, targets: Tensor, rank: int, expected: int) -> None:
        """Refuse now what would fail after an epoch."""
        x, y = as_pair(inputs, targets)
        p, q = x.rows.shape[1], y.rows.shape[1]
        self._pairs.budget.require(
            memory_needed(expected, p, q, min(rank, expected), autoencode=y.rows is x.rows),
            f"A baseline of rank {rank:,} for {expected:,} samples of {p:,} features",
        )
        if self._recipe.physics is not None:
            self._recipe.physics.check(x, y)

    def wants(self, batch_idx: int) -> bool:
        if not self.whole_epochs:
            return True
        return len(self._known) < self._enough and (self._quiet < _QUIET or batch_idx == 0)

    def add(self, inputs: Tensor, targets: Tensor) -> None:
        x, y = as_pair(inputs, targets)
        self._enough = max(_PER_FEATURE * x.rows.shape[1], _AT_LEAST)
        hashes = pair_hashes(x.rows, y.rows)
        new = np.ones(len(hashes), bool)
        if len(self._known):
            new = self._known.take(np.searchsorted(self._known, hashes), mode="clip") != hashes
        if not new.any():
            self._quiet += len(new) * bool(self.whole_epochs)
            return
        rows = x.rows[new]  # a copy, since a loader may reuse its buffers
        x, y = x._replace(rows=rows), y._replace(rows=rows if y.rows is x.rows else y.rows[new])
        self._pairs.add(x, y)
        if physics := self._recipe.physics:
            clean = x if physics.task == "forward" else y
            self._signals.add(clean, clean)
        self._fresh.append(hashes[new])
        self._quiet = 0

    def end_epoch(self) -> None:
        """In a distributed run, call it in each process."""
        own = {"hashes": np.concatenate(self._fresh)}
        fresh = [state["hashes"] for state in self._team.gather(own)]
        if any(map(len, fresh)):
            self._known = np.unique(np.concatenate([self._known, *fresh]))
        self._fresh = self._fresh[:1]
        self.whole_epochs += self.from_start
        self.from_start = False

    def problems(self) -> tuple[Problem, Problem | None]:
        """What `Recipe.solve` takes. In a distributed run, call it in each process."""
        scatters = [self._pairs, self._signals]
        if self._team.distributed:
            # All exchanges come first, so that a failure in one process leaves no other waiting.
            states = [self._team.gather(scatter.state()) for scatter in scatters]
            scatters = [Scatter(scatter.budget, scatter.for_tuning) for scatter in scatters]
            for scatter, parts in zip(scatters, states, strict=True):
                for part in parts:
                    scatter.merge(part)
        pairs, signals = scatters
        return pairs.problem(), signals.problem() if signals.count else None
