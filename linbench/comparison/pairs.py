"""Collect the pairs that a baseline is fitted on and chosen by, as a run uses them."""

import numpy as np

from linbench.baseline.collection import Collection
from linbench.baseline.recipe import Baselines, Recipe
from linbench.baseline.samples import Samples, among, as_pair, masked, pair_hashes
from linbench.comparison.observation import Observation
from linbench.comparison.team import ALONE, Team

_QUIET = 2048  # after so many known pairs in a row, only each epoch's first batch is looked at
_PER_FEATURE = 100  # with this many samples per feature, more would gain the baseline about 1%
_AT_LEAST = 50_000


class TrainingPairs:
    """Every pair of the first whole epoch, and from later epochs those that are new.

    Fresh noise, augmentation, `limit_train_batches` and `drop_last` all show a model new pairs in
    later epochs, and a baseline that missed them would flatter it.
    """

    def __init__(self, recipe: Recipe, rank: int, team: Team = ALONE) -> None:
        self._recipe, self._rank, self._team = recipe, rank, team
        self._pairs = recipe.collection(team.size)
        self.notes: dict[str, None] = {}  # on how the task was read
        self._known, self._fresh = np.empty(0, np.uint64), [np.empty(0, np.uint64)]
        self._quiet, self._enough = 0, _AT_LEAST
        self.whole_epochs = 0
        self.from_start = False  # whether this epoch was seen from its first batch

    @property
    def count(self) -> int:
        """In this process."""
        return self._pairs.count

    def check(self, first: Observation, expected: int) -> None:
        """Refuse now what would fail after an epoch of `expected` samples."""
        x, y = as_pair(first.inputs, first.targets)
        self._recipe.make_room(self._pairs, x, y, self._rank, expected)
        if self._recipe.physics is not None:
            self._recipe.physics.check(x, y)

    def wants(self, batch_idx: int) -> bool:
        if not self.whole_epochs:
            return True
        return len(self._known) < self._enough and (self._quiet < _QUIET or batch_idx == 0)

    def add(self, seen: Observation) -> None:
        self.notes |= dict.fromkeys(seen.notes)
        x, y, weights = _rows(seen)
        self._enough = max(_PER_FEATURE * x.rows.shape[1], _AT_LEAST)
        hashes = _hashes(x, y, weights)
        if not (new := ~among(hashes, self._known)).any():
            self._quiet += len(new) * bool(self.whole_epochs)
            return
        expected = (self.count + int(new.sum())) * self._team.size
        self._recipe.make_room(self._pairs, x, y, self._rank, expected)
        self._pairs.add(*_copied(x, y, weights, new), seen.main_shape, hashes[new])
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

    def drop_what_lost(self, baselines: Baselines) -> None:
        self._recipe.drop_what_lost(self._pairs, baselines)

    def gathered(self) -> Collection:
        """What `Recipe.solve` takes. In a distributed run, call it in each process."""
        return self._pairs.gathered(self._team.in_turn) if self._team.distributed else self._pairs


class ValidationPairs:
    """The held-out pairs that choose the baseline's form: those of the training size."""

    def __init__(self, recipe: Recipe, sizes: tuple[int, int], team: Team = ALONE) -> None:
        self._pairs = Collection.held_out(recipe.budget, None, team.size)
        self._sizes, self._team = sizes, team

    def add(self, seen: Observation) -> None:
        if len(seen.inputs) and seen.sizes == self._sizes:
            x, y, weights = _rows(seen)
            if seen.scale is not None:
                squares = masked(y, seen.scale.square())[1]
                weights = squares if weights is None else weights * squares
            self._pairs.add(*_copied(x, y, weights, np.arange(len(x.rows))), seen.main_shape)

    def gathered(self) -> Collection | None:
        """None if there are none. In a distributed run, call it in each process."""
        pairs = self._pairs.gathered(self._team.in_turn) if self._team.distributed else self._pairs
        return pairs if pairs.count else None


def _rows(seen: Observation) -> tuple[Samples, Samples, np.ndarray | None]:
    x, y = as_pair(seen.inputs, seen.targets)
    return x, *masked(y, seen.weights)


def _hashes(x: Samples, y: Samples, weights: np.ndarray | None) -> np.ndarray:
    """The same pair under another mask shows the model something new."""
    hashes = pair_hashes(x.rows, y.rows)
    return hashes if weights is None else hashes + pair_hashes(shortfall := 1 - weights, shortfall)


def _copied(
    x: Samples, y: Samples, weights: np.ndarray | None, chosen: np.ndarray
) -> tuple[Samples, Samples, np.ndarray | None]:
    """Copies, since a loader may reuse its buffers."""
    rows = x.rows[chosen]
    targets = y._replace(rows=rows if y.rows is x.rows else y.rows[chosen])
    return x._replace(rows=rows), targets, None if weights is None else weights[chosen]
