"""The directions on which a form's predictions are projected to cut it to a rank."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.baseline import linalg
from linbench.baseline.cosine import cosine_rows, smooth_axes
from linbench.baseline.forms.axes import layouts
from linbench.baseline.forms.regression import Rows
from linbench.baseline.pairs import in_chunks, mean_squares
from linbench.baseline.parts import Part


class Basis(Part):
    """Orthonormal directions in order of importance: cosine modes, of which the first are mixed.

    Attributes:
        scale: The root of each output's weight. The directions are orthonormal after it.
        order: The modes, strongest first.
        mixing: (first modes, directions). If it is square, the other modes follow as they are.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    scale: Tensor
    order: Tensor
    mixing: Tensor

    @property
    def size(self) -> int:
        mixed, directions = self.mixing.shape
        return len(self.order) if mixed == directions else directions

    def first(self, count: int) -> "Basis":
        """Without what so many directions do not need."""
        if count >= self.mixing.shape[1]:
            return self
        return self.replace(mixing=self.mixing[:, :count].clone())

    def encode(self, values: Tensor, count: int) -> Tensor:
        """The first `count` coordinates, with zeros where the basis ends before that."""
        modes = cosine_rows(values * self.scale.to(values), self.shape, self.axes)
        mixed, used = len(self.mixing), min(count, self.size)
        head = modes[:, self.order[:mixed]] @ self.mixing[:, :used].to(values)
        codes = torch.cat([head, modes[:, self.order[mixed:used]]], dim=1)
        return pad(codes, (0, count - used))

    def decode(self, codes: Tensor) -> Tensor:
        codes = codes[:, : self.size]
        head = min(codes.shape[1], self.mixing.shape[1])
        modes = torch.cat([codes[:, :head] @ self.mixing[:, :head].T.to(codes), codes[:, head:]], 1)
        modes = pad(modes, (0, len(self.order) - modes.shape[1]))[:, self.order.argsort()]
        values = cosine_rows(modes, self.shape, self.axes, inverse=True)
        return values / self.scale.where(self.scale > 0, math.inf).to(values)


class Directions:
    """Estimates the leading directions of some predictions, for a map of a given rank."""

    def __init__(
        self, predictions: Tensor, shape: tuple[int, ...], weights: Tensor, rank: int, room: int
    ) -> None:
        self._scale, self._rank, self._room = weights.sqrt(), rank, room
        self._rows = (
            predictions if (weights == 1).all() else predictions * self._scale.to(predictions)
        )
        self._shape, self._axes = smooth_axes(self._rows, layouts(shape))
        self._order = mean_squares(self._rows, self._modes).argsort(descending=True, stable=True)
        narrow = rank < len(self._order) and rank <= 2048
        self._mixed = min(len(self._order), 2048 if narrow else 1024, math.isqrt(room))

    @property
    def scarcity(self) -> float:
        """A shrinkage that suits the number of samples, where none is tuned."""
        return 0.5 * self._mixed / (self._mixed + len(self._rows))

    def shrunk(self, shrinkage: float) -> Basis:
        """Of the covariance moved by that share towards its diagonal in the cosine modes."""
        size, count = len(self._order), min(2 * self._rank, len(self._order) - 1)
        if shrinkage == 0 and self._mixed < size and count * size <= self._room:
            vectors = linalg.leading_directions(self._rows.double().numpy(), count, faint=False)[1]
            return self._basis((), torch.arange(size), vectors)
        diagonal = np.diag(self._covariance.diagonal())
        vectors = np.linalg.eigh((1 - shrinkage) * self._covariance + shrinkage * diagonal)[1]
        return self._basis(self._axes, self._order, vectors[:, ::-1])

    def _modes(self, rows: Tensor) -> Tensor:
        return cosine_rows(rows, self._shape, self._axes)

    @cached_property
    def _covariance(self) -> np.ndarray:
        strongest = self._order[: self._mixed]
        return Rows(in_chunks(lambda rows: self._modes(rows)[:, strongest], self._rows)).gram

    def _basis(self, axes: tuple[int, ...], order: Tensor, vectors: np.ndarray) -> Basis:
        mixing = torch.from_numpy(vectors.copy())
        return Basis(shape=self._shape, axes=axes, scale=self._scale, order=order, mixing=mixing)
