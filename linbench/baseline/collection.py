"""What is kept of a stream of pairs: sums for the dense map, and samples for the other forms."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from linbench.baseline.memory import Budget
from linbench.baseline.model import LinearBaseline
from linbench.baseline.operators import Physics
from linbench.baseline.pairs import Shapes
from linbench.baseline.reservoir import Batch, Reservoir
from linbench.baseline.samples import Samples, fingerprints, pair_hashes
from linbench.baseline.scatter import Scatter
from linbench.errors import LinbenchError

State = dict[str, np.ndarray]
InTurn = Callable[[State], Iterable[State]]

_HELD_OUT = 2**27  # bytes of validation pairs that choose
_FINGERPRINTS = 2**23  # training pairs that held-out ones are looked for among


class Collection:
    """Its memory is bounded, however many pairs are added.

    Attributes:
        sums, signals: Of the pairs, and of their clean side for known physics. None once dropped.
        fixed_weights: The weights that every sample has had, while that is so.
        last_dense: The dense map and the floor, as they were when the sums were given up.
    """

    def __init__(
        self, capacity: float, sums: Scatter | None = None, physics: Physics | None = None
    ) -> None:
        self.sample, self.sums, self._physics = Reservoir(capacity), sums, physics
        self.signals = Scatter(sums.budget, for_tuning=False) if sums and physics else None
        self.shapes: Shapes | None = None
        self.count = 0
        self.fingerprints = [np.empty(0, np.uint64)]
        self.fixed_weights: np.ndarray | None = None
        self.weights_vary = False
        self.last_dense: tuple[LinearBaseline | None, float | None] = None, None

    @classmethod
    def held_out(cls, budget: Budget, shapes: Shapes | None, processes: int = 1) -> "Collection":
        """An empty one, for the validation pairs that go with training pairs of those shapes."""
        collection = cls(min(_HELD_OUT, budget.gb * 1e9 / 16) / processes)
        collection.shapes = shapes
        return collection

    def add(
        self,
        x: Samples,
        y: Samples,
        weights: np.ndarray | None = None,
        main_shape: tuple[int, ...] | None = None,
        keys: np.ndarray | None = None,
    ) -> None:
        """The rows may be kept by reference."""
        self._admit(Shapes(x.shape, y.shape, x.shape if main_shape is None else tuple(main_shape)))
        self._note_weights(weights)
        keys = pair_hashes(x.rows, y.rows) if keys is None else keys
        arrival = np.arange(self.count, self.count + len(keys))
        self.sample.add(Batch(keys, arrival, x.rows, y.rows, weights))
        self.count += len(keys)
        if self.count <= _FINGERPRINTS:
            self.fingerprints.append(fingerprints(x.rows, y.rows))
        if self.sums is not None:
            self.sums.add(x, y)
        if self.signals is not None and self._physics is not None:
            clean = x if self._physics.task == "forward" else y
            self.signals.add(clean, clean)

    def drop_sums(self) -> None:
        self.sums = self.signals = None

    def _admit(self, shapes: Shapes) -> None:
        known = self.shapes = self.shapes or shapes
        if not same_sizes(known, shapes):
            raise LinbenchError(
                f"These samples map {shapes.inputs} to {shapes.targets}, but earlier ones mapped "
                f"{known.inputs} to {known.targets}. A linear map needs one size throughout."
            )

    def _note_weights(self, weights: np.ndarray | None) -> None:
        """Sums can stand for weights only if those are the same for every sample."""
        if not self.count and weights is not None:
            self.fixed_weights = weights[0].copy()
        if weights is not None or self.fixed_weights is not None:
            new, old = (1 if each is None else each for each in (weights, self.fixed_weights))
            self.weights_vary |= not np.allclose(new, old, rtol=1e-5, atol=0)
        if self.weights_vary:
            self.fixed_weights = None
            self.drop_sums()

    def gathered(self, in_turn: InTurn) -> "Collection":
        """What all processes hold together. Each of them must call this."""
        facts = {
            "counts": np.array([self.count, self.weights_vary, self.sums is not None]),
            "fingerprints": np.concatenate(self.fingerprints),
        }
        if self.shapes is not None:
            facts |= {name: np.array(shape, np.int64) for name, shape in vars(self.shapes).items()}
        if self.fixed_weights is not None:
            facts["weights"] = self.fixed_weights[None]
        everyone = list(in_turn(facts))
        whole = Collection(self.sample.capacity * len(everyone))
        if self.sums and all(each["counts"][2] for each in everyone):
            sums = Scatter(self.sums.budget, self.sums.for_tuning)
            whole = Collection(whole.sample.capacity, sums, self._physics)
        whole.last_dense = self.last_dense
        for each in everyone:
            whole._merge_facts(each)
        failures = []
        for name in ("sample", "sums", "signals"):
            own, merged = getattr(self, name), getattr(whole, name)
            # The exchange goes on after a failure, so that no other process is left waiting.
            for state in in_turn({} if merged is None else own.state()):
                try:
                    if state:
                        merged.merge(state)
                except (LinbenchError, MemoryError) as error:
                    failures.append(error)
        if failures:
            raise failures[0]
        return whole

    def _merge_facts(self, facts: State) -> None:
        count, weights_vary, _ = facts["counts"].tolist()
        if count:
            self._admit(
                Shapes(*(tuple(facts[name].tolist()) for name in ("inputs", "targets", "main")))
            )
            self.weights_vary |= bool(weights_vary)
            self._note_weights(facts.get("weights"))
            self.fingerprints.append(facts["fingerprints"])
            self.count += count


def same_sizes(a: Shapes, b: Shapes) -> bool:
    sizes = [[math.prod(shape) for shape in vars(each).values()] for each in (a, b)]
    return sizes[0] == sizes[1]
