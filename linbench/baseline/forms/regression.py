"""Forms that are a ridge regression on some view of the samples, which nearly all are.

Such a form says what its features and responses are, what it expects of the coefficients, and
which map they make. Drawing rows, weighing them, summing and solving are written here, once.
"""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import chunks, spaced
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.ridge import Prior, RidgePath, Setting
from linbench.baseline.core.shapes import View
from linbench.baseline.core.sums import Rows, Sums
from linbench.baseline.forms.base import Context, Form, Path
from linbench.baseline.maps.linear import LinearMap

RowIndex = slice | Tensor


class FormSize(NamedTuple):
    """The size of a form's regressions, from which their cost follows."""

    groups: int  # separate regressions, which share one ridge
    features: int
    outputs: int

    def is_affordable(self, context: Context) -> bool:
        """Whether its sums fit the memory, and decomposing them takes no more than seconds."""
        numbers = self.groups * self.features * max(self.features, self.outputs)
        work = self.groups * self.features**3
        return numbers <= context.max_elements and work <= settings.LARGE**3


@dataclass(frozen=True)
class RidgeForm(Form):
    """responses ≈ features · coefficients, in each group.

    Attributes:
        reweighted: The settings of earlier rounds. After each, the prior gives every feature a
            weight that grows with its coefficients, so that the few that matter stand out.
    """

    reweighted: tuple[Setting, ...] = field(default=(), kw_only=True)

    @abstractmethod
    def size(self, context: Context) -> FormSize: ...

    @abstractmethod
    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        """(groups, rows, features), linear in the (samples, inputs).

        There is a row for each site of `row_view` in each sample, and `rows` picks among those.
        """

    @abstractmethod
    def responses(self, targets: Tensor) -> Tensor:
        """(groups, all rows, outputs), linear in the (samples, outputs)."""

    @abstractmethod
    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        """From (groups, features, outputs)."""

    def prior(self) -> Prior:
        """By default, features of equal spread are expected to have coefficients of equal size."""
        return Prior()

    def adapted(self, train: Pairs, context: Context) -> Self:
        """The form with whatever its features take from the training pairs."""
        return self

    @property
    def sums_key(self) -> Hashable:
        """Forms with the same key have the same features and responses, and share their sums."""
        return replace(self, reweighted=())

    def path(self, train: Pairs, context: Context) -> Path:
        form = self.adapted(train, context)
        return RegressionPath(form, form.solve(train, context), context)

    def solve(self, train: Pairs, context: Context, ranks: tuple[int, ...] = ()) -> RidgePath:
        prior = self.prior()
        if self.reweighted:
            earlier = replace(self, reweighted=self.reweighted[:-1])
            importance = train.cached(
                (self, context.rows_per_feature),
                lambda: earlier.solve(train, context, ranks).importance(self.reweighted[-1]),
            )
            prior = replace(prior, weights=importance**settings.REWEIGHTING_POWER)
        return RidgePath(self.sums(train, context), prior, ranks)

    def work(self, context: Context) -> float:
        groups, features, outputs = self.size(context)
        rows = self._rows_wanted(context.samples, context)
        return groups * rows * min(rows, features) * (features + outputs)

    def for_remainder(self) -> Form:
        return replace(self, reweighted=())

    def reweightings(self, chosen: Setting) -> Iterator[Self]:
        """The next round, for the `variations` of a form whose features may be sparse."""
        if len(self.reweighted) < settings.REWEIGHTING_ROUNDS:
            yield replace(self, reweighted=(*self.reweighted, chosen))

    def sums(self, pairs: Pairs, context: Context) -> Sums | Rows:
        """Over as many rows as the regression needs, each with its weight in the loss."""
        size, view = self.size(context), self.row_view(context.shapes)
        wanted = self._rows_wanted(len(pairs), context)
        parts = self._parts(pairs, view, size, wanted, 2 * context.rows_per_feature)
        return pairs.cached((self.sums_key, wanted), lambda: _total(parts, size.features))

    def _rows_wanted(self, samples: int, context: Context) -> int:
        """A dense form gets all of them, since it is the last to stop gaining from more."""
        size, rows = self.size(context), samples * self.row_view(context.shapes).sites
        features = max(size.features, settings.FEWEST_FEATURES / size.groups)
        return rows if self.dense else min(rows, math.ceil(context.rows_per_feature * features))

    def _parts(
        self, pairs: Pairs, view: View, size: FormSize, wanted: int, fewest_samples: int
    ) -> Iterator[Rows]:
        """About `wanted` rows, drawn at random from those that count, in chunks."""
        counted = float(view.sites)  # rows of a sample
        if pairs.weights is not None and view.sites > 1:
            some = view.rows(pairs.thinned(settings.GLANCE).weights)  # type: ignore[arg-type]
            counted = max(float((some.amax(dim=1) > 0).float().mean()) * view.sites, 1)
        samples = max(math.ceil(wanted / counted), fewest_samples if view.sites > 1 else 1)
        drawn = torch.arange(len(pairs))[spaced(len(pairs), samples)]
        share = wanted / (len(drawn) * counted)
        width = max(min(share, 1) * counted * size.groups * size.features, pairs.inputs.shape[1])
        generator = torch.Generator().manual_seed(0)
        weights = None if pairs.weights is None else row_weights(view, pairs.weights[drawn])[0]
        # Each product with a wide matrix has a fixed cost, so their chunks are longer.
        for part in chunks(
            len(drawn), min(int(width), settings.CHUNK * view.sites // size.features)
        ):
            some_pairs = pairs[part if len(drawn) == len(pairs) else drawn[part]]
            rows: RowIndex = slice(None)
            kept = torch.ones(len(some_pairs) * view.sites, dtype=torch.bool)
            if share < 1 and view.sites > 1:
                kept = torch.rand(len(kept), generator=generator) < share
            if weights is not None:
                kept &= weights[part].flatten() > 0
            if not kept.all() and kept.any():
                rows = kept.nonzero()[:, 0]
            x = _precise(self.features(some_pairs.inputs, rows))
            responses = self.responses(some_pairs.targets)[:, rows]
            # The product with so many outputs is most of the work, and float32 halves it.
            y = responses.numpy() if size.outputs > settings.LARGE else _precise(responses)
            if weights is not None:
                roots = weights[part].flatten()[rows, None].sqrt().numpy()
                x, y = x * roots, y * roots
            yield Rows(x, y)


@dataclass(frozen=True)
class RegressionPath:
    form: RidgeForm
    solved: RidgePath
    context: Context

    def errors(self, held_out: Pairs) -> np.ndarray:
        return self.solved.errors(self.form.sums(held_out, self.context))

    def map(self, setting: Setting) -> LinearMap:
        coefficients = torch.from_numpy(self.solved.coefficients(setting))
        return self.form.to_map(coefficients, self.solved.ridge(setting))


def row_weights(view: View, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A weight for each row, (samples, sites), and the share of it that each target really has.

    Scaling all weights of one output changes no regression, so that is taken out first.
    """
    rows = view.rows(weights)
    tiny = torch.finfo(rows.dtype).tiny
    rows = rows / rows.amax(dim=0).clamp(min=tiny)
    largest = rows.amax(dim=1, keepdim=True)
    shares = view.unfold((rows / largest.clamp(min=tiny)).reshape(len(weights), -1))
    return largest.reshape(len(weights), -1), shares


def _total(parts: Iterator[Rows], features: int) -> Sums | Rows:
    """The rows themselves if they are fewer than the features, and else their sums."""
    waiting: list[Rows] = []
    total: Sums | None = None
    for part in parts:
        waiting.append(part)
        if total is not None or sum(rows.count for rows in waiting) >= features:
            for rows in waiting:
                total = rows.sums() if total is None else total + rows.sums()
            waiting = []
    if total is not None:
        return total
    if len(waiting) == 1:
        return waiting[0]
    x, y = [rows.x for rows in waiting], [rows.y for rows in waiting]
    return Rows(np.concatenate(x, axis=1), np.concatenate(y, axis=1))


def _precise(values: Tensor) -> np.ndarray:
    dtype = torch.complex128 if values.is_complex() else torch.float64
    return values.to(dtype, memory_format=torch.contiguous_format).numpy()
