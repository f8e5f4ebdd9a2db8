"""The errors of several predictors on the same samples."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from typing_extensions import override

from linbench.baseline.gather import gather


class Errors(NamedTuple):
    """`by_sample[k, i]` is predictor k's mean squared error on sample i."""

    by_sample: np.ndarray
    target_power: float  # the mean square of the targets

    @property
    def mse(self) -> np.ndarray:
        return self.by_sample.mean(axis=1)

    @property
    def nrmse(self) -> np.ndarray:
        """‖error‖ / ‖truth‖ over all samples."""
        return np.sqrt(self.mse / self.target_power)


class PairedErrors(Metric):
    """Keeps each sample's squared errors, on the CPU in float64, so that they can be paired.

    Example:
        >>> errors = PairedErrors()
        >>> errors.update(torch.zeros(3, 2), torch.ones(3, 2), torch.full((3, 2), 2.0))
        >>> errors.compute().mse
        array([1., 4.])
    """

    is_differentiable = False
    full_state_update = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"compute_with_cache": False, **kwargs})
        self._batches: list[Tensor] = []

    @property
    def samples(self) -> int:
        """How many samples this process has added."""
        return sum(batch.shape[1] for batch in self._batches)

    @override
    def update(self, targets: Tensor, *predictions: Tensor) -> None:
        """Add a batch. Each prediction has the targets' size, or that of one target."""
        rows = targets.detach().cpu().reshape(len(targets), -1).double()
        norms = [torch.linalg.vector_norm(rows, dim=1)]
        for predicted in predictions:
            difference = rows - predicted.detach().cpu().reshape(-1, rows.shape[1])
            norms.append(torch.linalg.vector_norm(difference, dim=1))
        self._batches.append(torch.stack(norms).square() / rows.shape[1])

    @override
    def compute(self) -> Errors | None:
        """The errors so far, if any. In a distributed run, call it in each process."""
        own = {"errors": torch.cat(self._batches, dim=1).numpy()} if self._batches else {}
        states = gather(own, self.process_group) if self.sync_on_compute else [own]
        parts = [state["errors"] for state in states if state]
        if not parts:
            return None
        if all(np.array_equal(part, parts[0], equal_nan=True) for part in parts):
            parts = parts[:1]  # every process scored the same samples
        # A DistributedSampler deals the samples out in turn.
        order = np.argsort(np.concatenate([np.arange(p.shape[1]) for p in parts]), kind="stable")
        merged = np.hstack(parts)[:, order]
        return Errors(merged[1:], float(merged[0].mean()))

    @override
    def reset(self) -> None:
        super().reset()
        self._batches = []
