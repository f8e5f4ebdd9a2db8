"""The fitted map, and its file format."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from linbench.baseline.samples import as_pair, as_samples, check_finite, check_rank
from linbench.errors import LinbenchError
from linbench.storage import PathLike, atomic_path

FORMAT_VERSION = 1


class LinearBaseline(nn.Module):
    """The map x ↦ decoder · encoder · x + bias. Made by `fit`, `fit_operator`, `Moments` or `load`.

    Components are ordered by importance, so the first r of them are the optimum of rank r.

    Attributes:
        encoder: (rank, inputs), float64.
        decoder: (outputs, rank), float64. Its columns are orthonormal unless outputs were weighted.
        ridge: what was added to the diagonal of the inputs' second moment.
        samples: the number of training samples.
    """

    encoder: Tensor
    decoder: Tensor
    input_mean: Tensor
    target_mean: Tensor
    output_weights: Tensor
    train_curve: Tensor  # the training MSE at ranks 0 to `rank`
    spectrum: Tensor  # the first rank + 1 singular values of C L⁺ᵀ

    def __init__(
        self,
        tensors: dict[str, Tensor],
        *,
        input_shape: tuple[int, ...],
        output_shape: tuple[int, ...],
        affine: bool,
        ridge: float,
        samples: int,
    ) -> None:
        super().__init__()
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)
        self.affine, self.ridge, self.samples = bool(affine), ridge, samples
        p, q, rank = math.prod(input_shape), math.prod(output_shape), len(tensors["encoder"])
        for name, shape in {
            "encoder": (rank, p),
            "decoder": (q, rank),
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
        return len(self.encoder)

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

    def encode(self, inputs: Any) -> Tensor:
        """The `rank` numbers per sample that the map passes on, (samples, rank)."""
        inputs = _as_tensor(inputs)
        if inputs.ndim == 0 or math.prod(inputs.shape[1:]) != len(self.input_mean):
            raise LinbenchError(
                f"The inputs have shape {tuple(inputs.shape)}. This map takes samples of shape "
                f"{self.input_shape} along a first axis."
            )
        rows = inputs.reshape(len(inputs), len(self.input_mean)).to(self.encoder.device)
        with torch.autocast(self.encoder.device.type, enabled=False):
            return (rows.to(self.encoder.dtype) - self.input_mean) @ self.encoder.T

    def forward(self, inputs: Any) -> Tensor:
        """Predictions in the targets' shape, in float64 for float64 inputs and else in float32."""
        inputs = _as_tensor(inputs)
        with torch.autocast(self.encoder.device.type, enabled=False):
            outputs = torch.addmm(self.target_mean, self.encode(inputs), self.decoder.T)
        shape = inputs.shape[1:] if self.input_shape == self.output_shape else self.output_shape
        dtype = torch.promote_types(inputs.dtype, torch.float32)
        return outputs.reshape(len(inputs), *shape).to(dtype).to(inputs.device)

    def truncate(self, rank: int) -> "LinearBaseline":
        """The optimum of a lower rank, at the same ridge."""
        check_rank(rank, min(len(self.input_mean), len(self.target_mean)))
        if rank > self.rank and self.spectrum[-1] > 0:
            raise LinbenchError(
                f"This map has rank {self.rank}, so it cannot give rank {rank}. "
                "Fit with rank=None to have every rank."
            )
        # Past the rank of the data, further components are zero.
        extra = max(rank - self.rank, 0)
        tensors = self.state_dict() | {
            "encoder": nn.functional.pad(self.encoder[:rank], (0, 0, 0, extra)),
            "decoder": nn.functional.pad(self.decoder[:, :rank], (0, extra)),
            "spectrum": nn.functional.pad(self.spectrum[: rank + 1], (0, extra)),
            "train_curve": self.train_curve[torch.arange(rank + 1).clamp(max=self.rank)],
        }
        return LinearBaseline(tensors, **self._settings())

    def rank_curve(self, inputs: Any = None, targets: Any = None) -> np.ndarray:
        """`curve[r]` is the MSE at rank r, from 0 (the training mean) to `rank`.

        On the training data by default, else on the data given; `targets=None` autoencodes.
        """
        if inputs is None:
            return self.train_curve.cpu().numpy().copy()
        x, y = as_pair(inputs, targets)
        check_finite(x, y)
        if y.rows.shape[1] != len(self.target_mean):
            raise LinbenchError(
                f"The targets have shape {y.shape}, but this map gives {self.output_shape}."
            )
        curve, step = np.zeros(self.rank + 1), max(2**22 // y.rows.shape[1], 1)
        projects = y.rows is x.rows and self._is_projection
        for start in range(0, len(x.rows), step):
            codes = self.encode(x.rows[start : start + step])
            centred = _as_tensor(y.rows[start : start + step]).to(codes) - self.target_mean
            wanted = codes if projects else (centred * self.output_weights) @ self.decoder
            gains = (codes * (2 * wanted - codes)).sum(dim=0).cpu().numpy()
            error: Any = 0.0
            if not (projects and self.rank == len(self.target_mean)):
                error = (centred - codes @ self.decoder.T).square().sum(dim=0) @ self.output_weights
            curve += float(error) + np.append(np.cumsum(gains[::-1])[::-1], 0)
        return curve / y.rows.size

    def matching_rank(self, mse: float, inputs: Any = None, targets: Any = None) -> int | None:
        """The smallest rank on `rank_curve(inputs, targets)` that reaches `mse`, if one does."""
        return first_rank_within(self.rank_curve(inputs, targets), mse)

    def save(self, path: PathLike) -> None:
        """Write a versioned safetensors file for `linbench.load`."""
        header, tensors = to_state(self)
        with atomic_path(path) as partial:
            partial.write_bytes(save(tensors, metadata={"linbench": header}))

    def extra_repr(self) -> str:
        return (
            f"{self.input_shape} -> {self.output_shape}, rank={self.rank}, "
            f"affine={self.affine}, ridge={self.ridge:.3g}"
        )

    @property
    def _is_projection(self) -> bool:
        """Orthogonal, and of full rank `rank`: its curve needs one matrix product, not three."""
        same = self.encoder.equal(self.decoder.T) and self.input_mean.equal(self.target_mean)
        return same and bool((self.output_weights == 1).all() and self.encoder.any(dim=1).all())

    def _settings(self) -> dict[str, Any]:
        names = "input_shape", "output_shape", "affine", "ridge", "samples"
        return {name: getattr(self, name) for name in names}


def first_rank_within(curve: np.ndarray, mse: float) -> int | None:
    ranks = np.flatnonzero(curve <= mse * (1 + 1e-9))
    return int(ranks[0]) if len(ranks) else None


def _as_tensor(data: Any) -> Tensor:
    if isinstance(data, Tensor) and not data.is_complex():
        return data
    samples = as_samples(data, "inputs")
    rows = np.array(samples.rows, dtype=np.promote_types(samples.rows.dtype, np.float32))
    return torch.from_numpy(rows).reshape(len(rows), *samples.shape)


def to_state(baseline: LinearBaseline) -> tuple[str, dict[str, Tensor]]:
    """A JSON header and tensors: what files and checkpoints hold."""
    header = json.dumps({"version": FORMAT_VERSION, **baseline._settings()})
    return header, {name: t.cpu().contiguous().clone() for name, t in baseline.state_dict().items()}


def from_state(header: str, tensors: dict[str, Tensor]) -> LinearBaseline:
    settings = json.loads(header)
    version = settings.pop("version")
    if version != FORMAT_VERSION:
        raise LinbenchError(
            f"its format is version {version}, and this release reads version {FORMAT_VERSION}; "
            "upgrade linbench"
        )
    return LinearBaseline(tensors, **settings)


def load(path: PathLike) -> LinearBaseline:
    """Read a map written by `LinearBaseline.save`."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass one written by save().")
    try:
        with safe_open(path, "pt") as file:
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
            return from_state((file.metadata() or {})["linbench"], tensors)
    except LinbenchError as error:
        raise LinbenchError(f"Cannot load {path}: {error}.") from error
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise LinbenchError(
            f"{path} is damaged or is not a linbench baseline ({error}). Fit and save it again."
        ) from error
