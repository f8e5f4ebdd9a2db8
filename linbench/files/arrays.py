"""A user's own array, from any of the formats that linbench reads."""

import dataclasses
import importlib
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from linbench.baseline.memory import total_memory
from linbench.errors import LinbenchError, import_extra
from linbench.files.formats import format_of
from linbench.files.labelled import Labelled, Layout
from linbench.files.sheets import is_workbook
from linbench.files.stored import Stored
from linbench.files.tables import existing, listed, read_table
from linbench.storage import PathLike

# Each is imported when it is needed, with the library that it rests on.
_READERS = {
    "npy": "stored.npy_arrays",
    "npz": "stored.npz_arrays",
    "MATLAB": "stored.matlab_arrays",
    "torch": "stored.torch_arrays",
    "NetCDF-3": "groups.netcdf3_arrays",
    "HDF5": "groups.hdf5_arrays",
    "Zarr": "groups.zarr_arrays",
    "images": "images.image_arrays",
}
_TIME_NAMES = ("t", "tt", "time", "times", "valid_time")

SizeCheck = Callable[[tuple[int, ...], int], None]
"""Takes the shape that an array will have and the bytes that it will take, and may refuse them."""


def parse_array_spec(spec: str) -> tuple[Path, str | None]:
    """Split `file.npz:name` into the path and the name. A colon in a file's own path stays there.

    Example:
        >>> path, name = parse_array_spec("runs.npz:inputs")
        >>> path.name, name
        ('runs.npz', 'inputs')
    """
    colons = [place for place, character in enumerate(spec) if character == ":"]
    for place in [len(spec), *reversed(colons)]:
        if (path := Path(spec[:place]).expanduser()).exists() and place:
            return path, spec[place + 1 :] or None
    head, _, name = spec.rpartition(":")
    if Path(head).suffix and not set(name) & set("/\\"):
        return Path(head).expanduser(), name or None
    return Path(spec).expanduser(), None


def read_array(path: PathLike, *, variable: str | None = None, **layout: Any) -> np.ndarray:
    """The values alone of `read_labelled`. The options are those of `Layout`."""
    return read_labelled(path, variable, Layout(**layout)).values


def read_labelled(
    path: PathLike,
    name: str | None = None,
    layout: Layout | None = None,
    check: SizeCheck | None = None,
) -> Labelled:
    """Read real numbers with samples along the first axis. Nothing is ever unpickled.

    A .npy file is memory-mapped, read-only. Binary formats keep their dtype, and a table gives
    (rows, columns) of float64. Whatever the file marks as missing is NaN.

    Args:
        name: The array in a file that has several, the sheet of a workbook, or the columns of any
            other table.
        check: Called before the values of a binary format are read.
    """
    path, layout = existing(path, folder=True), layout or Layout()
    form = format_of(path)
    if form == "table":
        return _read_text(path, name, layout)
    try:
        if form == "Parquet":
            return _read_parquet(path, name, layout, check)
        module, function = _READERS[form].split(".")
        reader = getattr(importlib.import_module(f"linbench.files.{module}"), function)
        with ExitStack() as stack:
            return _read_stored(path, dict(reader(path, stack)), name, layout, check)
    except (LinbenchError, Warning, PermissionError):
        raise
    except MemoryError as error:
        raise LinbenchError(f"{path} does not fit in memory. Store the array as .npy.") from error
    except Exception as error:  # each library passes on whatever its parsers raise
        cause = " ".join(str(error).split())[:200]
        raise LinbenchError(
            f"{path} is damaged, cut short or not in the {form} format ({cause}). Save it again."
        ) from error


def has_columns(path: Path) -> bool:
    """Whether a name after the file's colon picks columns, and not an array or a sheet."""
    form = format_of(existing(path, folder=True))
    return form == "Parquet" or (form == "table" and not is_workbook(path))


def _read_text(path: Path, name: str | None, layout: Layout) -> Labelled:
    from linbench.files.columns import from_table

    sheet, columns = (None, name) if has_columns(path) else (name, None)
    table = read_table(path, sheet=sheet, encoding=layout.encoding, decimal=layout.decimal)
    return _oriented(from_table(table, layout, columns), layout)


def _read_parquet(
    path: Path, name: str | None, layout: Layout, check: SizeCheck | None
) -> Labelled:
    from linbench.files.columns import from_frame

    with import_extra("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        shape = file.metadata.num_rows, file.metadata.num_columns
        if check and name is None:
            check(shape, 8 * math.prod(shape))
        _require_memory(path, 8 * math.prod(shape))
        frame = file.read(use_pandas_metadata=True).to_pandas()
    return _oriented(from_frame(str(path), frame, layout, name), layout)


def _oriented(table: Labelled, layout: Layout) -> Labelled:
    if layout.sample_dim is None or _axis(table.source, layout.sample_dim, (), 2) == 0:
        return table
    return Labelled(table.source, np.ascontiguousarray(table.values.T))


def _read_stored(
    path: Path,
    arrays: Mapping[str, Stored],
    name: str | None,
    layout: Layout,
    check: SizeCheck | None,
) -> Labelled:
    source = f"{path}:{name}" if name else str(path)
    stored = arrays[_choose(path, arrays, name)]
    if not stored.shape or not math.prod(stored.shape):
        raise LinbenchError(
            f"{source} is empty or a single number: its shape is {stored.shape}. Save samples "
            "along the first axis."
        )
    if layout.sample_dim is None:
        _warn_of_other_axis(source, stored, arrays, layout)
    size = stored.itemsize * math.prod(stored.shape)
    if check:
        axes = _leading_axes(source, stored, layout)
        others = [length for axis, length in enumerate(stored.shape) if axis not in axes]
        check((math.prod(stored.shape[axis] for axis in axes), *others), size)
    _require_memory(path, size)
    return from_stored(source, stored, layout)


def from_stored(source: str, stored: Stored, layout: Layout) -> Labelled:
    """Read an array, and put its samples first. Trajectories follow one another."""
    values = stored.load()
    if values.dtype.kind not in "biuf":
        raise LinbenchError(
            f"{source} holds {values.dtype} values. Save real numbers; for complex ones, stack the "
            "real and imaginary parts."
        )
    axes = _leading_axes(source, stored, layout)
    values = np.moveaxis(values, axes, range(len(axes)))
    labels = stored.labels(stored.dims[axes[-1]]) if stored.dims else None
    data = Labelled(source, values, labels)
    if len(axes) == 2:
        count, steps, *sample = values.shape
        data = dataclasses.replace(
            data,
            values=values.reshape(count * steps, *sample),
            labels=None if labels is None else np.tile(labels, count),
            runs=np.repeat(np.arange(count), steps),
        )
    return data.without(layout.drop) if layout.drop else data


def _choose(path: Path, arrays: Mapping[str, Stored], name: str | None) -> str:
    if name is not None:
        for spelling in (name, name.lstrip("/"), name.replace(".", "/")):
            if spelling in arrays:
                return spelling
    if "" in arrays:
        if name is not None:
            raise LinbenchError(f"{path} holds one array, with no name. Leave out {name!r}.")
        return ""
    sizes = {key: math.prod(each.shape) for key, each in arrays.items() if each.shape}
    if not sizes:
        raise LinbenchError(f"{path} holds no arrays of numbers. Check that it is the right file.")
    largest = max(sizes, key=sizes.__getitem__)
    if name is None and len(sizes) == 1:
        return largest
    problem = "holds several arrays" if name is None else f"has no {name!r}, only"
    shown = listed((f"{key} {arrays[key].shape}" for key in sizes), 50)
    raise LinbenchError(f"{path} {problem}: {shown}. Name one, as in {path.name}:{largest}")


def _leading_axes(source: str, stored: Stored, layout: Layout) -> list[int]:
    """The axis of the trajectories, if there is one, and then that of the samples."""
    ndim, runs = len(stored.shape), []
    if layout.trajectories is not None:
        runs = [_axis(source, layout.trajectories, stored.dims, ndim)]
    samples = int(runs == [0])
    if layout.sample_dim is not None and (ndim > 1 or stored.dims):
        samples = _axis(source, layout.sample_dim, stored.dims, ndim)
    if samples in runs or samples == ndim:
        raise LinbenchError(
            f"{source} has shape {stored.shape}, and its samples and trajectories need an axis "
            "each. Name two different ones."
        )
    return [*runs, samples]


def _axis(source: str, key: str | int, dims: tuple[str, ...], ndim: int) -> int:
    if key in dims:
        return dims.index(key)
    if str(key).removeprefix("-").isdecimal() and -ndim <= int(key) < ndim:
        return int(key) % ndim
    names = f", or one of {dims}" if dims else ""
    raise LinbenchError(
        f"{source} has no dimension {key!r}; pass a number from 0 to {ndim - 1}{names}."
    )


def _warn_of_other_axis(
    source: str, stored: Stored, arrays: Mapping[str, Stored], layout: Layout
) -> None:
    """Samples are taken along the first axis. Say so if time runs along another, or it has one."""
    taken = _leading_axes(source, stored, layout)
    times = [axis for axis, dim in enumerate(stored.dims) if dim.lower() in _TIME_NAMES]
    for name, other in arrays.items():
        if not stored.dims and name.rpartition("/")[2].lower() in _TIME_NAMES:
            times += [axis for axis, n in enumerate(stored.shape) if n == math.prod(other.shape)]
    if not times and not stored.dims and stored.shape[taken[-1]] == 1:  # MATLAB's row vectors
        times = [axis for axis, length in enumerate(stored.shape) if length > 1]
    if times and taken[-1] not in times:
        warnings.warn(
            f"{source}: samples are taken along axis {taken[-1]} of {stored.dims or stored.shape}, "
            f"but may lie along axis {times[0]}. Pass --sample-dim to choose.",
            stacklevel=4,
        )


def _require_memory(path: Path, size: int) -> None:
    if size > (memory := total_memory()):
        raise LinbenchError(
            f"{path} would take {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{memory / 1e9:,.1f} GB. Save a part of it, or store the array as .npy."
        )
