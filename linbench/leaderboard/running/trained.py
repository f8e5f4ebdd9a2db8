"""What was made outside the runner: files of weights, and predictions."""

import pickle
import re
import warnings
import zipfile
from argparse import Namespace
from collections.abc import Collection, Mapping
from pathlib import Path, PosixPath, PurePosixPath
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from linbench.data.base import Split
from linbench.errors import LinbenchError
from linbench.files.arrays import read_labelled
from linbench.files.formats import format_of
from linbench.leaderboard.running.entry import ArrayFile
from linbench.leaderboard.running.predicting import shaped

Weights = dict[str, Any]  # tensors by name; the names of nested entries are joined by dots

_USUAL = ("state_dict.", "model_state_dict.", "model.")  # where a checkpoint has several copies


def read_predictions(given: Any, splits: dict[str, Split]) -> dict[str, Tensor]:
    """Read an array or file for the test split, or a mapping or .npz file with splits as keys."""
    if isinstance(given, ArrayFile):
        path, variable = given
        names = [name for name in splits if variable is None and name in _keys(path)]
        given = {name: _in_order(path, name) for name in names} or _in_order(path, variable)
    arrays = given if isinstance(given, Mapping) else {"test": given}
    if "test" not in arrays or arrays.keys() - splits.keys():
        raise LinbenchError(
            f"The predictions are for {list(arrays)}. Give 'test', and at most {list(splits)}."
        )
    return {
        name: shaped(arrays[name], tuple(split.targets.shape), f"The {name} predictions")
        for name, split in splits.items()
        if name in arrays
    }


def read_weights(path: Path) -> Weights:
    """Read safetensors, or any file of `torch.save` that holds a state dict. No code is run."""
    try:
        if path.suffix == ".safetensors":
            return safetensors.torch.load_file(path)
        with torch.serialization.safe_globals(_harmless()):
            return _flattened(torch.load(path, map_location="cpu", weights_only=True))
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


def load_weights(model: nn.Module, stored: Weights) -> None:
    """Load weights that may lie under any key. Either side may have been wrapped in a module."""
    wanted = {_unwrapped(name): name for name in model.state_dict()}
    stored = {_unwrapped(name): value for name, value in stored.items()}
    names = wanted
    while not (places := _places(stored, list(names))):
        # No luck with these names: take off the module that wraps them all, and look again.
        parts = [name.partition(".") for name in names]
        if len({wrapper for wrapper, _, _ in parts}) > 1 or not all(rest for *_, rest in parts):
            raise LinbenchError(
                f"The weights do not fit the model, which needs {_some(wanted)}. "
                f"The file holds {_some(stored)}."
            )
        names = {name.partition(".")[2]: full for name, full in names.items()}
    usual = ([place for place in places if place.startswith(key)] for key in _USUAL)
    place, *others = next(filter(None, usual), places)
    if others:
        raise LinbenchError(
            f"The file holds several sets of weights that fit the model, under {_some(places)}. "
            "Save the one to be scored by itself."
        )
    found = {
        names.get(name.removeprefix(place), name): value
        for name, value in stored.items()
        if name.startswith(place) and (isinstance(value, Tensor) or name[len(place) :] in names)
    }
    try:
        model.load_state_dict(found)
    except RuntimeError as error:
        raise LinbenchError(
            f"The weights do not fit the model; check the factory and the rank. {error}"
        ) from error


def _harmless() -> list[Any]:
    """Plain values that training scripts keep beside their weights: a loss, their arguments."""
    numbers = (np.float32, np.float64, np.int32, np.int64)
    scalar = np.float64().__reduce__()[0]
    paths = (PosixPath, PurePosixPath)
    return [Namespace, *paths, scalar, np.dtype, *(type(np.dtype(it)) for it in numbers)]


def _flattened(stored: Mapping, prefix: str = "") -> Weights:
    flat: Weights = {}
    for key, value in stored.items():
        name = f"{prefix}{key}"
        nested = isinstance(value, Mapping) and not name.endswith("_extra_state")
        flat |= _flattened(value, f"{name}.") if nested else {name: value}
    return flat


def _unwrapped(name: str) -> str:
    return name.replace("_orig_mod.", "")  # which torch.compile adds


def _places(stored: Weights, names: list[str]) -> list[str]:
    """The prefixes under which every one of the names is stored."""
    if all(name in stored for name in names):
        return [""]
    starts = [name.removesuffix(names[0]) for name in stored if name.endswith(f".{names[0]}")]
    return [start for start in starts if all(start + name in stored for name in names)]


def _some(names: Collection[str]) -> str:
    more = f" and {len(names) - 4:,} more" if len(names) > 4 else ""
    return ", ".join(list(names)[:4]) + more or "nothing"


def _in_order(path: Path, variable: str | None) -> np.ndarray:
    """Read predictions, sorted if rows are numbered by position. Other ids and dates must rise."""
    found = read_labelled(path, variable)
    if (labels := found.labels) is None:
        return found.values
    if labels.dtype.kind not in "fiuM":
        numbered = [re.fullmatch(r"(\D*)(\d{1,15})(\D*)", str(label)) for label in labels]
        if len({it and it.group(1, 3) for it in numbered}) > 1 or not numbered[0]:
            warnings.warn(
                f"The rows of {path} are taken in order, whatever their names.", stacklevel=2
            )
            return found.values
        labels = np.array([int(it[2]) for it in numbered if it])
    order, positions = np.argsort(labels), np.arange(len(labels))
    if labels.dtype.kind != "M" and any(
        np.array_equal(labels[order], positions + first) for first in (0, 1)
    ):
        return found.values[order]
    if not (rising := labels[1:] > labels[:-1]).all():
        raise LinbenchError(
            f"The ids or dates in {path} stop rising at {found.where(int(rising.argmin()) + 1)}. "
            "Put the rows in the order of the test inputs, or number them by that order."
        )
    return found.values


def _keys(path: Path) -> list[str]:
    if format_of(path) != "npz" or not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]
