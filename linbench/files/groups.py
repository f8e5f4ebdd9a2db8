"""The formats that keep arrays in groups and describe them by attributes: HDF5, NetCDF, Zarr."""

import functools
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from linbench.errors import import_extra
from linbench.files.labels import from_cells
from linbench.files.stored import Arrays, Stored

# What NetCDF leaves where nothing was written, unless a variable has a fill value of its own.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "u2": 65535}
_UNWRITTEN |= {"i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_NETCDF_MARKS = ("_NCProperties", "_Netcdf4Dimid", "DIMENSION_LIST")
_PANDAS_FRAME = "a pandas frame. Convert it: pandas.read_hdf(IN).to_parquet('OUT.parquet')"
_RECORDS = "an array of records. Save the fields that you want as arrays of their own."
_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}


def netcdf3_arrays(path: Path, stack: ExitStack) -> Arrays:
    yield from _variables(path, stack, "", engine="scipy")


def hdf5_arrays(path: Path, stack: ExitStack) -> Arrays:
    """Plain HDF5, and the two formats built on it: NetCDF-4 and MATLAB 7.3."""
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    if any("MATLAB_class" in node.attrs for node in file.values() if node is not None):
        from linbench.files.matlab import version_73_arrays

        yield from version_73_arrays(file)
        return
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    arrays = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset)}

    if any(mark in node.attrs for node in (file, *arrays.values()) for mark in _NETCDF_MARKS):
        # Plain HDF5 may attach scales to some axes only, which NetCDF does not allow.
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            variables: dict[str, Stored] = {}
            for group in dict.fromkeys(name.rpartition("/")[0] for name in arrays):
                variables.update(
                    _variables(path, stack, group, engine="h5netcdf", phony_dims="sort")
                )
            yield from variables.items()
            return
    for name, node in arrays.items():
        if "pandas_type" in node.parent.attrs:  # its arrays are blocks of columns, and their labels
            yield name.rpartition("/")[0], Stored.refused(_PANDAS_FRAME)
        elif node.dtype.names:
            yield name, Stored.refused(_RECORDS)
        elif node.dtype.kind in "biufc":
            yield name, _plain(node, node.fillvalue)


def zarr_arrays(path: Path, stack: ExitStack) -> Arrays:
    zarr = import_extra("zarr", "zarr")
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        yield "", _plain(root, root.fill_value)
        return
    members = sorted(root.members(max_depth=None))
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    if all(
        "_ARRAY_DIMENSIONS" in node.attrs or getattr(node.metadata, "dimension_names", None)
        for node in arrays.values()
        if node.ndim
    ):
        for group in dict.fromkeys(name.rpartition("/")[0] for name in arrays):
            yield from _variables(path, stack, group, engine="zarr", consolidated=False)
    else:
        yield from ((name, _plain(node, node.fill_value)) for name, node in arrays.items())


def _plain(node: Any, fill: Any) -> Stored:
    """An array with unnamed axes. A fill value of 0 is the library's default, and marks nothing."""

    def load() -> np.ndarray:
        return _decoded(node[...], dict(node.attrs), fill if np.isscalar(fill) and fill else None)

    return Stored(node.shape or (), node.dtype.itemsize, load)


def _variables(path: Path, stack: ExitStack, group: str, **options: Any) -> Arrays:
    """The data variables of one group, as xarray tells them from coordinates and bounds."""
    dataset = xarray.open_dataset(path, group=group or None, decode_coords="all", **_RAW, **options)
    stack.enter_context(dataset)

    def load(variable: xarray.DataArray) -> np.ndarray:
        unwritten = None if options["engine"] == "zarr" else _UNWRITTEN.get(variable.dtype.str[1:])
        return _decoded(variable.to_numpy(), variable.attrs, unwritten)

    def labels(dim: str) -> np.ndarray | None:
        if dim not in dataset.coords:
            return None
        axis = xarray.Dataset({dim: dataset[dim].variable})
        with suppress(ValueError, ImportError, OverflowError):  # calendars that NumPy lacks
            with warnings.catch_warnings(action="ignore"):
                decoded = xarray.decode_cf(axis, decode_timedelta=False)
            axis = axis if decoded[dim].dtype.kind == "O" else decoded
        values = axis[dim].to_numpy()
        if values.dtype.kind in "iuf":
            return values.astype(float)
        return values if values.dtype.kind == "M" else from_cells(values.astype(str), str(path))

    for name, variable in dataset.data_vars.items():
        dims = tuple(map(str, variable.dims))
        read = functools.partial(load, variable)
        stored = Stored(variable.shape, variable.dtype.itemsize, read, dims, labels)
        yield f"{group}/{name}".lstrip("/"), stored


def _decoded(raw: np.ndarray, attrs: Mapping[str, Any], unwritten: Any) -> np.ndarray:
    """Unpacked as the CF conventions say, with NaN for fill values and outside the valid range."""
    if raw.dtype.kind not in "iuf":
        return raw
    packing = {key: attrs[key] for key in _PACKING if key in attrs}
    values = _unpacked(raw, packing)
    missing = np.zeros(raw.shape, bool)
    for fills in (attrs.get("_FillValue", unwritten), attrs.get("missing_value")):
        if fills is not None:
            missing |= np.isin(raw, _like(raw, np.asarray(fills), packing))

    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for bound, upper in ((low, False), (high, True)):
        if bound is None:
            continue
        limit = _like(raw, np.ravel(bound), packing)
        # Limits are in the stored units, unless they are fractions and the values are not.
        if raw.dtype.kind == "f" or limit.dtype.kind != "f":
            limit = _unpacked(limit, packing)
            upper ^= bool(np.any(packing.get("scale_factor", 1) < 0))
        limit = limit.astype(values.dtype) if values.dtype.kind == "f" else limit
        missing |= values > limit[0] if upper else values < limit[0]
    return np.where(missing, np.nan, values) if missing.any() else values


def _like(raw: np.ndarray, given: np.ndarray, packing: Mapping[str, Any]) -> np.ndarray:
    """An attribute's numbers in the type of the values, if they are stored in it unharmed."""
    if given.dtype.kind not in "iuf":
        given = given.astype(float)
    fits = given.dtype.kind != "f" and (given.astype(raw.dtype) == given).all()
    exact = raw.dtype.kind == "f" or fits or "_Unsigned" in packing
    return given.astype(raw.dtype) if exact else given


def _unpacked(raw: np.ndarray, packing: Mapping[str, Any]) -> np.ndarray:
    if not packing:
        return raw
    packed = xarray.Dataset({"values": ([f"axis{i}" for i in range(raw.ndim)], raw, packing)})
    return xarray.decode_cf(packed)["values"].to_numpy()
