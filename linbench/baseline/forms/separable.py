"""One matrix along each axis: for resizing, and for mixing time and channels in turn."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from linbench.baseline.forms.axes import View
from linbench.baseline.forms.base import Attempt, Data, Form, Map, Solved, row_weights
from linbench.baseline.forms.regression import Regression, Rows, standardising
from linbench.baseline.pairs import spaced
from linbench.baseline.parts import Part

_SWEEPS = 8  # over the axes, at most
_WORK = 1e9  # multiplications in one sweep, at most


class Factor(Part):
    matrix: Tensor  # (inputs, outputs) along one axis


class SeparableMap(Map):
    shape: tuple[int, ...]  # of the input, without axes that are 1 long on both sides
    factors: Sequence[Factor]

    def forward(self, inputs: Tensor) -> Tensor:
        matrices = [factor.matrix for factor in self.factors]
        return _applied(_shaped(inputs, self.shape), matrices).reshape(len(inputs), -1)


class Separable(Form):
    """Alternating least squares: each matrix is a ridge regression, given the others."""

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._inner, self._outer = _paired_sizes(data)
        most = int(_WORK / _work(data))
        self._samples = [spaced(len(pairs), most) for pairs in data.splits]

    def fit(self, targets: list[Tensor], setting: tuple[float, ...] | None = None) -> Solved:
        splits = [
            (
                _shaped(pairs.inputs[chosen] * roots, self._inner),
                _shaped(each[chosen] * roots, self._outer),
            )
            for pairs, each, chosen in zip(self.data.splits, targets, self._samples, strict=True)
            for roots in [self._roots(pairs.weights, chosen)]
        ]
        matrices = list(map(_resizing, self._inner, self._outer))
        # The longest axis first, since its start is the poorest guess.
        axes = sorted(range(len(matrices)), key=lambda axis: -self._inner[axis])
        ridges, left = list[float](), math.inf
        for step in range(len(setting) if setting else _SWEEPS * len(axes)):
            axis = axes[step % len(axes)]
            ridge, error = _refit(matrices, axis, splits, setting[step] if setting else None)
            ridges.append(ridge)
            if not setting and axis == axes[-1]:
                if error > 0.98 * left:
                    break
                left = error
        fitted = SeparableMap(
            words="one matrix along each axis",
            ridge=ridges[-1],
            shape=self._inner,
            target=View.of(self.data.shapes.targets, tuple(range(len(self.data.shapes.targets)))),
            factors=tuple(Factor(matrix=matrix) for matrix in matrices),
        )
        return Solved(fitted, tuple(ridges))

    def _roots(self, weights: Tensor | None, chosen: slice | Tensor) -> Tensor | float:
        return 1.0 if weights is None else row_weights(self.sites, weights)[0][chosen, None].sqrt()


def _refit(
    matrices: list[Tensor], axis: int, splits: list[tuple[Tensor, Tensor]], ridge: float | None
) -> tuple[float, float]:
    """Replace one of the matrices. Gives its ridge and the training error."""
    sums = []
    for inputs, targets in splits:
        sides = _applied(inputs, matrices, skip=axis), targets
        x, y = (side.movedim(axis + 1, -1).reshape(-1, side.shape[axis + 1]) for side in sides)
        sums.append(Rows(x).sums(y))
    train, *val = sums
    regression = Regression(train.xx, standardising(train.xx.diagonal()))
    matrix, ridge = regression.fit(train, val, ridge)
    matrices[axis] = torch.from_numpy(matrix)
    return ridge, train.beyond(matrix).yy


def _applied(samples: Tensor, matrices: list[Tensor], skip: int | None = None) -> Tensor:
    for axis, matrix in enumerate(matrices):
        if axis != skip:
            moved = samples.movedim(axis + 1, -1).contiguous()
            samples = (moved @ matrix.to(samples)).movedim(-1, axis + 1)
    return samples


def _shaped(rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    return rows[:, : math.prod(shape)].reshape(len(rows), *shape)


def _resizing(inputs: int, outputs: int) -> Tensor:
    """The identity, or what comes nearest to it between two lengths."""
    identity = torch.eye(inputs, dtype=torch.float64)[None]
    return torch.nn.functional.adaptive_avg_pool1d(identity, outputs)[0]


def _paired_sizes(data: Data) -> tuple[tuple[int, ...], tuple[int, ...]]:
    sizes = [
        pair for pair in zip(data.shapes.main, data.shapes.targets, strict=True) if max(pair) > 1
    ]
    return tuple(ours for ours, _ in sizes), tuple(theirs for _, theirs in sizes)


def _work(data: Data) -> float:
    """For one sample."""
    longer = list(map(max, *_paired_sizes(data)))
    return math.prod(longer) * sum(longer)


def search(data: Data, attempt: Attempt) -> None:
    if len(data.shapes.main) != len(data.shapes.targets):
        return
    if 2 <= len(_paired_sizes(data)[0]) <= 4 and 200 * _work(data) <= _WORK:
        attempt(Separable)
