"""Collect the pairs that a baseline is fitted on and chosen by, as a run uses them."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from linbench.baseline import (
    BaselineFitter,
    Baselines,
    FitOptions,
    Samples,
    Shapes,
    among,
    as_pair,
    masked,
    pair_hashes,
)
from linbench.comparison.observation import Observation
from linbench.comparison.process_group import SINGLE_PROCESS, ProcessGroup

_QUIET = 2048  # after so many known pairs in a row, only each epoch's first batch is looked at
_PER_FEATURE = 100  # with this many samples per feature, more would gain the baseline about 1%
_AT_LEAST = 50_000
_DISCRETE = 0.1  # data is discrete if this share of its distinct pairs repeats within one epoch


class _Repeats(Enum):
    """What it means when a pair of an earlier epoch comes again."""

    SAME_SAMPLE = auto()
    UNSURE = auto()  # the data is discrete, and the next epoch will tell
    NEW_SAMPLE = auto()  # the data is discrete, and its epochs differ


class _Batch(NamedTuple):
    """The arguments of `BaselineFitter.update`."""

    x: Samples
    y: Samples
    weights: np.ndarray | None
    main_shape: tuple[int, ...] | None
    hashes: np.ndarray


class TrainingPairs:
    """Every pair of the first whole epoch, and from later epochs those that are new.

    Fresh noise, augmentation, `limit_train_batches` and `drop_last` all show a model new pairs in
    later epochs, and a baseline that missed them would flatter it. Where the data is discrete, an
    equal pair may well be another sample, so only an epoch that repeats as a whole is left out.
    """

    def __init__(
        self, options: FitOptions, rank: int, processes: ProcessGroup = SINGLE_PROCESS
    ) -> None:
        self._fitter, self._rank, self._processes = (
            BaselineFitter(options, processes.size),
            rank,
            processes,
        )
        self._shapes: Shapes | None = None
        self.notes: dict[str, None] = {}  # on how the task was read
        self.whole_epochs = 0
        self.from_start = False  # whether this epoch was seen from its first batch
        self._known = np.empty(0, np.uint64)  # sorted hashes of the earlier epochs
        self._this_epoch = [np.empty(0, np.uint64)]
        self._first_epoch = np.empty(0, np.uint64)  # sorted, while `_repeats` is unsure
        self._repeats = _Repeats.SAME_SAMPLE
        self._held_back: list[_Batch] = []
        self._quiet, self._enough = 0, _AT_LEAST

    @property
    def count(self) -> int:
        """In this process."""
        return self._fitter.count

    def check(self, first: Observation, expected: int) -> None:
        """Refuse now what would fail after an epoch of `expected` samples."""
        x, y = as_pair(first.inputs, first.targets)
        self._fitter.make_room(x, y, self._rank, expected)
        if self._fitter.options.physics is not None:
            self._fitter.options.physics.check(x, y)

    def wants(self, batch_idx: int) -> bool:
        if not self.whole_epochs:
            return True
        if self._repeats is not _Repeats.SAME_SAMPLE:
            return self.count * self._processes.size < self._enough
        return len(self._known) < self._enough and (self._quiet < _QUIET or batch_idx == 0)

    def add(self, seen: Observation) -> None:
        self.notes |= dict.fromkeys(seen.notes)
        self._shapes = self._shapes or seen.shapes
        batch = _batch_of(seen)
        self._enough = max(_PER_FEATURE * batch.x.rows.shape[1], _AT_LEAST)
        self._this_epoch.append(batch.hashes)
        new = ~among(batch.hashes, self._known) | (self._repeats is _Repeats.NEW_SAMPLE)
        if self._repeats is _Repeats.UNSURE and not new.all():
            self._held_back.append(_copied(batch, ~new))
        if new.any():
            self._keep(_copied(batch, new))
            self._quiet = 0
        elif self.whole_epochs:
            self._quiet += len(new)

    def add_validation(self, seen: Observation) -> None:
        """Held-out pairs that choose the baseline's form. Those of another size are passed over."""
        if not len(seen.inputs) or (self._shapes and not self._shapes.matches(seen.shapes)):
            return
        x, y, weights, main_shape, _ = _copied(_batch_of(seen), np.ones(len(seen.inputs), bool))
        if seen.scale is not None:
            squares = masked(y, seen.scale.square())[1]
            weights = squares if weights is None else weights * squares
        self._fitter.update_validation(x, y, weights, main_shape)

    def end_epoch(self) -> None:
        """In a distributed run, call it in each process."""
        own = {"hashes": np.concatenate(self._this_epoch)}
        hashes = np.sort(np.concatenate([state["hashes"] for state in self._processes.gather(own)]))
        distinct, counts = np.unique(hashes, return_counts=True)
        if self._repeats is _Repeats.UNSURE:
            self._settle_repeats(same_epoch=np.array_equal(hashes, self._first_epoch))
        elif not self.whole_epochs and np.sum(counts > 1) > _DISCRETE * len(distinct):
            self._repeats, self._first_epoch = _Repeats.UNSURE, hashes
        if not among(distinct, self._known).all():
            self._known = np.union1d(self._known, distinct)
        self._this_epoch = self._this_epoch[:1]
        self.whole_epochs += self.from_start
        self.from_start = False

    def solve(self, rank: int) -> Baselines:
        """In a distributed run, call it in each process."""
        return self._fitter.solve(
            rank, self._processes.in_turn if self._processes.distributed else None
        )

    def _keep(self, batch: _Batch) -> None:
        expected = (self.count + len(batch.hashes)) * self._processes.size
        self._fitter.make_room(batch.x, batch.y, self._rank, expected)
        self._fitter.update(*batch)

    def _settle_repeats(self, *, same_epoch: bool) -> None:
        self._repeats = _Repeats.SAME_SAMPLE if same_epoch else _Repeats.NEW_SAMPLE
        held_back, self._held_back, self._first_epoch = self._held_back, [], np.empty(0, np.uint64)
        if not same_epoch:
            for batch in held_back:
                self._keep(batch)


def _batch_of(seen: Observation) -> _Batch:
    x, y = as_pair(seen.inputs, seen.targets)
    y, weights = masked(y, seen.weights)
    hashes = pair_hashes(x.rows, y.rows)
    if weights is not None:  # the same pair under another mask shows the model something new
        shortfall = 1 - weights
        hashes += pair_hashes(shortfall, shortfall)
    return _Batch(x, y, weights, seen.main_shape, hashes)


def _copied(batch: _Batch, chosen: np.ndarray) -> _Batch:
    """Copies of the chosen pairs, since a loader may reuse its buffers."""
    x, y, weights, main_shape, hashes = batch
    rows = x.rows[chosen]
    targets = y._replace(rows=rows if y.rows is x.rows else y.rows[chosen])
    weights = None if weights is None else weights[chosen]
    return _Batch(x._replace(rows=rows), targets, weights, main_shape, hashes[chosen])
