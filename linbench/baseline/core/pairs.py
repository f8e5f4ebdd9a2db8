"""Pairs of inputs and targets, held in memory."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from linbench.baseline.core.chunks import column_sums, spaced
from linbench.baseline.core.samples import Samples, as_samples
from linbench.baseline.core.shapes import Shapes

Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Pairs:
    """Flat samples on the CPU.

    Attributes:
        inputs: (samples, inputs).
        targets: (samples, outputs). When autoencoding, it is the same tensor as `inputs`.
        weights: (samples, outputs): how much the loss counts each target. None is all ones.
    """

    inputs: Tensor
    targets: Tensor
    shapes: Shapes
    weights: Tensor | None = None
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, chosen: Any) -> Self:
        return self._changed(lambda values: values[chosen])

    @property
    def autoencodes(self) -> bool:
        return self.targets is self.inputs

    @property
    def counted_targets(self) -> int:
        """How many target elements the loss counts."""
        return self.targets.numel() if self.weights is None else int(self.weights.count_nonzero())

    @property
    def dense_work(self) -> float:
        """About how many multiplications a dense fit takes."""
        inputs, outputs = self.inputs.shape[1], self.targets.shape[1]
        return len(self) * min(len(self), inputs) * (inputs + outputs)

    @cached_property
    def output_weights(self) -> Tensor:
        """(outputs,): the mean weight of each output, scaled to a mean of 1."""
        if self.weights is None:
            return torch.ones(self.targets.shape[1], dtype=torch.float64)
        sums = column_sums(self.weights)
        return sums / sums.mean().clamp(min=1e-300)

    def cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """`make()`, kept for the next caller with the same key. Forms share their sums so."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def thinned(self, numbers: int, at_least: int = 1) -> Self:
        """Evenly spaced samples, whose targets hold at most about so many numbers."""
        most = max(numbers // self.targets.shape[1], at_least)
        return self if len(self) <= most else self[spaced(len(self), most)]

    def to(self, dtype: torch.dtype) -> Self:
        return self._changed(lambda values: values.to(dtype))

    def with_targets(self, targets: Tensor) -> Self:
        return replace(self, targets=targets)

    def mean_of(self, values: Tensor) -> Tensor:
        """(outputs,): the weighted mean over the samples of something in the targets' shape."""
        if self.weights is None:
            return column_sums(values) / len(values)
        return column_sums(values * self.weights) / column_sums(self.weights).clamp(min=1e-300)

    def weighted(self, residuals: Tensor) -> Tensor:
        """The residuals, scaled so that their mean square is the weighted MSE."""
        if self.weights is None:
            return residuals
        return residuals * (self.weights / self.weights.mean().clamp(min=1e-30)).sqrt()

    def as_samples(self) -> tuple[Samples, Samples]:
        """The inputs and targets, as the exact solver takes them."""
        x = as_samples(self.inputs, "inputs")._replace(shape=self.shapes.inputs)
        y = x if self.autoencodes else as_samples(self.targets, "targets")
        return x, y._replace(shape=self.shapes.targets)

    def fixed_weights(self) -> np.ndarray | None:
        """The weight of each output, as the exact solver takes it."""
        return None if self.weights is None else self.output_weights.numpy()

    def _changed(self, change: Callable[[Tensor], Tensor]) -> Self:
        inputs = change(self.inputs)
        targets = inputs if self.autoencodes else change(self.targets)
        weights = None if self.weights is None else change(self.weights)
        return replace(self, inputs=inputs, targets=targets, weights=weights)
