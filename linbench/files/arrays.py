"""A user's own array, from a NumPy, NetCDF, CSV or xlsx file."""

import warnings
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.sheets import Row
from linbench.files.tables import DATE_NAMES, INDEX_NAMES, Table, existing, listed, read_table
from linbench.storage import PathLike

_INDEX_NAMES = INDEX_NAMES | (DATE_NAMES - {"data"}) | {"sample", "sampleid", "step", "t", "year"}
_OTHER_FORMATS = {".pkl", ".pickle", ".pt", ".pth", ".joblib", ".mat", ".parquet", ".feather"}


def parse_array_spec(spec: str) -> tuple[Path, str | None]:
    """Split `file.npz:name` into the path and the name. A colon in a file's own path stays there.

    Example:
        >>> path, name = parse_array_spec("runs.npz:inputs")
        >>> path.name, name
        ('runs.npz', 'inputs')
    """
    colons = [place for place, character in enumerate(spec) if character == ":"]
    for place in [len(spec), *reversed(colons)]:
        if (path := Path(spec[:place]).expanduser()).is_file():
            return path, spec[place + 1 :] or None
    head, _, name = spec.rpartition(":")
    if Path(head).suffix and not set(name) & set("/\\"):
        return Path(head).expanduser(), name or None
    return Path(spec).expanduser(), None


def read_array(
    path: PathLike,
    *,
    variable: str | None = None,
    sample_dim: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """Read real numbers with samples along the first axis. Nothing is ever unpickled.

    The format is told from the content. A .npy file is memory-mapped, read-only. Binary formats
    keep their dtype and are not searched for NaN; a table gives (rows, columns) of finite float64.

    Args:
        variable: The array of a .npz file, variable of a NetCDF file or sheet of a workbook.
            Needed where there are several.
        sample_dim: The NetCDF dimension along which samples lie; by default the variable's first.
        header: Whether a table's first row of numbers names its columns. By default 0, 1, 2,
            ... above fractions does, or a row labelled like 'id'. A row of text always does.
        index: Whether a table's first column labels its rows. By default its name and values tell.
        decimal: A table's decimal mark, '.' or ',', where its cells leave that open.
        encoding: Of a text file that has no byte-order mark and is not UTF-8.
    """
    path = existing(path)
    form = _format(path)
    if sample_dim is not None and form != "NetCDF":
        raise LinbenchError(f"{path} is not NetCDF, so it has no dimension {sample_dim!r}.")
    if form == "table":
        table = read_table(path, sheet=variable, encoding=encoding, decimal=decimal)
        return _table_array(table, header, index)
    try:
        if form == "NetCDF":
            array = _read_netcdf(path, variable, sample_dim)
        elif form == "npz":
            with np.load(path, allow_pickle=False) as archive:
                array = np.asarray(archive[_choose(path, archive.files, variable)])
        elif variable is None:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            raise LinbenchError(f"{path} holds one array, with no name. Leave out {variable!r}.")
    except LinbenchError:
        raise
    except MemoryError as error:
        raise LinbenchError(f"{path} does not fit in memory. Store the array as .npy.") from error
    except (ValueError, TypeError, LookupError, OSError, EOFError, zipfile.error, zlib.error) as e:
        if "object" in str(e).lower() and form != "NetCDF":
            raise LinbenchError(
                f"{path} holds pickled Python objects, which are never loaded. Save an array of "
                "numbers whose samples all have one shape."
            ) from e
        raise LinbenchError(f"{path} is damaged or cut short ({e}). Save it again.") from e
    if array.dtype.kind not in "biuf":
        raise LinbenchError(
            f"{path} holds {array.dtype} values. Save real numbers; for complex ones, stack the "
            "real and imaginary parts."
        )
    if array.ndim == 0 or not array.size:
        raise LinbenchError(f"{path} has shape {array.shape}. Save samples along the first axis.")
    return array


def _format(path: Path) -> str:
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"\x93NUMPY"):
        return "npy"
    if magic.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return "NetCDF"
    suffix = path.suffix.lower()
    if magic.startswith(b"PK") and (suffix == ".npz" or b".npy" in _first_member(path)):
        return "npz"
    if suffix in _OTHER_FORMATS | {".npy", ".npz", ".nc"}:
        raise LinbenchError(
            f"{path} is not a NumPy, NetCDF, CSV or xlsx file, and nothing is ever unpickled. "
            "Save the array with numpy.save."
        )
    return "table"


def _first_member(path: Path) -> bytes:
    """The name of an archive's first file, which its opening bytes give even if it is cut short."""
    with path.open("rb") as file:
        return file.read(int.from_bytes(file.read(30)[26:28], "little"))


def _choose(path: Path, names: Sequence[str], variable: str | None) -> str:
    if variable is None and len(names) == 1:
        return names[0]
    if not names:
        raise LinbenchError(f"{path} holds no arrays. Check that it is the right file.")
    if variable is None or variable not in names:
        problem = "holds several arrays" if variable is None else f"has no {variable!r}, only"
        raise LinbenchError(
            f"{path} {problem}: {listed(names, 50)}. Name one, as in {path.name}:{names[0]}"
        )
    return variable


def _read_netcdf(path: Path, variable: str | None, sample_dim: str | None) -> np.ndarray:
    import xarray

    with xarray.open_dataset(
        path, decode_times=False, decode_timedelta=False, decode_coords="all"
    ) as dataset:
        names = [str(name) for name, values in dataset.data_vars.items() if values.ndim]
        values = dataset[_choose(path, names, variable)]
        if sample_dim is None and "time" in values.dims[1:]:
            warnings.warn(
                f"{path}: samples are taken along {values.dims[0]!r}, the first of {values.dims}. "
                "Pass --sample-dim to choose.",
                stacklevel=3,
            )
        if sample_dim not in (None, *values.dims):
            raise LinbenchError(
                f"{path} has no dimension {sample_dim!r}; pass one of {values.dims}."
            )
        return values.transpose(sample_dim or values.dims[0], ...).to_numpy()


def _table_array(table: Table, header: bool | None, index: bool | None) -> np.ndarray:
    if header or (header is None and not table.above and _opens_with_numbered_header(table)):
        table.above.append(Row(table.lines.pop(0), list(table.grid[0])))
        table.grid = table.grid[1:]
        if not len(table.grid):
            raise LinbenchError(f"{table.source} has a header and no samples. Pass --no-header.")
    width = table.grid.shape[1]
    # A header names most columns, and seldom with numbers; pandas may add a row for the index.
    headers = [row for row in table.above if 2 * sum(c != "" for c in row.cells) > width - 1][-1:]
    names = [str(cell) for cell in headers[0].cells] if headers else [""] * width
    numeric = headers and any(cells.kind(cell) == "number" for cell in headers[0].cells)
    table.report_unused([] if numeric and not header else headers)

    aside = [
        column
        for column, kind in enumerate(table.kinds)
        if kind == "missing" or not table.holds_numbers(column)
    ]
    guessed = 0 not in aside and index is None and width > 1 and _is_index(table, names[0])
    if guessed or (index and 0 not in aside):
        aside.insert(0, 0)
    columns = [column for column in range(width) if column not in aside]
    if not columns:
        raise LinbenchError(
            f"{table.source} has no column of numbers. Check that it is the right file."
        )
    if aside:
        shown = listed(f"{column + 1} ({names[column] or 'no name'})" for column in aside)
        warnings.warn(
            f"{table.source}: set aside as dates, labels or empty: column {shown}."
            + " Pass --no-index to keep column 1." * guessed,
            stacklevel=3,
        )
    array = table.numbers(columns)
    if len(bad := np.argwhere(~np.isfinite(array))):
        raise LinbenchError(
            f"{table.where(bad[0, 0], columns[bad[0, 1]])} is missing or infinite ({len(bad)} such "
            "cells in all). Fill them, or remove their rows."
        )
    return array


def _opens_with_numbered_header(table: Table) -> bool:
    """Whether the first row names columns with numbers: pandas' 0, 1, 2, or 'sample, 400, 410'."""
    first, rest = table.grid[0], table.grid[1:]
    if len(rest) and cells.kind(rest[0, 0]) == "text" and cells.word(first[0]) in _INDEX_NAMES:
        return True
    if not len(rest) or not cells.count_up(first[1:] if first[0] == "" else first):
        return False
    if first[0] == "" or any(
        cells.kind(cell) == "number" and not str(cell).lstrip("-").isdigit() for cell in rest.flat
    ):
        return True
    if len(first) > 1:
        warnings.warn(
            f"{table.source}, line {table.lines[0]} counts up like a header, but is read as a "
            "sample. Pass --header or --no-header to settle it.",
            stacklevel=4,
        )
    return False


def _is_index(table: Table, name: str) -> bool:
    labels = table.grid[:, 0]
    counts = len(labels) > 2 and cells.count_up(labels)
    if table.kinds[0] == "text" or (counts and not name):
        return True
    if cells.word(name) in _INDEX_NAMES and (name or (table.above and table.above[-1].cells[1])):
        return True
    if counts:
        warnings.warn(
            f"{table.source}: column 1 ({name}) counts up like an index, but is read as data. "
            "Pass --index or --no-index to settle it.",
            stacklevel=4,
        )
    return False
