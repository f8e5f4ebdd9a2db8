"""What is kept of a stream of pairs: sums for the dense map, and samples for the other forms."""

from collections.abc import Callable, Iterable

import numpy as np

from linbench.baseline import settings
from linbench.baseline.core.hashing import fingerprints, pair_hashes
from linbench.baseline.core.reservoir import Reservoir
from linbench.baseline.core.samples import Samples
from linbench.baseline.core.shapes import Shapes
from linbench.baseline.exact.operators import Physics
from linbench.baseline.exact.scatter import Scatter
from linbench.errors import LinbenchError

State = dict[str, np.ndarray]
InTurn = Callable[[State], Iterable[State]]


class Collection:
    """Its memory is bounded, however many pairs are added.

    Args:
        in_memory: Whether the caller keeps every pair that it adds.

    Attributes:
        sums, signals: Of the pairs, and of their clean side for known physics. None once dropped.
        fixed_weights: The weights that every sample has had, while that is so.
        autoencodes: Whether every target so far has been its input, and without weights.
    """

    def __init__(
        self,
        capacity: float,
        sums: Scatter | None = None,
        physics: Physics | None = None,
        *,
        in_memory: bool = False,
    ) -> None:
        self._in_memory = in_memory
        self.sample, self.sums, self._physics = Reservoir(capacity), sums, physics
        self.signals = Scatter(sums.budget, for_tuning=False) if sums and physics else None
        self.shapes: Shapes | None = None
        self.count = 0
        self.fingerprints = [np.empty(0, np.uint64)]
        self.fixed_weights: np.ndarray | None = None
        self.weights_vary = False
        self.autoencodes = True

    def add(
        self,
        x: Samples,
        y: Samples,
        weights: np.ndarray | None = None,
        main_shape: tuple[int, ...] | None = None,
        hashes: np.ndarray | None = None,
    ) -> None:
        """The rows may be kept by reference. `hashes` are those of the pairs, if at hand."""
        self._admit(Shapes(x.shape, y.shape, x.shape if main_shape is None else tuple(main_shape)))
        self._note_weights(weights)
        self.autoencodes &= y.rows is x.rows and weights is None
        hashes = pair_hashes(x.rows, y.rows) if hashes is None else hashes
        self.sample.add(hashes, x.rows, y.rows, weights)
        self.count += len(hashes)
        if self.count <= settings.FINGERPRINTS:
            known = hashes if y.rows is x.rows and weights is None else None
            self.fingerprints.append(fingerprints(x.rows, y.rows) if known is None else known)
        if self.sums is not None:
            self.sums.add(x, y, in_memory=self._in_memory or self.sample.has_all)
        if self.signals is not None and self._physics is not None:
            clean = self._physics.signals(x, y)
            self.signals.add(clean, clean)

    def drop_sums(self) -> None:
        self.sums = self.signals = None

    def _admit(self, shapes: Shapes) -> None:
        known = self.shapes = self.shapes or shapes
        if not known.matches(shapes):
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
            "counts": np.array([self.count, self.weights_vary, self.autoencodes]),
            "has_sums": np.array([self.sums is not None]),
            "fingerprints": np.concatenate(self.fingerprints),
        }
        if self.shapes is not None:
            facts |= {name: np.array(shape, np.int64) for name, shape in vars(self.shapes).items()}
        if self.fixed_weights is not None:
            facts["weights"] = self.fixed_weights[None]
        everyone = list(in_turn(facts))
        whole = Collection(self.sample.capacity * len(everyone))
        if self.sums and all(each["has_sums"][0] for each in everyone):
            sums = Scatter(self.sums.budget, self.sums.for_tuning)
            whole = Collection(whole.sample.capacity, sums, self._physics)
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
        count, weights_vary, autoencodes = facts["counts"].tolist()
        if count:
            self._admit(
                Shapes(*(tuple(facts[name].tolist()) for name in ("inputs", "targets", "main")))
            )
            self.weights_vary |= bool(weights_vary)
            self.autoencodes &= bool(autoencodes)
            self._note_weights(facts.get("weights"))
            self.fingerprints.append(facts["fingerprints"])
            self.count += count
