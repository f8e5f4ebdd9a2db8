"""Predictions for the scored splits: from a model, whose rank is measured, or from a file."""

import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from linbench.baseline.samples import as_samples
from linbench.comparison import sandbox
from linbench.data.base import Split
from linbench.errors import LinbenchError
from linbench.files.arrays import read_array
from linbench.tracing.rank import traced_call

_BATCH = 61  # a prime, so that no layer's width is mistaken for the batch's


def predict(
    model: nn.Module, split: Split, *, first_only: bool = False
) -> tuple[Tensor, int | None]:
    """The model gets copies of the inputs. Every call is traced, and the widest gives the rank."""
    outputs, ranks = [], []
    with sandbox.evaluating(model), sandbox.eagerly(sandbox.is_compiled(model)):
        for inputs in split.inputs.split(_BATCH)[: 1 if first_only else None]:
            given = sandbox.like_weights(model, inputs).clone()
            output, rank = traced_call(lambda module, inputs: module(inputs), model, given)
            if not isinstance(output, Tensor):
                raise LinbenchError(
                    f"forward returns a {type(output).__name__}; it must return one tensor."
                )
            outputs.append(
                _shaped(output, (len(inputs), *split.targets.shape[1:]), "The model's predictions")
            )
            ranks.append(rank)
    return torch.cat(outputs), max(filter(None, ranks)) if all(ranks) else None


def read_predictions(given: Any, splits: dict[str, Split]) -> dict[str, Tensor]:
    """From an array or file for the test split, or a mapping or .npz file with splits as keys."""
    if isinstance(given, Path):
        names = _keys(given) & splits.keys()
        given = {name: read_array(given, variable=name) for name in names} or read_array(given)
    arrays = given if isinstance(given, Mapping) else {"test": given}
    if "test" not in arrays or arrays.keys() - splits.keys():
        raise LinbenchError(
            f"The predictions are for {list(arrays)}. Give 'test', and at most {list(splits)}."
        )
    return {
        name: _shaped(arrays[name], tuple(split.targets.shape), f"The {name} predictions")
        for name, split in splits.items()
        if name in arrays
    }


def read_weights(path: Path) -> dict[str, Tensor]:
    """From safetensors, a saved state dict or a Lightning checkpoint. No code in them is run."""
    try:
        if path.suffix == ".safetensors":
            return safetensors.torch.load_file(path)
        state = torch.load(path, map_location="cpu", weights_only=True)
        return dict(state.get("state_dict", state))
    except Exception as error:
        objects = isinstance(error, pickle.UnpicklingError)
        cause = (
            "it holds Python objects, which are never unpickled"
            if objects
            else "it is damaged or of another kind"
        )
        raise LinbenchError(
            f"Cannot read weights from {path}: {cause}. "
            "Save them with torch.save(model.state_dict(), path)."
        ) from error


def load_weights(model: nn.Module, state: dict[str, Tensor]) -> None:
    """The model may have been compiled, or a part of the module that was saved."""
    state = {str(name).replace("_orig_mod.", ""): value for name, value in state.items()}
    wanted = {name.replace("_orig_mod.", ""): name for name in model.state_dict()}
    first = next(iter(wanted), "")
    prefixes = [name.removesuffix(first) for name in state if name.endswith(f".{first}")]
    prefixes = [prefix for prefix in prefixes if all(prefix + name in state for name in wanted)]
    if wanted.keys() - state.keys() and len(prefixes) == 1:
        state = {
            n.removeprefix(prefixes[0]): v for n, v in state.items() if n.startswith(prefixes[0])
        }
    try:
        model.load_state_dict({wanted.get(name, name): value for name, value in state.items()})
    except RuntimeError as error:
        raise LinbenchError(
            f"The weights do not fit the model; check the factory and the rank. {error}"
        ) from error


def _keys(path: Path) -> set[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return {name.removesuffix(".npy") for name in archive.namelist()}
    except zipfile.BadZipFile:
        return set()


def _shaped(values: Any, shape: tuple[int, ...], what: str) -> Tensor:
    """Samples may be flat, or lack axes of length 1; they may not have their axes reordered."""
    rows, sample, _ = as_samples(values, what.lower().removeprefix("the "))
    axes = [[size for size in sizes if size > 1] for sizes in (sample, shape[1:])]
    if rows.shape != (shape[0], np.prod(shape[1:])) or (len(axes[0]) > 1 and axes[0] != axes[1]):
        raise LinbenchError(
            f"{what} have shape {(len(rows), *sample)}; they must have shape {shape}."
        )
    if not np.isfinite(rows).all():
        raise LinbenchError(f"{what} hold NaN or infinite values.")
    return torch.from_numpy(np.array(rows, np.promote_types(rows.dtype, np.float32))).view(shape)
