"""The arrays in a binary file. Their shapes are known before their values are read."""

import dataclasses
import functools
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from linbench.errors import LinbenchError


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array that `load` reads.

    Attributes:
        itemsize: The bytes of each value.
        dims: The names of the axes, if the format has them.
        labels: Given the name of an axis, the label of each place along it.
        mapped: Whether the values stay on disk until they are used.
        refusal: If this is no array of numbers: what it is, and how to convert it.
    """

    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]
    dims: tuple[str, ...] = ()
    labels: Callable[[str], np.ndarray | None] = lambda dim: None
    mapped: bool = False
    refusal: str | None = None

    @classmethod
    def refused(cls, refusal: str) -> Self:
        """Something in a file that a user may take for data, and that is not read."""
        return cls((), 0, lambda: np.empty(0), refusal=refusal)

    def with_dims_first(self, dims: tuple[str, ...]) -> Self:
        """Transposed so that its axes open with `dims`, if it has them all."""
        if not dims or not set(dims) <= set(self.dims):
            return self
        order = [self.dims.index(dim) for dim in dims]
        order += [axis for axis in range(len(self.dims)) if axis not in order]
        return dataclasses.replace(
            self,
            shape=tuple(self.shape[axis] for axis in order),
            dims=tuple(self.dims[axis] for axis in order),
            load=lambda: self.load().transpose(order),
        )


Arrays = Iterator[tuple[str, Stored]]
"""What each format yields, given a path and a stack that closes its files."""


def npy_arrays(path: Path, stack: ExitStack) -> Arrays:
    stored = _numpy(path, lambda: path.open("rb"))
    mapped = dataclasses.replace(stored, mapped=True, load=lambda: np.load(path, mmap_mode="r"))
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

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(member.endswith("/constants.pkl") for member in archive.namelist()):
                raise LinbenchError(f"{path} is a TorchScript model, not data. Name another file.")
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise LinbenchError(
            f"{path} holds Python objects other than tensors, which are never unpickled. Save "
            "tensors alone, as in torch.save({'x': x, 'y': y}, path)."
        ) from error
    yield from tensors("", content)
