"""The streaming form of `fit`."""

from typing import Any

from torchmetrics import Metric
from typing_extensions import override

from linbench.axis_labels import TrainingLabels
from linbench.baseline.core.samples import as_pair, check_finite
from linbench.baseline.exact.scatter import Scatter
from linbench.baseline.exact.solver import Ridge, Solver
from linbench.baseline.maps.model import LinearBaseline
from linbench.memory import Budget
from linbench.processes import gather


class Moments(Metric):
    """Accumulates batches of pairs, and solves for the optimal map whenever asked.

    The result does not depend on how the samples were batched, ordered or spread over processes.
    Memory stops growing once the samples outnumber the input features. The sums live on the CPU
    in float64, whatever device or dtype a parent module is moved to, and stay out of its
    `state_dict`.

    Example:
        >>> import numpy as np
        >>> moments = Moments()
        >>> for batch in np.random.default_rng(0).normal(size=(10, 32, 6)):
        ...     moments.update(batch)
        >>> moments.solve(rank=2).samples
        320
    """

    is_differentiable = False
    full_state_update = False

    def __init__(self, *, memory_gb: float | None = None, **kwargs: Any) -> None:
        super().__init__(**{"compute_with_cache": False, **kwargs})
        self._scatter = Scatter(Budget(memory_gb))
        self._labels = TrainingLabels.of()  # of the first batch

    @property
    def samples(self) -> int:
        """How many samples this process has added."""
        return self._scatter.count

    @override
    def update(self, inputs: Any, targets: Any = None) -> None:
        """Add a batch; `targets=None` autoencodes. A refused batch changes nothing."""
        x, y = as_pair(inputs, targets)
        check_finite(x, y)
        if not self.samples:
            self._labels = TrainingLabels.of(inputs, targets)
        self._labels.check("this batch's", inputs, inputs if targets is None else targets)
        rows = x.rows.copy()  # the caller may reuse its buffers
        target_rows = rows if y.rows is x.rows else y.rows.copy()
        self._scatter.add(x._replace(rows=rows), y._replace(rows=target_rows))

    @override
    def forward(self, inputs: Any, targets: Any = None) -> None:
        """The same as `update`: one batch has no value of its own."""
        self.update(inputs, targets)

    @override
    def merge_state(self, incoming_state: "Moments") -> None:  # type: ignore[override]
        """Add the samples of another `Moments`."""
        self._scatter.merge(incoming_state._scatter.state())
        self._update_count += incoming_state._update_count

    def solve(
        self,
        rank: int | None = None,
        *,
        affine: bool = True,
        ridge: Ridge = 0.0,
        weights: Any = None,
    ) -> LinearBaseline:
        """What `fit` gives on all samples so far. In a distributed run, call it in each process."""
        scatter = self._scatter
        if self.sync_on_compute and self.distributed_available_fn():
            scatter = Scatter(scatter.budget)
            for state in gather(self._scatter.state(), self.process_group):
                scatter.merge(state)
        solver = Solver(scatter.problem(), scatter.budget, affine=affine, weights=weights)
        return solver.solve(rank, ridge)._labelled(self._labels)

    @override
    def compute(self) -> LinearBaseline:
        """`solve()` with its defaults."""
        return self.solve()

    @override
    def reset(self) -> None:
        super().reset()
        self._scatter = Scatter(self._scatter.budget)
