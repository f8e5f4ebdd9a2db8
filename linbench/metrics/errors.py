"""The errors of several predictors on the same samples."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from typing_extensions import override

from linbench.baseline.gather import gather


def sample_errors(predictions: Tensor, targets: Tensor) -> np.ndarray:
    """Each sample's MSE, in float64. The two have the same number of elements."""
    rows = targets.detach().cpu().reshape(len(targets), -1)
    # A difference in float32 is exact to its own rounding, however close the two are.
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    difference = (rows - predictions.detach().cpu().reshape(rows.shape)).numpy()
    return np.einsum("ij,ij->i", difference, difference, dtype=np.float64) / rows.shape[1]


class PairedErrors(Metric):
    """Keeps each sample's squared errors, on the CPU in float64, so that they can be paired.

    Example:
        >>> errors = PairedErrors()
        >>> targets, ones = torch.zeros(3, 2), torch.ones(3, 2)
        >>> errors.update(sample_errors(ones, targets), sample_errors(2 * ones, targets))
        >>> errors.compute().mean(axis=1)
        array([1., 4.])
    """

    is_differentiable = False
    full_state_update = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"compute_with_cache": False, **kwargs})
        self._batches: list[np.ndarray] = []

    @property
    def samples(self) -> int:
        """How many samples this process has added."""
        return sum(batch.shape[1] for batch in self._batches)

    @override
    def update(self, *errors: np.ndarray) -> None:
        """Add a batch: each predictor's `sample_errors`."""
        self._batches.append(np.stack(errors))

    @override
    def compute(self) -> np.ndarray | None:
        """(predictors, samples), if any. In a distributed run, call it in each process."""
        own = {"errors": np.hstack(self._batches)} if self._batches else {}
        states = gather(own, self.process_group) if self.sync_on_compute else [own]
        parts = [state["errors"] for state in states if state]
        if not parts:
            return None
        if all(np.array_equal(part, parts[0], equal_nan=True) for part in parts):
            parts = parts[:1]  # every process scored the same samples
        # A DistributedSampler deals the samples out in turn.
        order = np.argsort(np.concatenate([np.arange(p.shape[1]) for p in parts]), kind="stable")
        return np.hstack(parts)[:, order]

    @override
    def reset(self) -> None:
        super().reset()
        self._batches = []
