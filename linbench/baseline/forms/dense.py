"""Dense maps: y = A x, with every entry of A free, and a rank that may be below the model's.

This is the paper's map, but held-out pairs choose its ridge and its rank. The forms differ in the
features that the ridge acts on: the inputs as they are, standardised, or reweighted.
"""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.baseline import settings
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.ridge import Prior, Setting
from linbench.baseline.forms.base import Context, Form, Path
from linbench.baseline.forms.regression import FormSize, RegressionPath, RidgeForm, RowIndex
from linbench.baseline.maps.linear import DenseMap, LinearMap


@dataclass(frozen=True)
class DenseForm(RidgeForm):
    """Reduced-rank regression of the whole target on some features. A sample is a row."""

    dense: ClassVar[bool] = True
    # The root of each output's weight. The best cut to a rank depends on it.
    scale: Tensor | None = field(default=None, compare=False, kw_only=True)

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def encoder(self, coefficients: Tensor) -> Tensor:
        """(components, features) as (components, inputs)."""

    def responses(self, targets: Tensor) -> Tensor:
        return (targets if self.scale is None else targets * self.scale.to(targets))[None]

    def adapted(self, train: Pairs, context: Context) -> Self:
        return self if train.weights is None else replace(self, scale=train.output_weights.sqrt())

    def path(self, train: Pairs, context: Context) -> Path:
        form = self.adapted(train, context)
        return _CutPath(form, form.solve(train, context, ranks_to_try(context)), context)

    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        identity = torch.eye(coefficients.shape[2], dtype=torch.float64)
        return self.from_factors(coefficients[0], identity, ridge, self.name)

    def from_factors(self, left: Tensor, right: Tensor, ridge: float, words: str) -> LinearMap:
        """From coefficients that are left · right."""
        decoder = right.T
        if self.scale is not None:
            decoder = decoder / self.scale.where(self.scale > 0, math.inf)[:, None]
        return DenseMap(words=words, ridge=ridge, encoder=self.encoder(left.T), decoder=decoder)


class _CutPath(RegressionPath):
    """Its maps are kept as two factors, which for few samples or a low rank are far smaller."""

    form: DenseForm

    def map(self, setting: Setting) -> LinearMap:
        rank, words = ranks_to_try(self.context)[setting.rank], self.form.name
        if setting.rank:
            words += f", cut to rank {rank}"
        else:
            rank = components_to_keep(self.context)
        left, right = map(torch.from_numpy, self.solved.factors(setting, rank))
        return self.form.from_factors(left, right, self.solved.ridge(setting), words)


def ranks_to_try(context: Context) -> tuple[int, ...]:
    """The model's rank, and some below it."""
    return (context.rank, *(rank for rank in settings.LOWER_RANKS if rank < context.rank))


def components_to_keep(context: Context) -> int:
    """Components past the model's rank serve only the curve, so many are not worth their cost."""
    shapes = context.shapes
    if shapes.max_rank * shapes.target_size <= settings.CHUNK:
        return shapes.max_rank
    return min(2 * context.rank, shapes.max_rank)


@dataclass(frozen=True)
class Dense(DenseForm):
    """On the inputs from `start` on: all of them, or the side inputs alone."""

    standardised: bool
    start: int = 0

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        shapes = context.shapes
        forms = [cls(standardised=False)]
        if context.unlike_units:
            forms.append(cls(standardised=True))
        forms.append(cls(standardised=True, start=math.prod(shapes.main)))
        for form in forms:
            inputs = shapes.input_size - form.start
            side, widest = min(context.samples, inputs), max(inputs, shapes.target_size)
            if 0 < side <= settings.LARGE and side * widest <= context.max_elements:
                yield form

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        if (self.standardised or not context.unlike_units) and self.size(context).features > 1:
            yield from replace(self, standardised=True).reweightings(chosen)

    @property
    def name(self) -> str:
        if self.start:
            return "dense on the side inputs"
        if self.reweighted:
            return "dense, reweighted towards the inputs that matter"
        return "dense on standardised features" if self.standardised else "dense with a tuned ridge"

    @property
    def family(self) -> Hashable:
        return self.name

    @property
    def kind(self) -> Hashable:
        return self.sums_key

    @property
    def sums_key(self) -> Hashable:
        return Dense, self.start

    def size(self, context: Context) -> FormSize:
        return FormSize(1, context.shapes.input_size - self.start, context.shapes.target_size)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        return inputs[None, rows, self.start :]

    def prior(self) -> Prior:
        return Prior(units="group" if self.standardised else None)

    def encoder(self, coefficients: Tensor) -> Tensor:
        return pad(coefficients, (self.start, 0))
