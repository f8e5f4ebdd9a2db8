"""The fitted baseline."""

import json
import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor, nn

from linbench.axis_labels import TrainingLabels
from linbench.baseline.core.chunks import chunks, in_chunks
from linbench.baseline.core.samples import as_pair, as_samples, check_finite, check_rank, masked
from linbench.baseline.core.shapes import same_layout
from linbench.baseline.maps.linear import Picture
from linbench.baseline.maps.part import pack
from linbench.baseline.maps.resizing import Resized, Resizer
from linbench.errors import LinbenchError
from linbench.storage import PathLike, atomic_path

FORMAT_VERSION = 4
DENSE = "dense"  # the form of the paper's map

_VERSION_1 = ("input_shape", "output_shape", "affine", "ridge", "samples")  # its settings


class Mapped(NamedTuple):
    """Some inputs, once they have passed through a baseline."""

    codes: Tensor  # (samples, rank): their components
    outputs: Tensor  # (samples, outputs): the predictions, less the targets' mean


class LinearBaseline(nn.Module):
    """The map x ↦ decoder · encoder · x + bias. Made by `fit`, `fit_operator`, `Moments` or `load`.

    Components are ordered by importance. For the dense map, the first r are the optimum of rank r.
    Convolutions and other structured forms build `encoder` and `decoder` only when asked.

    Attributes:
        encoder: (rank, inputs), float64.
        decoder: (outputs, rank), float64. Its columns are orthonormal unless outputs were weighted.
        ridge: what was added to the diagonal of the inputs' second moment.
        samples: the number of training samples.
        form: in words, such as "dense" or "7×7 convolution".
        forms: the leading forms, with their MSEs on the samples that chose among them. It is
            empty if there was no search.
    """

    encoder: Tensor
    decoder: Tensor
    input_mean: Tensor
    target_mean: Tensor
    output_weights: Tensor
    train_curve: Tensor  # the training MSE at ranks 0 to `rank`
    spectrum: Tensor  # the first rank + 1 singular values of C L⁺ᵀ
    _labels = TrainingLabels.of()  # of the frames that it was fitted on

    def __init__(
        self,
        tensors: dict[str, Tensor],
        *,
        input_shape: tuple[int, ...],
        output_shape: tuple[int, ...],
        affine: bool,
        ridge: float,
        samples: int,
        form: str = DENSE,
        forms: Any = (),
        notes: tuple[str, ...] = (),
        resizer: Resizer | None = None,
    ) -> None:
        super().__init__()
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)
        self.affine, self.ridge, self.samples = bool(affine), ridge, samples
        self.form, self.notes, self.resizer = form, notes, resizer
        self.forms: dict[str, float] = dict(forms)
        p, q, rank = math.prod(input_shape), math.prod(output_shape), len(tensors["spectrum"]) - 1
        for name, shape in {
            **self._factor_shapes(rank),
            "input_mean": (p,),
            "target_mean": (q,),
            "output_weights": (q,),
            "train_curve": (rank + 1,),
            "spectrum": (rank + 1,),
        }.items():
            if tensors[name].shape != shape:
                raise LinbenchError(f"{name} has shape {tuple(tensors[name].shape)}, not {shape}")
            self.register_buffer(name, tensors[name])

    @property
    def rank(self) -> int:
        """The rank asked for; for `rank=None`, the rank that the data supports."""
        return len(self.spectrum) - 1

    @property
    def train_mse(self) -> float:
        """The mean over training samples and outputs of the (weighted) squared error."""
        return float(self.train_curve[-1])

    @property
    def matrix(self) -> Tensor:
        """(outputs, inputs), built on demand."""
        return self.decoder @ self.encoder

    @property
    def bias(self) -> Tensor:
        """(outputs,)."""
        return self.target_mean - self.decoder @ (self.encoder @ self.input_mean)

    @property
    def unique(self) -> bool:
        """The paper's condition for one minimum-norm optimum: no tie at the cut, σᵣ > σᵣ₊₁."""
        return bool(self.spectrum[-1] == 0 or self.spectrum[-2] > self.spectrum[-1] * (1 + 1e-7))

    @property
    def size(self) -> int:
        """How many numbers were fitted."""
        return self.encoder.numel() + self.decoder.numel() + len(self.target_mean)

    def encode(self, inputs: Any) -> Tensor:
        """The `rank` numbers per sample that the map passes on, (samples, rank)."""
        self._labels.check("the", inputs)
        with self._exactly():
            return self._encoded(self._centred(_as_tensor(inputs)))

    def forward(self, inputs: Any) -> Tensor:
        """Predictions in the targets' shape, in float64 for float64 inputs and else in float32."""
        self._labels.check("the", inputs)
        inputs = _as_tensor(inputs)
        with self._exactly():
            if resized := self.resized(inputs):
                shape = resized.output_shape
                outputs = in_chunks(resized.predict, inputs.flatten(1).to(self.input_mean))
            else:
                alike = self.input_shape == self.output_shape
                shape = inputs.shape[1:] if alike else self.output_shape
                outputs = self._predicted(self._centred(inputs))
        dtype = torch.promote_types(inputs.dtype, torch.float32)
        return outputs.reshape(len(inputs), *shape).to(dtype).to(inputs.device)

    def resized(self, inputs: Tensor) -> Resized | None:
        """The map for inputs on a grid of another size; None for its own, or if there is none."""
        if self.resizer is None or same_layout(inputs.shape[1:], self.input_shape):
            return None
        return self.resizer.resized(lambda rows: self._predicted(rows - self.input_mean), inputs)

    def picture(self) -> Picture | None:
        """The fitted kernel or response, where the form has one."""
        return None

    def truncate(self, rank: int) -> "LinearBaseline":
        """The first `rank` components. Only for the dense map is that the optimum of the rank."""
        check_rank(rank, min(len(self.input_mean), len(self.target_mean)))
        if rank > self.rank and self.spectrum[-1] > 0:
            raise LinbenchError(
                f"This map has rank {self.rank}, so it cannot give rank {rank}. "
                "Fit with rank=None to have every rank."
            )
        # Past the rank of the data, further components are zero.
        extra = max(rank - self.rank, 0)
        tensors, settings = self._cut(rank)
        tensors["spectrum"] = nn.functional.pad(self.spectrum[: rank + 1], (0, extra))
        tensors["train_curve"] = torch.cat(
            [self.train_curve[: rank + 1], self.train_curve[-1:].expand(extra)]
        )
        return self.replace(
            tensors, **settings, resizer=self.resizer if rank >= self.rank else None
        )

    def replace(self, tensors: dict[str, Tensor] | None = None, **settings: Any) -> Self:
        own = dict(self.named_buffers(recurse=False, remove_duplicate=False))
        changed = type(self)(own | (tensors or {}), **self._settings() | settings)
        return changed._labelled(self._labels)

    def rank_curve(
        self, inputs: Any = None, targets: Any = None, *, mask: Any = None
    ) -> np.ndarray:
        """`curve[r]` is the MSE at rank r, from 0 (the training mean) to `rank`.

        On the training data by default, else on the data given; `targets=None` autoencodes.
        `mask` weighs each target element. Where it differs from sample to sample, the curve is
        exact at `rank` and an estimate below it.
        """
        if inputs is None:
            return self.train_curve.cpu().numpy().copy()
        return self._scored(inputs, targets, mask, None)[0]

    def curve_and_predictions(
        self, inputs: Any, targets: Any, rank: int, *, mask: Any = None
    ) -> tuple[np.ndarray, Tensor]:
        """`rank_curve`, and the flat predictions of `truncate(rank)`, from one pass."""
        curve, predictions = self._scored(inputs, targets, mask, rank)
        return curve, torch.cat(predictions)

    def matching_rank(self, mse: float, inputs: Any = None, targets: Any = None) -> int | None:
        """The smallest rank on `rank_curve(inputs, targets)` that reaches `mse`, if one does."""
        return first_rank_within(self.rank_curve(inputs, targets), mse)

    def save(self, path: PathLike) -> None:
        """Write a versioned safetensors file for `linbench.load`."""
        header, tensors = to_state(self)
        metadata = {"linbench": header}
        if any(self._labels):  # under a key of their own, which earlier releases pass over
            metadata["labels"] = self._labels.to_json()
        with atomic_path(path) as partial:
            partial.write_bytes(save(tensors, metadata=metadata))

    def extra_repr(self) -> str:
        return (
            f"{self.input_shape} -> {self.output_shape}, rank={self.rank}, "
            f"affine={self.affine}, ridge={self.ridge:.3g}, form={self.form!r}"
        )

    def _labelled(self, labels: TrainingLabels) -> Self:
        """From now on it refuses frames that have these columns in another order."""
        self._labels = labels
        return self

    def _exactly(self) -> torch.autocast:
        return torch.autocast(self.input_mean.device.type, enabled=False)

    def _centred(self, inputs: Tensor) -> Tensor:
        if inputs.ndim == 0 or not same_layout(inputs.shape[1:], self.input_shape):
            raise LinbenchError(
                f"The inputs have shape {tuple(inputs.shape)}. This map takes samples of shape "
                f"{self.input_shape} along a first axis."
            )
        rows = inputs.reshape(len(inputs), len(self.input_mean)).to(self.input_mean.device)
        return rows.to(self.input_mean.dtype) - self.input_mean

    def _scored(
        self, inputs: Any, targets: Any, mask: Any, rank: int | None
    ) -> tuple[np.ndarray, list[Tensor]]:
        """The curve; and if a rank is given, the predictions at it, chunk by chunk."""
        self._labels.check("the", inputs, targets)
        x, y = as_pair(inputs, targets)
        y, weights = masked(y, mask)
        check_finite(x, y)
        if not same_layout(y.shape, self.output_shape):
            raise LinbenchError(
                f"The targets have shape {y.shape}, but this map gives {self.output_shape}."
            )
        curve, predictions = np.zeros(self.rank + 1), []
        mean_weight = 1.0 if weights is None else float(weights.mean())
        projects = y.rows is x.rows and weights is None and self._is_projection
        for part in chunks(len(x.rows), max(x.rows.shape[1], y.rows.shape[1])):
            with self._exactly():
                centred = self._centred(_as_tensor(x.rows[part]).reshape(-1, *x.shape))
                if projects:
                    mapped, gains, error = self._projected(centred)
                else:
                    mapped = self._mapped(centred)
                    wanted = _as_tensor(y.rows[part]).to(centred) - self.target_mean
                    shares = None
                    if weights is not None:
                        shares = _as_tensor(weights[part]).to(centred) / mean_weight
                    gains, error = self._gains(mapped, wanted, shares)
                if rank is not None:
                    cut = mapped.outputs if rank >= self.rank else self._decoded(mapped, rank)
                    predictions.append(cut + self.target_mean)
            curve += float(error) + np.append(
                np.cumsum(gains.cpu().double().numpy()[::-1])[::-1], 0
            )
        return curve / y.rows.size, predictions

    def _gains(
        self, mapped: Mapped, wanted: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """What each component takes off the summed error, and the error that all of them leave.

        The components are orthonormal under the outputs' own weights. Under other weights, the
        targets are moved so that the gains are the same to first order.
        """
        residuals = wanted - mapped.outputs
        if weights is None:
            error = residuals.square().sum(dim=0) @ self.output_weights
        else:
            error = (weights * residuals.square()).sum()
            usual = self.output_weights.where(self.output_weights > 0, math.inf)
            wanted = mapped.outputs + weights / usual * residuals
        return self._component_gains(mapped, wanted), error

    def _projected(self, centred: Tensor) -> tuple[Mapped, Tensor, Tensor]:
        """An autoencoder's components are its targets' too, which saves matrix products."""
        codes = self._encoded(centred)
        complete = self.rank == len(self.target_mean)
        outputs = centred if complete else codes @ self.decoder.T
        error = codes.new_zeros(()) if complete else (centred - outputs).square().sum()
        return Mapped(codes, outputs), codes.square().sum(dim=0), error

    # What a structured form does in its own way

    def _factor_shapes(self, rank: int) -> dict[str, tuple[int, ...]]:
        p, q = math.prod(self.input_shape), math.prod(self.output_shape)
        return {"encoder": (rank, p), "decoder": (q, rank)}

    def _encoded(self, centred: Tensor) -> Tensor:
        return centred @ self.encoder.T

    def _predicted(self, centred: Tensor) -> Tensor:
        return torch.addmm(self.target_mean, self._encoded(centred), self.decoder.T)

    def _mapped(self, centred: Tensor) -> Mapped:
        codes = self._encoded(centred)
        return Mapped(codes, codes @ self.decoder.T)

    def _decoded(self, mapped: Mapped, rank: int) -> Tensor:
        """The outputs of the first `rank` components."""
        return mapped.codes[:, :rank] @ self.decoder[:, :rank].T

    def _component_gains(self, mapped: Mapped, wanted: Tensor) -> Tensor:
        exact = (wanted * self.output_weights) @ self.decoder
        return (mapped.codes * (2 * exact - mapped.codes)).sum(dim=0)

    def _cut(self, rank: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors and settings that change with the rank."""
        encoder, decoder = self.encoder[:rank], self.decoder[:, :rank]
        if extra := rank - len(encoder):
            encoder = nn.functional.pad(encoder, (0, 0, 0, extra))
            decoder = nn.functional.pad(decoder, (0, extra))
        return {"encoder": encoder, "decoder": decoder.contiguous()}, {}

    @property
    def _is_projection(self) -> bool:
        """Orthogonal, and of full rank `rank`: its components are then its targets' too."""
        same = self.encoder.equal(self.decoder.T) and self.input_mean.equal(self.target_mean)
        return same and bool((self.output_weights == 1).all() and self.encoder.any(dim=1).all())

    def _settings(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in (*_VERSION_1, "form", "notes", "resizer")}
        return settings | {"forms": tuple(self.forms.items())}


def first_rank_within(curve: np.ndarray, mse: float) -> int | None:
    ranks = np.flatnonzero(curve <= mse * (1 + 1e-9))
    return int(ranks[0]) if len(ranks) else None


def _as_tensor(data: Any) -> Tensor:
    if isinstance(data, Tensor) and not data.is_complex():
        return data
    samples = as_samples(data, "inputs")
    rows = np.require(samples.rows, np.promote_types(samples.rows.dtype, np.float32), ["C", "W"])
    return torch.from_numpy(rows).reshape(len(rows), *samples.shape)


def to_state(baseline: LinearBaseline) -> tuple[str, dict[str, Tensor]]:
    """A JSON header and tensors: what files and checkpoints hold.

    The paper's map alone is written as version 1, which earlier releases read too.
    """
    tensors = dict(baseline.named_buffers(recurse=False, remove_duplicate=False))
    settings = {name: pack(value, tensors, name) for name, value in baseline._settings().items()}
    version = FORMAT_VERSION
    if baseline.form == DENSE and not baseline.forms:
        version, settings = 1, {name: settings[name] for name in _VERSION_1}
    header = json.dumps({"version": version, **settings})
    return header, {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}
