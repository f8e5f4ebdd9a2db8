"""A user's own array, from any of the formats that linbench reads."""

import importlib
import re
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from linbench.errors import LinbenchError, import_extra
from linbench.files import selection
from linbench.files.formats import format_of
from linbench.files.labelled import Labelled, Layout
from linbench.files.selection import Size, SizeCheck
from linbench.files.sheets import is_workbook
from linbench.files.stored import Stored
from linbench.files.tables import existing, read_table
from linbench.memory import total_memory
from linbench.storage import PathLike

# Each is imported when it is needed, with the library that it rests on.
_READERS = {
    "npy": "stored.npy_arrays",
    "npz": "stored.npz_arrays",
    "MATLAB": "matlab.matlab_arrays",
    "torch": "stored.torch_arrays",
    "NetCDF-3": "groups.netcdf3_arrays",
    "HDF5": "groups.hdf5_arrays",
    "Zarr": "groups.zarr_arrays",
    "images": "images.image_arrays",
}
# How the libraries report a file that ends too soon, or whose bytes do not add up.
_ERRORS_OF_DAMAGE = (EOFError, zipfile.BadZipFile, zlib.error)
_WORDS_OF_DAMAGE = re.compile(
    "truncated|corrupt|checksum|could not read bytes|greater than file size|central directory"
    "|EOF|cannot reshape|buffer size|larger dtype",
    re.IGNORECASE,
)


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
        name: The arrays in a file that has several, as `selection` describes; the sheet of a
            workbook; or the columns of any other table.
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
        raise _unreadable(path, form, error) from error


def _unreadable(path: Path, form: str, error: Exception) -> LinbenchError:
    """A file is called damaged only on evidence. A library may also fail on a sound one."""
    cause = " ".join(str(error).split())[:200]
    if isinstance(error, _ERRORS_OF_DAMAGE) or _WORDS_OF_DAMAGE.search(cause):
        return LinbenchError(f"{path} is damaged or cut short ({cause}). Save it again.")
    return LinbenchError(
        f"{path} could not be read as {form} ({cause}). If the program that wrote it can open it, "
        "save the array from there as .npy or CSV."
    )


def has_columns(path: Path) -> bool:
    """Whether a name after the file's colon picks columns, and not an array or a sheet."""
    form = format_of(existing(path, folder=True))
    return form == "Parquet" or (form == "table" and not is_workbook(path))


def _read_text(path: Path, name: str | None, layout: Layout) -> Labelled:
    from linbench.files.clean import read_clean_table
    from linbench.files.columns import from_table

    if not has_columns(path):
        table = read_table(path, sheet=name, encoding=layout.encoding, decimal=layout.decimal)
        return from_table(table, layout, None)
    if (data := read_clean_table(path, layout, name)) is not None:
        return data
    table = read_table(path, encoding=layout.encoding, decimal=layout.decimal)
    return from_table(table, layout, name)


def _read_parquet(
    path: Path, name: str | None, layout: Layout, check: SizeCheck | None
) -> Labelled:
    from linbench.files.columns import from_frame

    with import_extra("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        size = Size([file.metadata.num_rows], file.metadata.num_columns, 8)
        if check and name is None:
            check(size)
        _require_memory(path, size.nbytes)
        frame = file.read(use_pandas_metadata=True).to_pandas()
    return from_frame(str(path), frame, layout, name)


def _read_stored(
    path: Path,
    arrays: Mapping[str, Stored],
    name: str | None,
    layout: Layout,
    check: SizeCheck | None,
) -> Labelled:
    source = f"{path}:{name}" if name else str(path)
    chosen = selection.select(path, arrays, name)
    size = selection.size_of(source, chosen, layout)
    if check:
        check(size)
    _require_memory(path, size.nbytes)
    data = selection.read(source, chosen, layout)
    selection.check_axes(data, chosen, arrays, layout)
    return data.without(layout.drop)


def _require_memory(path: Path, size: int) -> None:
    if size > (memory := total_memory()):
        raise LinbenchError(
            f"{path} would take {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{memory / 1e9:,.1f} GB. Save a part of it, or store the array as .npy."
        )
