"""The contract of a fitted linear map, and the maps that need no grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.baseline.core.shapes import Shape, View
from linbench.baseline.core.transforms import along_axis, hartley
from linbench.baseline.maps.part import Part


class Picture(NamedTuple):
    """A map's weights, for `plots.response`."""

    title: str
    values: np.ndarray  # of one or two axes
    origin: tuple[int, ...]  # the label of the first entry along each
    labels: tuple[str, str]  # down and across


class LinearMap(Part):
    """Sends (samples, inputs) to (samples, outputs), in the number type of the inputs.

    Attributes:
        words: Its form, for people to read.
        ridge: The one that it was fitted with.
        source, target: How it sees the input and the target, if it works on their sites.
    """

    words: str
    ridge: float
    source: View
    target: View

    @property
    def wraps(self) -> bool:
        """Whether it joins each edge of its grid to the opposite one."""
        return False

    def resized(self, shape: Shape) -> "LinearMap | None":
        """The same map, cell by cell, for inputs of another shape; None where there is none."""
        return None

    def picture(self) -> Picture | None:
        return None


class ScaledMap(LinearMap):
    """y = weight · inner(x): a member of a blend."""

    stored_as = "ScaledMap"
    inner: LinearMap
    weight: float

    def forward(self, inputs: Tensor) -> Tensor:
        return self.weight * self.inner(inputs)

    def picture(self) -> Picture | None:
        return self.inner.picture()


class IdentityMap(LinearMap):
    """y = x, without any side inputs."""

    stored_as = "IdentityMap"

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs[:, : math.prod(self.target.shape)]


class DenseMap(LinearMap):
    """y = decoder · encoder · x."""

    stored_as = "DenseMap"
    encoder: Tensor  # (components, inputs)
    decoder: Tensor  # (outputs, components)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs @ self.encoder.T.to(inputs) @ self.decoder.T.to(inputs)


class ColumnsMap(LinearMap):
    """y = x[chosen] · coefficients: a dense map of only some of the inputs."""

    stored_as = "ColumnsMap"
    chosen: Tensor  # (features,)
    coefficients: Tensor  # (features, outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.index_select(1, self.chosen) @ self.coefficients.to(inputs)


class SharedMap(LinearMap):
    """y[site] = x[site] · coefficients, with the same coefficients at every site."""

    stored_as = "SharedMap"
    coefficients: Tensor  # (input channels, target channels)

    def forward(self, inputs: Tensor) -> Tensor:
        rows = self.source.rows(inputs) @ self.coefficients.to(inputs)
        return self.target.unfold(rows.reshape(len(inputs), math.prod(self.target.shape)))

    def resized(self, shape: Shape) -> LinearMap | None:
        if len(shape) != len(self.source.shape) or self.source.chosen or not self.source.axes:
            return None
        cells = tuple(shape[axis] for axis in self.source.axes)
        source, target = self.source.with_cells(cells), self.target.with_cells(cells)
        return self.replace(source=source, target=target) if source.shape == shape else None

    def picture(self) -> Picture | None:
        if self.coefficients.numel() == 1:
            return None
        values = self.coefficients.T.squeeze().cpu().numpy()
        across = "input" if len(self.coefficients) > 1 else "output"
        return Picture(self.words, values, (0,) * values.ndim, ("output", across))


class SparseMap(LinearMap):
    """y[j] = Σₖ weights[j, k] · x[chosen[j, k]].

    If `modes` is a view of the target, those sums are its Hartley modes, and not its cells.
    """

    stored_as = "SparseMap"
    chosen: Tensor  # (outputs, inputs of each)
    weights: Tensor
    modes: View | None

    def forward(self, inputs: Tensor) -> Tensor:
        columns, weights = inputs.T.contiguous(), self.weights.to(inputs)
        total = columns[self.chosen[:, 0]] * weights[:, :1]
        for place in range(1, weights.shape[1]):
            total = torch.addcmul(total, columns[self.chosen[:, place]], weights[:, place, None])
        return hartley_modes(total.T, self.modes)


def hartley_modes(samples: Tensor, view: View | None) -> Tensor:
    """Flat samples as their Hartley modes over the view's grid, or back. No view does nothing."""
    if view is None:
        return samples
    return view.unfold(hartley(view.fold(samples), range(1, len(view.axes) + 1)))


class Factor(Part):
    stored_as = "Factor"
    matrix: Tensor  # (inputs, outputs) along one axis


class SeparableMap(LinearMap):
    """y = x ×₁ A₁ ×₂ A₂ …: one matrix along each axis."""

    stored_as = "SeparableMap"
    shape: Shape  # of the input, without the axes that are 1 long on both sides
    factors: Sequence[Factor]

    def forward(self, inputs: Tensor) -> Tensor:
        samples = inputs[:, : math.prod(self.shape)].reshape(len(inputs), *self.shape)
        for axis, factor in enumerate(self.factors, 1):
            samples = along_axis(samples, factor.matrix.to(samples), axis)
        return samples.flatten(1)
