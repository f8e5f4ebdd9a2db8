"""MATLAB files. Only arrays of numbers are data: what stands for an object is a mere handle."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from linbench.files.stored import Arrays, Stored

try:
    from scipy.io.matlab import varmats_from_mat
except ImportError:  # SciPy 1.12 has it, but does not export it
    from scipy.io.matlab._mio5 import varmats_from_mat

# The bytes of a value, for each class that holds numbers. scipy gives at most so many.
_ITEMSIZES = {"double": 8, "single": 4, "logical": 1, "sparse": 8}
_ITEMSIZES |= {f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)}
_WORKSPACE = "__function_workspace__"  # the content of all objects, in a form that is not public


def matlab_arrays(path: Path, stack: ExitStack) -> Arrays:
    """Versions 4 to 7. The fields of a struct are named as in `run/u`."""
    for name, shape, kind, load in _variables(path):
        if name == _WORKSPACE or kind == "char":
            continue
        if kind in _ITEMSIZES:
            yield name, Stored(shape, _ITEMSIZES[kind], functools.partial(_load_dense, load))
        elif kind == "struct":
            yield from _fields(name, load())
        else:
            yield name, _refused(kind)


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, Callable[[], Any]]]:
    """The name, shape and class of each variable, and a function that reads it."""

    def load(file: Any, name: str) -> Any:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    try:
        listings = [(path, scipy.io.whosmat(path))]
    except TypeError:  # scipy cannot list an object, so each variable is listed by itself
        with path.open("rb") as whole:
            pieces = varmats_from_mat(whole)
        listings = [(piece, _list_one(piece)) for _, piece in pieces]
    for file, listing in listings:
        for name, shape, kind in listing:
            yield name, shape, kind, functools.partial(load, file, name)


def _list_one(piece: Any) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return scipy.io.whosmat(piece)
    except TypeError:
        with warnings.catch_warnings(action="ignore"):
            content = scipy.io.loadmat(piece)
    name, handle = next(item for item in content.items() if isinstance(item[1], MatlabOpaque))
    if "s0" in handle.dtype.names:  # where scipy leaves the variable's name
        name = _text(handle["s0"].flat[0])
    return [(name, (), _class_of(handle))]


def _load_dense(load: Callable[[], Any]) -> np.ndarray:
    value = load()
    return value.toarray() if scipy.sparse.issparse(value) else value


def _fields(name: str, value: Any) -> Arrays:
    if isinstance(value, MatlabOpaque | MatlabObject | MatlabFunction):
        yield name, _refused(_class_of(value))
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value.flat[0][field])
    elif value.dtype.names:
        yield name, _refused("struct array")
    elif value.dtype.kind == "O":
        yield name, _refused("cell")
    elif value.dtype.kind in "biufc":
        load = functools.partial(_load_dense, lambda: value)
        yield name, Stored(value.shape, value.dtype.itemsize, load)


def _class_of(value: Any) -> str:
    if isinstance(value, MatlabOpaque) and "s2" in value.dtype.names:
        return _text(value["s2"].flat[0])
    return "object"


def version_73_arrays(group: Any, prefix: str = "") -> Arrays:
    """Version 7.3, from an open HDF5 file. It stores an array with its axes reversed."""
    for key, node in group.items():
        name, kind = prefix + key, _text(node.attrs.get("MATLAB_class", ""))
        is_array = hasattr(node, "shape")
        if key.startswith("#") or kind == "char" or "MATLAB_empty" in node.attrs:
            continue
        if "MATLAB_sparse" in node.attrs:
            yield name, _sparse(node)
        elif kind in _ITEMSIZES and is_array:
            yield name, _reversed(node)
        elif kind == "struct" and not is_array:
            yield from version_73_arrays(node, f"{name}/")
        else:
            yield name, _refused(kind or "struct array")


def _reversed(node: Any) -> Stored:
    return Stored(node.shape[::-1], node.dtype.itemsize, lambda: node[...].T)


def _sparse(node: Any) -> Stored:
    """A matrix by compressed columns. One of zeros alone has no values and no rows stored."""
    shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1

    def load() -> np.ndarray:
        if "data" not in node:
            return np.zeros(shape)
        parts = node["data"][...], node["ir"][...].astype(int), node["jc"][...].astype(int)
        return scipy.sparse.csc_array(parts, shape).toarray()

    return Stored(shape, 8, load)


def _refused(kind: str) -> Stored:
    remedy = "convert it with cell2mat" if kind == "cell" else "convert a table with table2array"
    return Stored.refused(
        f"a MATLAB {kind}, not an array of numbers. In MATLAB, {remedy} and save that, or write "
        "a CSV file with writetable."
    )


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)
