"""The errors of several predictors on the same samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from typing_extensions import override

from linbench.processes import gather


class Tally(NamedTuple):
    """Weighted sums of errors, in float64."""

    squared: np.ndarray  # over each sample
    absolute: np.ndarray
    by_axis: tuple[np.ndarray, ...]  # of the squares, over all but each axis asked for


def tally(
    predictions: Tensor,
    targets: Tensor,
    weights: Tensor | None = None,
    scale: Tensor | None = None,
    axes: Sequence[int] = (),
) -> Tally:
    """All have the targets' number of elements. `axes` count within a sample; −1 is skipped."""
    shape = len(targets), targets.shape[1:].numel()
    # A difference in float32 is exact to its own rounding, however close the two are.
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.abs(_floats(targets, shape) - _floats(predictions, shape), dtype=np.float64)
        if scale is not None:
            sizes *= np.abs(_floats(scale, shape))
        weighted = sizes
        if weights is not None:
            counts = _floats(weights, shape)
            sizes[counts == 0] = 0  # even a NaN
            weighted = sizes * counts
        by_element = None
        if max(axes, default=-1) >= 0:
            by_element = np.einsum("ij,ij->j", weighted, sizes).reshape(targets.shape[1:])
        return Tally(
            squared=np.einsum("ij,ij->i", weighted, sizes),
            absolute=np.einsum("ij->i", weighted),
            by_axis=tuple(_sums_along(by_element, axis) for axis in axes),
        )


def _floats(values: Tensor, shape: tuple[int, int]) -> np.ndarray:
    """In float32 or wider. For one batch NumPy is faster than torch, which wakes its threads."""
    wide = values.to(torch.promote_types(values.dtype, torch.float32))
    return wide.numpy(force=True).reshape(shape)


def _sums_along(values: np.ndarray | None, axis: int) -> np.ndarray:
    """Over all other axes; empty for an axis of −1."""
    if values is None or axis < 0:
        return np.empty(0)
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).sum(axis=1)


def sample_errors(predictions: Tensor, targets: Tensor) -> np.ndarray:
    """Each sample's MSE, in float64. The two have the same number of elements."""
    return tally(predictions, targets).squared / targets[0].numel()


def relative_l2(squared: np.ndarray, power: np.ndarray) -> float:
    """The mean of ‖error‖ / ‖target‖, from their squares, over the targets that are not zero."""
    return float(np.sqrt(squared[power > 0] / power[power > 0]).mean())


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

    def own(self) -> np.ndarray | None:
        """(predictors, samples) of this process alone, if it has any."""
        return np.hstack(self._batches) if self._batches else None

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
