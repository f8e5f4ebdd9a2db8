"""The contract between a form and the search that chooses among forms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from linbench.baseline.forms.axes import Reading, View, grids
from linbench.baseline.memory import Budget
from linbench.baseline.pairs import Pairs, Shapes, column_sums
from linbench.baseline.parts import Part

Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Data:
    """Training and validation pairs, less the training means. A refit has no validation pairs."""

    train: Pairs
    val: Pairs | None
    input_mean: Tensor
    target_mean: Tensor
    rank: int
    affine: bool
    budget: Budget
    memo: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def centred(
        cls, train: Pairs, val: Pairs | None, rank: int, affine: bool, budget: Budget
    ) -> Self:
        # Rounded, so that what is subtracted is exactly what is stored.
        input_mean = (column_sums(train.inputs) / len(train) * affine).to(train.inputs)
        target_mean = (train.target_mean(train.targets) * affine).to(train.targets)

        def centre(pairs: Pairs) -> Pairs:
            inputs = pairs.inputs - input_mean
            same = pairs.targets is pairs.inputs and target_mean.equal(input_mean)
            targets = inputs if same else pairs.targets - target_mean
            if pairs.weights is not None:
                targets = targets * (pairs.weights > 0)
            return replace(pairs, inputs=inputs, targets=targets)

        held_out = None if val is None else centre(val)
        means = input_mean.double(), target_mean.double()
        return cls(centre(train), held_out, *means, rank, affine, budget)

    def once(self, make: Callable[..., Made], **options: Any) -> Made:
        """`make(self, **options)`, kept for the next form that asks."""
        key = make, *options.items()
        if key not in self.memo:
            self.memo[key] = make(self, **options)
        return self.memo[key]

    def forget(self, *makers: Callable[..., Any]) -> None:
        for key in [key for key in self.memo if key[0] in makers]:
            del self.memo[key]

    @property
    def in_time(self) -> bool:
        """Whether the samples are known to follow each other in time."""
        return self.val is not None and self.val.blocks is not None

    @property
    def grids(self) -> list[Reading]:
        """A forecast's steps do not lie on its input's, so there time is no axis of a grid."""
        time = self.val.time_axis if self.val else None
        return [reading for reading in grids(self.shapes) if time not in reading[0].axes]

    @property
    def shapes(self) -> Shapes:
        return self.train.shapes

    @property
    def splits(self) -> list[Pairs]:
        return [self.train] if self.val is None else [self.train, self.val]

    @property
    def room(self) -> int:
        """The most numbers that one working array of a form may hold."""
        return min(2**25, int(self.budget.gb * 1e9 / 64))


class Picture(NamedTuple):
    title: str
    values: np.ndarray  # of one or two axes
    origin: tuple[int, ...]  # the label of the first entry along each
    labels: tuple[str, str]  # down and across


class Map(Part):
    """A fitted linear map from flat samples to flat samples, in the number type of its input."""

    words: str
    ridge: float
    source: View  # these two, where the map works on sites
    target: View

    def resized(self, shape: tuple[int, ...]) -> "Map | None":
        """The same map, cell by cell, for inputs of another shape; None where there is none."""
        return None

    def picture(self) -> Picture | None:
        return None


class Solved(NamedTuple):
    map: Map
    setting: Any  # what validation chose, for a refit


class Form(ABC):
    """Made from the inputs alone, so that other targets can be fitted at little cost.

    Attributes:
        sites: How a target is divided into rows of the regression. Each row has one weight, and
            the search makes up for weights that differ within a row.
        has_bias: Whether a bias is fitted when the form stands alone.
    """

    sites: View
    has_bias = True

    def __init__(self, data: Data) -> None:
        self.data = data
        self.sites = View.of(data.shapes.targets, ())

    @abstractmethod
    def fit(self, targets: list[Tensor], setting: Any = None) -> Solved:
        """`targets` are those of `data.splits`. Validation chooses a missing setting."""


Plan = Callable[[Data], Form]


def kept(form: Callable[..., Form], **options: Any) -> Plan:
    """The plan of a form that is costly to make, and will be fitted to other targets too."""
    return lambda data: data.once(form, **options)


class Trial(Protocol):
    @property
    def error(self) -> float: ...


Attempt = Callable[[Plan], Trial]  # fits a form, and gives its validation error


def least(attempt: Attempt, plans: dict[Any, Plan]) -> tuple[Any, float]:
    """The key of the plan of least error, and that error."""
    errors = {key: attempt(plan).error for key, plan in plans.items()}
    return min(errors.items(), key=lambda item: item[1])


def row_weights(sites: View, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A weight for each row, and the share of it that each element really has.

    Scaling all weights of one output changes no regression, so that is taken out first.
    """
    rows = sites.rows(weights)
    tiny = torch.finfo(rows.dtype).tiny
    rows = rows / rows.amax(dim=0).clamp(min=tiny)
    largest = rows.amax(dim=1)
    shares = rows / largest.clamp(min=tiny)[:, None]
    return largest, sites.unfold(shares.reshape(len(weights), *sites.grid, -1))
