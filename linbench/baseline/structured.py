"""A baseline that is applied as its forms, and builds its matrices only when asked."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from linbench.baseline.basis import Basis
from linbench.baseline.forms.base import Map, Picture
from linbench.baseline.memory import Budget
from linbench.baseline.model import LinearBaseline
from linbench.baseline.pairs import chunks
from linbench.baseline.parts import Part


class Structure(Part):
    """The sum of some maps and an offset, projected on the first `kept` directions of `basis`."""

    maps: Sequence[Map]
    offset: Tensor
    basis: Basis
    kept: int | None  # None projects nothing

    def whole(self, inputs: Tensor) -> Tensor:
        return sum((part(inputs) for part in self.maps), self.offset.expand(len(inputs), -1))

    def project(self, whole: Tensor) -> Tensor:
        return (
            whole if self.kept is None else self.basis.decode(self.basis.encode(whole, self.kept))
        )

    def codes(self, values: Tensor, rank: int) -> Tensor:
        kept = rank if self.kept is None else self.kept
        return nn.functional.pad(self.basis.encode(values, kept), (0, rank - kept))


class StructuredBaseline(LinearBaseline):
    def __init__(
        self, tensors: dict[str, Tensor], *, structure: Structure, **settings: Any
    ) -> None:
        super().__init__(tensors, **settings)
        self.structure = structure

    @property
    def encoder(self) -> Tensor:  # type: ignore[override]
        if self._expands:
            return torch.linalg.qr(self.matrix).R
        return self._jacobian(self._encoded, self.rank, "encoder")

    @property
    def decoder(self) -> Tensor:  # type: ignore[override]
        if self._expands:
            return torch.linalg.qr(self.matrix).Q
        _require(self.rank * len(self.target_mean), "decoder")
        codes = self.structure.codes(self.target_mean[None], self.rank)
        used = torch.arange(self.rank, device=codes.device) < (self.structure.kept or self.rank)
        return self.structure.basis.decode(torch.diag(used.to(codes))).T

    @property
    @override
    def matrix(self) -> Tensor:
        return self._jacobian(self._predicted, len(self.target_mean), "matrix")

    @property
    @override
    def bias(self) -> Tensor:
        return self._predicted(-self.input_mean[None])[0]

    @property
    @override
    def size(self) -> int:
        parts = [*self.structure.maps, *[self.structure.basis] * (self.structure.kept is not None)]
        numbers = (t for part in parts for t in part.buffers() if t.ndim > 1)
        return sum(t.numel() for t in numbers) + len(self.target_mean)

    @override
    def picture(self) -> Picture | None:
        return next(filter(None, (part.picture() for part in self.structure.maps)), None)

    @property
    def _expands(self) -> bool:
        """Whether the rank is bounded by the inputs, so that no `rank` directions hold it all."""
        return self.structure.kept is None and self.rank < len(self.target_mean)

    @override
    def _encoded(self, centred: Tensor) -> Tensor:
        if self._expands:
            return centred @ self.encoder.T
        return self.structure.codes(self.structure.whole(centred), self.rank)

    @override
    def _predicted(self, centred: Tensor) -> Tensor:
        return self.structure.project(self.structure.whole(centred)) + self.target_mean

    @override
    def _gains(self, centred: Tensor, wanted: Tensor, same: bool) -> tuple[Tensor, Tensor]:
        whole = self.structure.whole(centred)
        codes, exact = (self.structure.codes(values, self.rank) for values in (whole, wanted))
        gains = (codes * (2 * exact - codes)).sum(dim=0)
        error = (wanted - self.structure.project(whole)).square().sum(dim=0) @ self.output_weights
        if self._expands:
            gains[-1] += wanted.square().sum(dim=0) @ self.output_weights - error - gains.sum()
        return gains, error

    @override
    def _cut(self, rank: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
        kept = self.structure.kept
        if kept is None and rank == self.rank:
            return {}, {}
        kept = min(rank, self.rank if kept is None else kept)
        return {}, {
            "structure": self.structure.replace(basis=self.structure.basis.first(kept), kept=kept)
        }

    @override
    def _factor_shapes(self, rank: int) -> dict[str, tuple[int, ...]]:
        return {}

    @override
    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"structure": self.structure}

    def _jacobian(self, function: Callable[[Tensor], Tensor], outputs: int, name: str) -> Tensor:
        """One backward pass gives as many rows as there are samples in it."""
        inputs = math.prod(self.input_shape)
        _require(outputs * inputs, name)
        matrix = self.input_mean.new_empty(outputs, inputs)
        with torch.inference_mode(False), torch.enable_grad():
            for part in chunks(outputs, max(inputs, len(self.target_mean))):
                probe = torch.zeros_like(matrix[part], requires_grad=True)
                total = function(probe)[:, part].diagonal().sum() + 0 * probe.sum()
                rows = torch.autograd.grad(total, probe)[0]
                with torch.inference_mode(matrix.is_inference()):
                    matrix[part] = rows
        return matrix


def _require(numbers: int, name: str) -> None:
    Budget().require(
        2 * numbers, f"Building this baseline's {name}, which predicting does without,"
    )
