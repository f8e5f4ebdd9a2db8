"""Each output from a few inputs of its own: y[j] = Σ w[j, k] · x[k], over the neighbours k of j.

It suits graphs, stations and scattered points, and needs no coordinates. An output's neighbours
are the inputs that are most correlated with it, or those that weigh most in the dense map. The
outputs may also be the target's Fourier modes, for inputs that are measured in that domain.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.ridge import Setting
from linbench.baseline.core.shapes import View, long_axes
from linbench.baseline.forms.base import Context, Form
from linbench.baseline.forms.dense import Dense
from linbench.baseline.forms.regression import FormSize, RidgeForm, RowIndex
from linbench.baseline.maps.linear import LinearMap, SparseMap, hartley_modes


@dataclass(frozen=True)
class Neighbours(RidgeForm):
    """`count` inputs for each output: a cell of the target, or a mode over the grid of `modes`."""

    count: int
    modes: View | None = None
    by_weight: bool = False
    chosen: Tensor = field(default=None, compare=False)  # type: ignore[assignment]

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        shapes, counts = context.shapes, _counts(context)
        if not counts or shapes.input_size * shapes.target_size > context.max_elements:
            return
        first = min(counts, key=lambda count: abs(count - settings.FIRST_NEIGHBOURS))
        yield cls(first)
        grid = long_axes(shapes.targets)[-2:]
        if not context.windows and shapes.target_size >= settings.SMALLEST_IMAGE**2:
            yield cls(first, View.of(shapes.targets, grid))

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        if not self.reweighted:
            counts = _counts(context)
            more = [count for count in counts if count > self.count]
            fewer = [count for count in counts if count < self.count]
            for count in more[:1] + fewer[-1:]:
                yield Neighbours(count, self.modes, self.by_weight)
            if self.modes is None and Dense(standardised=False) in Dense.candidates(context):
                yield Neighbours(self.count, by_weight=True)
        yield from self.reweightings(chosen)

    @property
    def family(self) -> Hashable:
        return Neighbours, self.modes, self.by_weight, bool(self.reweighted)

    @property
    def kind(self) -> Hashable:
        return Neighbours

    def adapted(self, train: Pairs, context: Context) -> Self:
        def ranked() -> Tensor:
            ties = _weights(train, context) if self.by_weight else _correlations(train, self.modes)
            return ties.abs_().topk(_counts(context)[-1], dim=1).indices

        order = train.cached((Neighbours, self.modes, self.by_weight), ranked)
        return replace(self, chosen=order[:, : self.count])

    def size(self, context: Context) -> FormSize:
        return FormSize(context.shapes.target_size, self.count, 1)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        return inputs[rows].T.contiguous().double()[self.chosen].transpose(1, 2)

    def responses(self, targets: Tensor) -> Tensor:
        return hartley_modes(targets, self.modes).T[:, :, None]

    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        output = "output" if self.modes is None else "Fourier mode"
        inputs = "weightiest" if self.by_weight else "most correlated"
        words = f"each {output} from its {self.count} {inputs} inputs"
        return SparseMap(
            words=words + (", reweighted" if self.reweighted else ""),
            ridge=ridge,
            chosen=self.chosen.contiguous(),
            weights=coefficients[:, :, 0],
            modes=self.modes,
        )


def _counts(context: Context) -> list[int]:
    """Up to half of the inputs. Past that, a dense map does as well."""
    shapes = context.shapes
    return [
        count
        for count in settings.NEIGHBOUR_COUNTS
        if 2 * count <= shapes.input_size
        and shapes.target_size * count**2 <= min(settings.GROUPED_SUMS, context.max_elements)
    ]


def _correlations(train: Pairs, modes: View | None) -> Tensor:
    """(outputs, inputs), up to a factor for each output."""
    size = train.shapes.input_size * train.shapes.target_size
    some = train.thinned(settings.SCREENING_WORK // size * train.shapes.target_size)
    spreads = some.inputs.norm(dim=0).clamp(min=1e-30)
    return hartley_modes(some.targets, modes).T @ (some.inputs / spreads)


def _weights(train: Pairs, context: Context) -> Tensor:
    """(outputs, inputs): the coefficients of a ridge regression on standardised inputs."""
    dense = Dense(standardised=True).adapted(train, context).solve(train, context)
    coefficients = torch.from_numpy(dense.coefficients(dense.cross_validated)[0])
    return coefficients.T * train.inputs.norm(dim=0)
