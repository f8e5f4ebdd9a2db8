"""Pairs held in memory, as the forms of the baseline take them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from linbench.baseline.samples import Samples, as_samples

_CHUNK = 2**21  # numbers that are worked on at once
_FEW = 8


@dataclass(frozen=True)
class Shapes:
    """Of one sample. With side inputs, `inputs` is flat and begins with one of shape `main`."""

    inputs: tuple[int, ...]
    targets: tuple[int, ...]
    main: tuple[int, ...]

    @property
    def max_rank(self) -> int:
        return min(math.prod(self.inputs), math.prod(self.targets))


@dataclass(frozen=True)
class Pairs:
    """Flat samples on the CPU. For autoencoding, `targets is inputs`."""

    inputs: Tensor
    targets: Tensor
    shapes: Shapes
    weights: Tensor | None = None  # of each target element in the loss
    blocks: int | None = None  # where neighbours overlap: so many runs are about independent
    time_axis: int | None = None  # of an input, for forecasts that are known to be such

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, chosen: Any) -> Self:
        return self._changed(lambda name: getattr(self, name)[chosen])

    def thinned(self, numbers: int) -> Self:
        """Evenly spaced samples, so that neither side holds more than about so many numbers."""
        most = max(numbers // max(self.inputs.shape[1], self.targets.shape[1]), 1)
        return self[spaced(len(self), most)]

    def like(self, other: "Pairs") -> Self:
        """In the other's number type."""
        return self._changed(lambda name: getattr(self, name).to(other.inputs.dtype))

    def samples(self) -> tuple[Samples, Samples, np.ndarray | None]:
        """The inputs, targets and weights, as a `Collection` takes them."""
        x = as_samples(self.inputs, "inputs")._replace(shape=self.shapes.inputs)
        y = x if self.targets is self.inputs else as_samples(self.targets, "targets")
        weights = None if self.weights is None else self.weights.float().numpy()
        return x, y._replace(shape=self.shapes.targets), weights

    def joined(self, other: "Pairs") -> Self:
        both = self, other
        if (self.weights is None) != (other.weights is None):
            both = tuple(  # type: ignore[assignment]
                replace(p, weights=torch.ones_like(p.targets)) if p.weights is None else p
                for p in both
            )
        same = all(pairs.targets is pairs.inputs for pairs in both)
        first = both[0] if same else replace(both[0], targets=both[0].targets[:])
        return first._changed(lambda name: torch.cat([getattr(pairs, name) for pairs in both]))

    @cached_property
    def output_weights(self) -> Tensor:
        """The mean weight of each output, scaled to a mean of 1."""
        if self.weights is None:
            return torch.ones(self.targets.shape[1], dtype=torch.float64)
        sums = column_sums(self.weights)
        return sums / sums.mean()

    @cached_property
    def rounding(self) -> float:
        """Errors under this count as equal."""
        some = self.thinned(2**18).targets
        return 1e-12 * float((some - some.mean(dim=0)).double().square().mean())

    @property
    def numbers(self) -> int:
        """How many target elements count."""
        return self.targets.numel() if self.weights is None else int(self.weights.count_nonzero())

    @property
    def can_hold_out(self) -> bool:
        """Whether a fifth of them would be any evidence."""
        return len(self) >= (3 if self.targets.shape[1] >= 64 else 10)

    def target_mean(self, values: Tensor) -> Tensor:
        """The weighted mean over the samples of something in the targets' shape."""
        if self.weights is None:
            return column_sums(values) / len(values)
        return column_sums(values * self.weights) / column_sums(self.weights).clamp(min=1e-300)

    def errors(self, predictions: Tensor) -> Tensor:
        """Squared errors whose mean is the MSE, and which are about independent.

        There is one for each sample or block, or for each part of a sample if those are very few.
        """
        squares = (predictions - self.targets).square_()
        if self.weights is not None:
            squares = squares * (self.weights / self.weights.mean())
        errors, runs = squares.mean(dim=1), self.blocks
        if runs is None and len(self) < _FEW and squares.shape[1] >= _FEW**2:
            errors, runs = squares.flatten(), _FEW
        if runs is not None:
            errors = (
                torch.stack([run.sum() for run in errors.tensor_split(runs)]) * runs / len(errors)
            )
        return errors.double().nan_to_num(math.inf, math.inf).clamp(min=self.rounding)

    def _changed(self, change: Callable[[str], Tensor]) -> Self:
        inputs = change("inputs")
        targets = inputs if self.targets is self.inputs else change("targets")
        weights = None if self.weights is None else change("weights")
        return replace(self, inputs=inputs, targets=targets, weights=weights)


def spaced(count: int, most: int) -> Any:
    """An index for at most `most` of `count` items, evenly spaced."""
    return slice(None) if count <= most else torch.arange(most) * count // most


def chunks(count: int, width: int) -> list[slice]:
    """Slices that cover `count` rows of `width` numbers, a few million numbers at a time."""
    step = max(_CHUNK // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """`function(rows)`, without its temporaries ever being large."""
    first, *others = chunks(*rows.shape)
    head = function(rows[first])
    if not others:
        return head
    result = head.new_empty(len(rows), *head.shape[1:])
    result[first] = head
    for part in others:
        result[part] = function(rows[part])
    return result


def column_sums(rows: Tensor) -> Tensor:
    parts = (rows[part].sum(dim=0, dtype=torch.float64) for part in chunks(*rows.shape))
    return sum(parts, torch.zeros(rows.shape[1], dtype=torch.float64))


def mean_squares(rows: Tensor, transform: Callable[[Tensor], Tensor] = Tensor.double) -> Tensor:
    """Of each column of `transform(rows)`."""
    parts = (transform(rows[part]).double().square().sum(dim=0) for part in chunks(*rows.shape))
    return sum(parts) / len(rows)  # type: ignore[return-value]
