"""A baseline that is applied as its forms, and builds its matrices only when asked."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from linbench.baseline.core.chunks import chunks
from linbench.baseline.maps.basis import Basis
from linbench.baseline.maps.linear import LinearMap, Picture
from linbench.baseline.maps.model import LinearBaseline, Mapped
from linbench.baseline.maps.part import Part
from linbench.memory import Budget


class Structure(Part):
    """The sum of some maps and an offset, projected on the first `kept` directions of `basis`."""

    stored_as = "Structure"
    maps: Sequence[LinearMap]
    offset: Tensor
    basis: Basis
    kept: int | None  # None projects nothing

    def whole(self, inputs: Tensor) -> Tensor:
        return sum((part(inputs) for part in self.maps), self.offset.expand(len(inputs), -1))

    def project(self, whole: Tensor) -> Tensor:
        if self.kept is None:
            return whole
        return self.basis.decode(self.basis.encode(whole, self.kept))

    def codes(self, values: Tensor, rank: int) -> Tensor:
        kept = rank if self.kept is None else self.kept
        return nn.functional.pad(self.basis.encode(values, kept), (0, rank - kept))


class StructuredBaseline(LinearBaseline):
    """prediction = structure(input − input_mean) + target_mean."""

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
        parts: list[Part] = list(self.structure.maps)
        if self.structure.kept is not None:
            parts.append(self.structure.basis)
        held = [tensor for part in parts for tensor in part.buffers()]
        fitted = [tensor for tensor in held if tensor.ndim > 1 and tensor.is_floating_point()]
        return sum(tensor.numel() for tensor in fitted) + len(self.target_mean)

    @override
    def picture(self) -> Picture | None:
        pictures = (part.picture() for part in self.structure.maps)
        picture = next(filter(None, pictures), None)
        if picture is None or self.form in picture.title:
            return picture
        if self.form.startswith(picture.title):
            return picture._replace(title=self.form)
        return picture._replace(title=f"{picture.title}; a part of: {self.form}")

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
    def _mapped(self, centred: Tensor) -> Mapped:
        whole = self.structure.whole(centred)
        codes = self.structure.codes(whole, self.rank)
        if self.structure.kept is None:
            return Mapped(codes, whole)
        return Mapped(codes, self.structure.basis.decode(codes))

    @override
    def _decoded(self, mapped: Mapped, rank: int) -> Tensor:
        return self.structure.basis.decode(mapped.codes[:, :rank])

    @override
    def _component_gains(self, mapped: Mapped, wanted: Tensor) -> Tensor:
        exact = self.structure.codes(wanted, self.rank)
        gains = (mapped.codes * (2 * exact - mapped.codes)).sum(dim=0)
        if self._expands:  # the last component stands for all that the others leave
            total = (mapped.outputs * (2 * wanted - mapped.outputs)).sum(dim=0)
            gains[-1] += total @ self.output_weights - gains.sum()
        return gains

    @property
    @override
    def _is_projection(self) -> bool:
        return False

    @override
    def _cut(self, rank: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
        kept = self.structure.kept
        if kept is None and rank == self.rank:
            return {}, {}
        kept = min(rank, self.rank if kept is None else kept)
        structure = self.structure.replace(basis=self.structure.basis.first(kept), kept=kept)
        return {}, {"structure": structure}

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
