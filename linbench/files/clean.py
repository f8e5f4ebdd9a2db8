"""The fast path: pandas reads a large table that is clean.

The general reader looks at every cell in Python. Here it looks only at the first lines, to find
the delimiter, the header and the columns of numbers. pandas reads the rest, and the checks below
show that the general reader would have found nothing else there. Any doubt leaves the file to it.
"""

import codecs
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from linbench.errors import LinbenchError
from linbench.files import cells, headers, labels
from linbench.files.columns import Columns, from_columns, is_for_numbers
from linbench.files.labelled import Labelled, Layout
from linbench.files.names import SUMMARY_NAMES
from linbench.files.sheets import COMMENT_MARKS, text_rows, unpacked_bytes
from linbench.files.tables import Table, find_table

SMALLEST = 100_000  # bytes. The general reader takes a few hundredths of a second for so many.
# The first lines: enough for a header and some rows, and more of them if they are short.
_FEWEST_LINES, _MOST_LINES, _MOST_BYTES = 7, 60, 10_000

_MISSING = sorted(cells.MISSING | {"NA", "N/A", "NaN", "NAN", "NULL", "None", "#N/A", "<NA>"})
_DIGITS_TO_ONES = str.maketrans("0123456789", "1" * 10)
# Before version 3.1, pandas may miss the last bit of a number unless it is asked not to.
_ROUNDS_RIGHTLY = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)
_PRECISION: dict[str, Any] = {} if _ROUNDS_RIGHTLY else {"float_precision": "round_trip"}


class _NotCleanError(Exception):
    """The file needs the general reader."""


class _Head(NamedTuple):
    """The first lines as a table, how they are written, and the places of their numbers."""

    table: Table
    delimiter: str
    decimal: str
    numeric: set[int]


def read_clean_table(path: Path, layout: Layout, wanted: str | None) -> Labelled | None:
    """What `columns.from_table` gives for the file, or None if it is small or not clean."""
    if layout.encoding or (layout.header or 0) > headers.MOST_ROWS:
        return None
    data = unpacked_bytes(path)
    if len(data) < SMALLEST:
        return None
    try:
        # Whatever gets a warning is not clean. The general reader will give it, once.
        with warnings.catch_warnings(action="error"):
            head = _read_head(path, data, layout.decimal)
            columns = _read_body(path, data, head)
    except (_NotCleanError, LinbenchError, ValueError, Warning):
        return None

    table, count = head.table, len(columns[0])
    sampled = headers.sampled_rows(count)
    numbers = np.array([columns[place][sampled] for place in sorted(head.numeric)]).T
    first_line = table.lines[0]
    headings = headers.take_header(table, layout.header, layout.column_names(wanted), numbers)
    taken = table.lines[0] - first_line  # the rows of a header of numbers

    def read(places: list[int], known_labels: list[int]) -> Columns:
        return {place: columns[place][taken:] for place in places}

    lines = np.arange(first_line + taken, first_line + count)
    return from_columns(table.source, headings, read, lines, layout, wanted)


def _require(condition: Any) -> None:
    if not condition:
        raise _NotCleanError


def _read_head(path: Path, data: bytes, decimal: str | None) -> _Head:
    stream, lines = io.BytesIO(data), list[bytes]()
    while len(lines) < _FEWEST_LINES or (len(lines) < _MOST_LINES and stream.tell() < _MOST_BYTES):
        lines.append(stream.readline())
    text = b"".join(lines).removeprefix(codecs.BOM_UTF8).decode()
    # pandas ends a cell at a NUL, and a line at a lone carriage return.
    _require(decimal in (None, ".", ",") and b"\0" not in data and not re.search(r"\r[^\n]", text))

    rows, delimiter = text_rows(path, text, decimal)
    table = find_table(str(path), rows, delimiter, decimal)
    _require(len(table.grid) > headers.MOST_ROWS and not table.notes)
    _require(len(rows[-1].cells) == table.grid.shape[1])  # no column was left out as empty
    numeric = {place for place in range(table.grid.shape[1]) if is_for_numbers(table, place)}
    _require(numeric)

    if decimal is None and delimiter == ";":  # no mark is the default there, so one has to show
        _require(any(re.search("[.,]", cell) for cell in table.grid[:, sorted(numeric)].flat))
    if decimal is None and delimiter != ",":
        decimal = table.decimal_mark(sorted(numeric))
    return _Head(table, delimiter, decimal or ".", numeric)


def _read_body(path: Path, data: bytes, head: _Head) -> Columns:
    """Every column, from the first row of data on. `data` is the file's content, unpacked."""
    width, skipped = head.table.grid.shape[1], head.table.lines[0] - 1
    is_packed = len(data) != path.stat().st_size
    frame = pd.read_csv(
        io.BytesIO(data) if is_packed else path,  # pandas is quicker with a file
        compression=None,
        sep=r"\s+" if head.delimiter == " " else head.delimiter,
        decimal=head.decimal,
        header=None,
        skiprows=skipped,
        skipinitialspace=f"{head.delimiter} ".encode() in data[:_MOST_BYTES],
        keep_default_na=False,
        na_values=_MISSING,
        **_PRECISION,
    )
    start = 0
    for _ in range(skipped):
        start = data.index(b"\n", start) + 1
    body = np.frombuffer(data, np.uint8)[start:]

    # Each line is one row: none is blank, and no quoted cell runs over two.
    ending = data[-100:]
    breaks_at_end = ending[len(ending.rstrip()) :].count(b"\n")
    _require(frame.shape == (_count(body, "\n") - breaks_at_end + 1, width))

    columns = {}
    for place, column in frame.items():
        if place in head.numeric:
            _require(column.dtype.kind in "fiub")
            columns[place] = column.to_numpy(float)
        else:
            _require(column.dtype.kind == "O" and not column.hasnans)
            columns[place] = _labels(head.table.source, column.to_numpy(object))

    # pandas pads a short row without a word, and then its last cell is missing.
    if pd.isna(columns[width - 1]).any():
        _require(head.delimiter != " " and data.find(b'"', start) < 0)
        _require(_count(body, head.delimiter) == len(frame) * (width - 1))
    # A row without a number or a date may be empty, a title or a footer.
    if not any(values.dtype.kind == "M" for values in columns.values()):
        blank = np.ones(len(frame), bool)
        for place in head.numeric:
            blank &= np.isnan(columns[place])
        _require(not blank.any())
    return columns


def _labels(source: str, written: np.ndarray) -> np.ndarray:
    """A column that holds dates alone, or plain names alone."""
    values = labels.from_cells(written, source)
    if values.dtype.kind == "M":
        _require(not np.isnat(values).any())
        return values
    _require(values.dtype.kind == "U" and cells.word(values[-1]) not in SUMMARY_NAMES)
    # Which digits a name has does not matter, so id17 and id42 are judged once, as id11.
    for name in set("\n".join(written).translate(_DIGITS_TO_ONES).split("\n")):
        _require(cells.clean(name) == name)
        _require(cells.kind(name) == "text" and not name.startswith(COMMENT_MARKS))
    return values


def _count(text: np.ndarray, character: str) -> int:
    """In pieces that fit the processor's cache, which is several times as fast as `bytes.count`."""
    pieces = np.array_split(text, len(text) // 2**18 + 1)
    return sum(int(np.count_nonzero(piece == ord(character))) for piece in pieces)
