"""Baselines in files: read those of every release, and write those that go into checkpoints."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from linbench.axis_labels import TrainingLabels
from linbench.baseline.baselines import Baselines
from linbench.baseline.core.shapes import View
from linbench.baseline.maps import linear
from linbench.baseline.maps.basis import Basis
from linbench.baseline.maps.convolution import ConvolutionMap
from linbench.baseline.maps.model import FORMAT_VERSION, LinearBaseline, to_state
from linbench.baseline.maps.resizing import Resizer
from linbench.baseline.maps.sitewise import SitewiseMap
from linbench.baseline.maps.structured import Structure, StructuredBaseline
from linbench.errors import LinbenchError
from linbench.storage import PathLike

# All that a file may name. An entry stays for good, even once no form makes that map.
STORED: dict[str, Callable[..., Any]] = {
    "Basis": Basis,
    "ColumnsMap": linear.ColumnsMap,
    "ConvolutionMap": ConvolutionMap,
    "DenseMap": linear.DenseMap,
    "Factor": linear.Factor,
    "IdentityMap": linear.IdentityMap,
    "Resizer": Resizer,
    "ScaledMap": linear.ScaledMap,
    "SeparableMap": linear.SeparableMap,
    "SharedMap": linear.SharedMap,
    "SparseMap": linear.SparseMap,
    "SpectralMap": SitewiseMap,
    "Structure": Structure,
    "View": View,
}


def from_state(header: str, tensors: dict[str, Tensor]) -> LinearBaseline:
    """The inverse of `to_state`."""
    packed = json.loads(header)
    version = packed.pop("version")
    packed.pop("extras", None)
    if version not in range(1, FORMAT_VERSION + 1):
        raise LinbenchError(
            f"its format is version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}; upgrade linbench"
        )
    settings = {name: _unpack(value, tensors) for name, value in packed.items()}
    kind = StructuredBaseline if "structure" in settings else LinearBaseline
    baseline = kind(tensors, **settings)
    baseline(baseline.input_mean[None])  # parts that do not fit each other fail here
    return baseline


def load(path: PathLike) -> LinearBaseline:
    """Read a map written by `LinearBaseline.save`."""
    with _opened(path) as (headers, tensors):
        baseline = from_state(headers["linbench"], tensors)
        if "labels" in headers:
            return baseline._labelled(TrainingLabels.from_json(headers["labels"]))
        return baseline


def baselines_to_bytes(baselines: Baselines, small: int) -> bytes:
    """The file of the held-out baseline, with the other parts of `baselines` as far as they fit.

    They never take a file past `small` bytes. A file that is past it anyway may double.
    """
    header, tensors = to_state(baselines.held_out)
    headers, own = {"linbench": header}, _bytes(header, tensors)
    room = small - own if own <= small else own
    extras: dict[str, tuple[str, dict[str, Tensor]]] = {}
    if baselines.fingerprints is not None:
        extras["fingerprints"] = "", {"": torch.from_numpy(baselines.fingerprints.view(np.int64))}
    higher = baselines.every_rank if baselines.every_rank.rank > baselines.rank else None
    for name, baseline in {"dense": baselines.dense, "every_rank": higher}.items():
        if baseline is not None and _bytes("", dict(baseline.named_buffers())) <= room:
            extras[name] = to_state(baseline)
    for name, (header, part) in extras.items():
        if _bytes(header, part) <= room:
            room -= _bytes(header, part)
            headers[name] = header
            tensors |= {f"{name}/{key}": tensor for key, tensor in part.items()}
    # The order of a file's metadata is not fixed, so one entry holds all that is extra.
    main = json.loads(headers.pop("linbench")) | {"version": FORMAT_VERSION, "extras": headers}
    return save(tensors, metadata={"linbench": json.dumps(main)})


def load_baselines(path: PathLike, rank: int, floor_mse: float | None) -> Baselines:
    """The inverse of `baselines_to_bytes`. It reads the file of a baseline alone too."""
    with _opened(path) as (headers, tensors):
        extras = json.loads(headers["linbench"]).get("extras", {})

        def part(name: str) -> LinearBaseline | None:
            own = {
                key.removeprefix(f"{name}/"): t for key, t in tensors.items() if f"{name}/" in key
            }
            return from_state(extras[name], own) if name in extras else None

        seen = (
            tensors["fingerprints/"].numpy().view(np.uint64) if "fingerprints" in extras else None
        )
        every_rank = part("every_rank") or from_state(headers["linbench"], tensors)
        return Baselines(every_rank, rank, floor_mse, part("dense"), seen)


def _bytes(header: str, tensors: dict[str, Tensor]) -> int:
    """At least what they take in a file, which escapes the header and describes each tensor."""
    return 2 * len(header) + sum(tensor.nbytes + 256 for tensor in tensors.values())


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[dict[str, str], dict[str, Tensor]]]:
    """A file's metadata and tensors. Whatever goes wrong in using them names the file."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass one written by save().")
    try:
        with safe_open(path, "pt") as file:
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
            yield file.metadata() or {}, tensors
    except LinbenchError as error:
        raise LinbenchError(f"Cannot load {path}: {error}.") from error
    except (
        SafetensorError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise LinbenchError(
            f"{path} is damaged or is not a linbench baseline ({error}). Fit and save it again."
        ) from error


def _unpack(packed: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(packed, list):
        return tuple(_unpack(item, tensors) for item in packed)
    if not isinstance(packed, dict):
        return packed
    if "tensor" in packed:
        return tensors[packed["tensor"]]
    fields = {name: _unpack(value, tensors) for name, value in packed["fields"].items()}
    return STORED[packed["part"]](**fields)
