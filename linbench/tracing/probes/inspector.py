"""Run each check of a model once, and remember what it found.

    for batch in loader:
        loss = self.training_step(batch)
        loss.backward()

Only the first of these steps is probed. A later one is probed only if it is of another kind.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TypeVar

from torch import Tensor

from linbench.errors import LinbenchError, ProbeError
from linbench.tracing.probes.movement import Movement, Run
from linbench.tracing.probes.receptive_field import ReceptiveField, find_receptive_field
from linbench.tracing.probes.samples import SampleLayout, find_layout
from linbench.tracing.remedies import PAIR, PREDICT

Found = TypeVar("Found")

_ATTEMPTS = 3  # a check that fails in the sanity check may still work in training


class Inspection:
    """The checks of one step. The model runs only if one of them has no remembered answer.

    Attributes:
        failed: Whether a check could not run, so that its answer is only the usual one.
    """

    def __init__(
        self, memory: "Inspector", kind: Hashable, run: Run, inputs: Sequence[Tensor]
    ) -> None:
        self.failed = False
        self._memory, self._run, self._inputs = memory, run, list(inputs)
        self._kind = kind, *(tuple(size > 1 for size in own.shape[1:]) for own in inputs)

    def layout(self, rows: int, is_index: list[bool]) -> SampleLayout:
        """How the batch's rows make up samples. The arguments are those of `find_layout`."""
        known = self._memory.found.get(("layout", self._kind))
        if isinstance(known, SampleLayout) and not rows % known.rows_per_sample:
            return known
        usual = SampleLayout.by_shape(self._inputs, rows)
        if rows == 1:
            return usual
        key = "layout", self._kind, rows
        layout = self._checked(key, lambda: find_layout(self._movement, rows, is_index), usual)
        if layout.rows_per_sample > 1:
            self._memory.check_equal_sizes(layout.rows_per_sample, rows)
        if layout.rows_per_sample < rows and not self.failed:  # it holds for other batch sizes
            self._memory.found["layout", self._kind] = layout
        return layout

    def receptive_field(self, values: dict[int, Tensor], targets: Tensor) -> ReceptiveField:
        """What the model can see. That holds for other sizes too, unless it names elements."""
        any_size = "field", self._kind, tuple(size > 1 for size in targets.shape[1:])
        if isinstance(known := self._memory.found.get(any_size), ReceptiveField):
            return known
        key = any_size, *(own.shape[1:] for own in (*values.values(), targets))
        found = self._checked(
            key, lambda: find_receptive_field(self._movement, values, targets), ReceptiveField()
        )
        if found.fits_any_size and not self.failed:
            self._memory.found[any_size] = found
        return found

    def holds(self, claim: str, check: Callable[[Movement], bool]) -> bool:
        """The remembered answer to any other question about this kind of step."""
        return self._checked((claim, self._kind), lambda: check(self._movement), False)

    @cached_property
    def _movement(self) -> Movement:
        return Movement(self._run, self._inputs)

    def _checked(self, key: Hashable, check: Callable[[], Found], usual: Found) -> Found:
        """The remembered answer, else that of `check`, else `usual` with `failed` set."""
        found, failures = self._memory.found, self._memory.failures
        if key not in found and not self.failed and failures[self._kind] < _ATTEMPTS:
            try:
                found[key] = check()
            except ProbeError:
                failures[self._kind] += 1
        self.failed |= key not in found
        return found.get(key, usual)  # type: ignore[return-value]


class Inspector:
    """What the checks have found in the steps of one run."""

    def __init__(self) -> None:
        self.found: dict[Hashable, object] = {}
        self.failures: Counter[Hashable] = Counter()
        self._sample_rows: tuple[int, bool] | None = None

    def step(self, kind: Hashable, run: Run, inputs: Sequence[Tensor]) -> Inspection:
        """`kind` tells apart steps that may differ in what they see, besides by their shapes."""
        return Inspection(self, kind, run, inputs)

    def check_equal_sizes(self, sample_rows: int, rows: int) -> None:
        """Graphs of varying size show as batches that do not divide, each of another length."""
        earlier, self._sample_rows = self._sample_rows, (sample_rows, sample_rows == rows)
        if earlier and earlier[0] != sample_rows and (earlier[1] or sample_rows == rows):
            raise LinbenchError(
                "Rows of a batch read one another, as the nodes of a graph do, and the samples "
                f"differ in size ({earlier[0]:,} rows, then {sample_rows:,}). A linear map takes "
                f"one size only. Pass {PAIR} and {PREDICT}, with every sample on one grid."
            )
