"""A bounded random sample of a stream of pairs."""

from typing import NamedTuple

import numpy as np
import torch

from linbench.baseline import settings
from linbench.baseline.core.hashing import scrambled
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.shapes import Shapes

_HIGHEST_KEY = np.uint64(2**64 - 1)


class Batch(NamedTuple):
    """Some rows of a reservoir."""

    keys: np.ndarray  # they decide which pairs are kept
    arrival: np.ndarray  # each pair's place in the stream
    inputs: np.ndarray
    targets: np.ndarray  # `inputs` itself when autoencoding
    weights: np.ndarray | None

    @property
    def nbytes(self) -> int:
        held = {id(rows): rows for rows in self[2:] if rows is not None}
        return sum(rows.nbytes for rows in held.values())

    def below(self, limit: np.uint64) -> "Batch":
        if (chosen := self.keys <= limit).all():
            return self
        inputs = self.inputs[chosen]
        targets = inputs if self.targets is self.inputs else self.targets[chosen]
        weights = None if self.weights is None else self.weights[chosen]
        return Batch(self.keys[chosen], self.arrival[chosen], inputs, targets, weights)


class Reservoir:
    """Keeps the pairs of lowest key that fit `capacity` bytes.

    A pair's key is a hash of its content and of how often it came before. So the sample depends
    neither on the order nor on the batches, and equal pairs, such as blank tiles, get their share.
    """

    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self._batches: list[Batch] = []
        self._limit = _HIGHEST_KEY
        self._bytes = self._arrived = 0
        self._repeats: dict[int, int] = {}  # by hash

    def __len__(self) -> int:
        return sum(len(batch.keys) for batch in self._batches)

    @property
    def has_all(self) -> bool:
        """Whether it has had room for every pair so far."""
        return bool(self._limit == _HIGHEST_KEY)

    def add(
        self,
        hashes: np.ndarray,
        inputs: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        """`hashes` has one for each pair. The arrays may be kept by reference."""
        keys = scrambled(scrambled(hashes) + self._count_repeats(hashes))
        arrival = np.arange(self._arrived, self._arrived + len(keys))
        self._arrived += len(keys)
        self._keep(Batch(keys, arrival, inputs, targets, weights))

    def _count_repeats(self, hashes: np.ndarray) -> np.ndarray:
        """How often each came before. A common pair comes early, so late ones go unrecorded."""
        counts = []
        for value in hashes.tolist():
            counts.append(self._repeats.get(value, 0))
            if counts[-1] or len(self._repeats) < settings.COUNTED_PAIRS:
                self._repeats[value] = counts[-1] + 1
        return np.array(counts, np.uint64)

    def _keep(self, batch: Batch) -> None:
        batch = batch.below(self._limit)
        if len(batch.keys):
            self._batches.append(batch)
            self._bytes += batch.nbytes
        if self._bytes > 1.1 * self.capacity:  # pruning copies, so it is done in steps
            self._prune()

    def _prune(self) -> None:
        if self._bytes <= self.capacity:
            return
        keys = np.sort(np.concatenate([batch.keys for batch in self._batches]))
        kept = max(int(len(keys) * self.capacity / self._bytes), settings.FEWEST_KEPT)
        self._limit = keys[min(kept, len(keys)) - 1]
        for index, batch in enumerate(self._batches):  # one at a time, to free as it copies
            self._batches[index] = batch.below(self._limit)
        self._batches = [batch for batch in self._batches if len(batch.keys)]
        self._bytes = sum(batch.nbytes for batch in self._batches)

    def whole(self, *, by_arrival: bool = False) -> Batch:
        """All that is kept, by key or in the order that it came. It then shares their memory."""
        self._prune()
        batches, self._batches = self._batches, []
        keys, arrival = (np.concatenate([batch[at] for batch in batches]) for at in (0, 1))
        order = np.lexsort((keys, arrival) if by_arrival else (arrival, keys))
        if len(batches) > 1 or (np.diff(order) < 0).any():
            batches = [_gathered(batches, keys[order], arrival[order], np.argsort(order))]
        self._batches, self._bytes = batches, batches[0].nbytes
        return batches[0]

    def pairs(self, shapes: Shapes, *, by_arrival: bool = False) -> Pairs:
        batch = self.whole(by_arrival=by_arrival)
        dtype = np.result_type(batch.inputs, batch.targets, np.float32)
        inputs = torch.from_numpy(np.require(batch.inputs, dtype, ["C", "W"]))
        same = batch.targets is batch.inputs
        targets = inputs if same else torch.from_numpy(np.require(batch.targets, dtype, ["C", "W"]))
        weights = None if batch.weights is None else torch.from_numpy(batch.weights).to(inputs)
        return Pairs(inputs, targets, shapes, weights)

    def state(self) -> dict[str, np.ndarray]:
        """What is kept, as arrays for another reservoir's `merge`."""
        if not self._batches:
            return {}
        batch = self.whole()
        arrays = batch._replace(targets=None) if batch.targets is batch.inputs else batch  # type: ignore[arg-type]
        return {name: rows for name, rows in arrays._asdict().items() if rows is not None}

    def merge(self, state: dict[str, np.ndarray]) -> None:
        if state:
            self._keep(Batch(**{"targets": state["inputs"], "weights": None} | state))  # type: ignore[arg-type]


def _gathered(
    batches: list[Batch], keys: np.ndarray, arrival: np.ndarray, places: np.ndarray
) -> Batch:
    """One batch with each sample at its place. `batches` is emptied on the way, to save memory."""

    def room(field: str) -> np.ndarray:
        parts = [rows for batch in batches if (rows := getattr(batch, field)) is not None]
        return np.empty((len(keys), parts[0].shape[1]), np.result_type(*{p.dtype for p in parts}))

    inputs = room("inputs")
    targets = inputs if all(b.targets is b.inputs for b in batches) else room("targets")
    weights = None if all(b.weights is None for b in batches) else room("weights")
    while batches:
        batch = batches.pop()
        places, own = np.split(places, [len(places) - len(batch.keys)])
        inputs[own] = batch.inputs
        if targets is not inputs:
            targets[own] = batch.targets
        if weights is not None:
            weights[own] = 1 if batch.weights is None else batch.weights
    return Batch(keys, arrival, inputs, targets, weights)
