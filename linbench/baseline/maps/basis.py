"""The directions on which predictions are projected to cut a map to a rank."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.baseline.core.transforms import cosine_rows
from linbench.baseline.maps.part import Part


class Basis(Part):
    """Orthonormal directions in order of importance: cosine modes, of which the first are mixed.

    Attributes:
        scale: The root of each output's weight. The directions are orthonormal after it.
        order: The modes, strongest first.
        mixing: (first modes, directions). If it is square, the other modes follow as they are.
    """

    stored_as = "Basis"
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    scale: Tensor
    order: Tensor
    mixing: Tensor

    @property
    def size(self) -> int:
        """How many directions there are."""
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
        """The values that have these first coordinates, and no others."""
        codes = codes[:, : self.size]
        head = min(codes.shape[1], self.mixing.shape[1])
        modes = torch.cat([codes[:, :head] @ self.mixing[:, :head].T.to(codes), codes[:, head:]], 1)
        modes = pad(modes, (0, len(self.order) - modes.shape[1]))[:, self.order.argsort()]
        values = cosine_rows(modes, self.shape, self.axes, inverse=True)
        return values / self.scale.where(self.scale > 0, math.inf).to(values)
