"""The arrays in a binary file. Their shapes are known before their values are read."""

import dataclasses
import functools
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from linbench.errors import LinbenchError


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array that `load` reads.

    Attributes:
        itemsize: The bytes of memory that each value will take: 0 if the file is mapped.
        dims: The names of the axes, if the format has them.
        labels: Given the name of an axis, the label of each place along it.
    """

    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]
    dims: tuple[str, ...] = ()
    labels: Callable[[str], np.ndarray | None] = lambda dim: None


Arrays = Iterator[tuple[str, Stored]]
"""What each format yields, given a path and a stack that closes its files."""


def npy_arrays(path: Path, stack: ExitStack) -> Arrays:
    stored = _numpy(path, lambda: path.open("rb"))
    mapped = dataclasses.replace(stored, itemsize=0, load=lambda: np.load(path, mmap_mode="r"))
    yield "", mapped if stored.itemsize else stored


def npz_arrays(path: Path, stack: ExitStack) -> Arrays:
    archive = stack.enter_context(zipfile.ZipFile(path))
    for member in archive.namelist():
        if member.endswith(".npy"):
            yield member.removesuffix(".npy"), _numpy(path, functools.partial(archive.open, member))


def _numpy(path: Path, opened: Callable[[], Any]) -> Stored:
    npy = np.lib.format
    with opened() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise LinbenchError(
                f"{path} holds pickled Python objects, which are never loaded. Save an array of "
                "numbers whose samples all have one shape."
            )
        with opened() as file:
            return npy.read_array(file)

    return Stored(shape, 0 if dtype.hasobject else dtype.itemsize, load)


def matlab_arrays(path: Path, stack: ExitStack) -> Arrays:
    """Up to version 7. The fields of a struct are named as in `run/u`."""
    import scipy.io
    import scipy.sparse

    def variable(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def dense(name: str) -> np.ndarray:
        value = variable(name)
        return value.toarray() if scipy.sparse.issparse(value) else value

    def fields(name: str, value: Any) -> Arrays:
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}/{field}", value.flat[0][field])
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            yield name, Stored(value.shape, 0, lambda: value)

    for name, shape, kind in scipy.io.whosmat(path):
        if kind == "struct":
            yield from fields(name, variable(name))
        elif kind not in ("char", "cell", "object", "function", "opaque"):
            yield name, Stored(shape, 4 if kind == "single" else 8, functools.partial(dense, name))


def torch_arrays(path: Path, stack: ExitStack) -> Arrays:
    """A tensor, or tensors in dictionaries and lists. No code in the file is run."""
    import torch

    def values(tensor: torch.Tensor) -> np.ndarray:
        tensor = tensor.detach().to_dense()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()

    def tensors(name: str, value: Any) -> Arrays:
        if isinstance(value, torch.Tensor):
            load = functools.partial(values, value)
            yield name, Stored(tuple(value.shape), value.element_size(), load)
        elif isinstance(value, Mapping | list | tuple):
            for key, each in value.items() if isinstance(value, Mapping) else enumerate(value):
                yield from tensors(f"{name}/{key}".lstrip("/"), each)

    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise LinbenchError(
            f"{path} holds Python objects other than tensors, which are never unpickled. Save "
            "tensors alone, as in torch.save({'x': x, 'y': y}, path)."
        ) from error
    yield from tensors("", content)
