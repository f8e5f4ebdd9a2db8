"""Tables as people save them: the grid of their data, and how its numbers are written."""

import collections
import dataclasses
import errno
import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.extent import MOST_HEADER_ROWS, data_extent, filled, is_comment, second_table
from linbench.files.messages import listed, shorten
from linbench.files.sheets import Row, read_rows
from linbench.storage import PathLike

if TYPE_CHECKING:
    import pandas as pd

_EARLIEST_YYYYMMDD = 1800_00_00  # smaller whole numbers in an index only count its rows


@dataclasses.dataclass
class Table:
    """A grid of cells, and the rows around it.

    Attributes:
        source: What messages call the table.
        above: The rows before the data: any title, then any header. All have the grid's width.
        grid: (rows, columns) of text, or of a workbook's own numbers and dates.
        lines: The line on which each row of the grid starts.
        notes: Comments, repeated headers and footers, which are not in the grid.
        decimal: The decimal mark, if the user gave it.
        plain: Whether 1.234 is taken at face value when no other cell shows the decimal mark.
    """

    source: str
    above: list[Row]
    grid: np.ndarray
    lines: list[int]
    notes: list[Row] = dataclasses.field(default_factory=list)
    decimal: str | None = None
    plain: bool = True

    @functools.cached_property
    def kinds(self) -> list[cells.Kind]:
        """What most of each column's cells are; 'missing' only if all are."""
        return [cells.usual_kind(column) for column in self.grid.T]

    def holds_numbers(self, column: int) -> bool:
        """Whether a column is meant for numbers: it has some, or is empty."""
        if self.kinds[column] == "text":
            return any(cells.kind(cell) == "number" for cell in set(self.grid[:, column]))
        return self.kinds[column] != "date"

    def where(self, row: int, column: int) -> str:
        """A cell's place and content, for a message."""
        cell = shorten(str(self.grid[row, column]))
        return f"{self.source}, line {self.lines[row]}, column {column + 1}: {cell!r}"

    def report_unused(self, header: Sequence[Row]) -> None:
        """Warn of every row that is neither data nor part of `header`."""
        unused = sorted(row for row in self.above + self.notes if row not in header)
        if unused:
            shown = (
                f"line {line} ({shorten(' '.join(map(str, row)).strip())!r})"
                for line, row in unused
            )
            warnings.warn(f"{self.source}: not read as data: {listed(shown)}.", stacklevel=3)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(rows, columns) in float64, with NaN for missing cells."""
        decimal = self.decimal_mark(columns)
        result = np.empty((len(self.grid), len(columns)))
        for place, column in enumerate(columns):
            values = [cells.number(cell, decimal) for cell in self.grid[:, column]]
            if None in values:
                raise LinbenchError(
                    f"{self.where(values.index(None), column)} is not a number with {decimal!r} "
                    "as its decimal mark. Correct it, and write all numbers alike."
                )
            result[:, place] = values
        return result

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """The mark shown by the first cell with only one reading, in these columns or others."""
        if self.decimal:
            return self.decimal
        doubts: dict[str, str] = {}
        numeric = {place for place, kind in enumerate(self.kinds) if kind == "number"}
        others = sorted(numeric.difference(columns))
        for column in [*columns, *others]:
            if column in others and (not doubts or (self.plain and "," not in doubts)):
                break
            for row, cell in enumerate(self.grid[:, column]):
                if isinstance(cell, str) and ("." in cell or "," in cell):
                    point, comma = cells.number(cell, "."), cells.number(cell, ",")
                    if (point is None) != (comma is None):
                        return "." if comma is None else ","
                    mark = "," if "," in cell else "."
                    if mark not in doubts and cells.kind(cell) == "number":
                        doubts[mark] = self.where(row, column)
        if doubt := doubts.get(",") or (None if self.plain else doubts.get(".")):
            raise LinbenchError(
                f"{doubt} may have a decimal mark or a thousands separator, and no other cell "
                "tells which. Pass decimal='.' or decimal=','."
            )
        return "."


def existing(path: PathLike, *, folder: bool = False) -> Path:
    """`path` with `~` expanded, or FileNotFoundError. `folder` says whether it may be one."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_dir() and not folder:
        raise LinbenchError(f"{path} is a folder. Name a file in it.")
    return path


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Find the table in a CSV, TSV or xlsx file, which may be zipped or gzipped."""
    path = existing(path)
    rows, delimiter = read_rows(
        path, sheet=sheet, encoding=encoding, decimal=_check_decimal(decimal)
    )
    return find_table(str(path), rows, delimiter, decimal)


def find_table(source: str, rows: list[Row], delimiter: str | None, decimal: str | None) -> Table:
    """Part the data in `rows` from what surrounds it. A workbook has no `delimiter`."""
    start, stop = data_extent(source, rows)
    if (second := second_table(rows, start, stop)) is not None:
        warnings.warn(
            f"{source}: a second table starts on line {rows[second].line}. Only the first is read.",
            stacklevel=3,
        )
        rows = rows[:second]
        start, stop = data_extent(source, rows)
    above, body, notes = rows[:start], list[Row](), rows[stop:]
    for row in rows[start:stop]:
        repeats_header = any(row.cells == each.cells for each in above[-MOST_HEADER_ROWS:])
        if repeats_header or is_comment(row):
            notes.append(row)
        else:
            body.append(row)

    if above and len(body) > 1 and {*body[0].cells} <= {"", "-", "–"}:  # a row of units
        notes.append(body.pop(0))

    if delimiter == "," and not decimal:
        _check_for_decimal_commas(source, above, body)
    if delimiter is not None:
        _check_widths(source, above, body)
    above, grid = _without_empty_columns(above, body)
    lines = [row.line for row in body]
    return Table(source, above, grid, lines, notes, decimal, plain=delimiter != ";")


def _without_empty_columns(above: list[Row], body: list[Row]) -> tuple[list[Row], np.ndarray]:
    """The rows above the data and its grid, in one width. A column with a heading is kept."""
    width = max(len(row.cells) for row in body + above[-1:])
    grid = np.full((len(body), width), "", dtype=object)
    for place, row in enumerate(body):
        grid[place, : len(row.cells)] = row.cells
    used = (grid != "").any(axis=0)
    for row in above[-MOST_HEADER_ROWS:]:
        if len(filled(row)) > 1:
            used[[i for i, cell in enumerate(row.cells[:width]) if cell != ""]] = True

    trimmed = []
    for row in above:
        kept = [row.cells[i] if i < len(row.cells) else "" for i in np.flatnonzero(used)]
        if all(cell == "" for cell in kept):  # a title in the margin
            kept[0] = filled(row)[0]
        trimmed.append(Row(row.line, kept))
    return trimmed, grid[:, used]


def _check_for_decimal_commas(source: str, above: list[Row], body: list[Row]) -> None:
    """Under a single heading, '7,5' may be one number or two."""
    halves = (len(row.cells) == 2 and "".join(row.cells).lstrip("-").isdigit() for row in body)
    if above and len(above[-1].cells) == 1 and all(halves):
        raise LinbenchError(
            f"{source} may hold one column with decimal commas, or two of whole numbers. Pass "
            "decimal=',' for one, or decimal='.' for two."
        )


def frame_table(frame: "pd.DataFrame", decimal: str | None) -> Table:
    """A frame as a table. Its index comes first, unless that only numbers the rows."""
    if frame.empty:
        raise LinbenchError(f"The frame has shape {frame.shape}. Pass one that holds data.")
    index, levels = frame.index, frame.columns.to_frame().to_numpy(object).T
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    labels = index.to_frame()
    if index.name is None and index.dtype.kind in "iu" and index.max() < _EARLIEST_YYYYMMDD:
        labels = labels.iloc[:, :0]
    grid = np.hstack([part.astype(object).where(part.notna(), "") for part in (labels, frame)])
    for column in np.flatnonzero([kind.kind == "O" for kind in (*labels.dtypes, *frame.dtypes)]):
        grid[:, column] = [cells.clean(c) if isinstance(c, str) else c for c in grid[:, column]]
    corner = [str(name or "") for name in index.names][: labels.shape[1]]
    above = [Row(0, corner + [cells.clean(str(name)) for name in level]) for level in levels]
    lines = list(range(1, len(grid) + 1))
    return Table("The frame", above, grid, lines, decimal=_check_decimal(decimal))


def _check_decimal(decimal: str | None) -> str | None:
    """`decimal`, if it is a decimal mark or None."""
    if decimal not in (None, ".", ","):
        raise LinbenchError(f"decimal is {decimal!r}; pass '.' or ','.")
    return decimal


def _check_widths(source: str, above: list[Row], body: list[Row]) -> None:
    """A cell too many or too few shifts its neighbours into the wrong columns."""
    expected = collections.Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if above and len(filled(above[-1])) > 1 and not is_comment(above[-1]):
        expected = len(above[-1].cells)
        while above[-1].cells[expected - 1] == "" and expected > len(body[0].cells):
            expected -= 1
    for row in body:
        if any(row.cells[expected:]):
            raise LinbenchError(
                f"{source}, line {row.line} has {len(row.cells)} cells where {expected} are "
                "expected. Name every column, and quote cells that hold the delimiter."
            )
    if short := [row.line for row in body if len(row.cells) < expected]:
        warnings.warn(
            f"{source}: fewer than {expected} cells on line {listed(short)}; the last are taken "
            "as missing. Check that the file is whole.",
            stacklevel=4,
        )
