"""Tables as people save them: where the data lies, and how its numbers and dates are written."""

import collections
import dataclasses
import errno
import functools
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.sheets import COMMENT_MARKS, Row, read_rows
from linbench.storage import PathLike

if TYPE_CHECKING:
    import pandas as pd

DATE_NAMES = {"date", "dates", "datetime", "time", "timestamp", "day", "tradedate", "pricedate"}
DATE_NAMES |= {"datum", "fecha", "data", "datadate", "dtyyyymmdd", "日期", "日付", "дата"}
INDEX_NAMES = {"", "unnamed0", "index", "idx", "id", "row"}
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "summe", "mean", "average"}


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
        return [_column_kind(column) for column in self.grid.T]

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
        decimal = self.decimal or self._decimal(columns)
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

    def _decimal(self, columns: Sequence[int]) -> str:
        """The mark shown by the first cell with only one reading, in these columns or others."""
        doubts: dict[str, str] = {}
        others = [i for i, kind in enumerate(self.kinds) if kind == "number" and i not in columns]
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

    def dates(self, column: int, dayfirst: bool | None = None) -> np.ndarray:
        """A column as `datetime64[D]`: each calendar day as written, whatever its time zone."""
        written = self.grid[:, column]
        orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
        readings = [[cells.date(cell, order) for cell in written] for order in orders]
        best = min(readings, key=lambda days: days.count(None))
        if None in best:
            raise LinbenchError(
                f"{self.where(best.index(None), column)} is not a date"
                f"{' like the others' if dayfirst is None else f' with {dayfirst=}'}. "
                "Write it as YYYY-MM-DD, or remove the row."
            )
        for other in readings:
            if None not in other and other != best:
                row = next(i for i, day in enumerate(other) if day != best[i])
                raise LinbenchError(
                    f"{self.where(row, column)} may have the day or the month first, and no other "
                    "date tells which. Pass dayfirst=True or dayfirst=False."
                )
        days = np.array(best, dtype="datetime64[D]")
        if dayfirst is None and cells.date(written[0], "ymd") not in (None, best[0]):
            other = [cells.date(cell, "ymd") for cell in written]
            if None not in other and np.ptp(np.array(other, dtype=days.dtype)) < np.ptp(days):
                raise LinbenchError(
                    f"{self.where(0, column)} may have the year first. If so, write years in "
                    "full; if not, pass dayfirst=True or dayfirst=False."
                )
        if cells.number(written[0], ".") not in (None, int(f"{best[0]:%Y%m%d}")):
            warnings.warn(
                f"{self.where(0, column)} was read as {best[0]}, counting days as spreadsheets do "
                "or Unix time in UTC.",
                stacklevel=3,
            )
        return days


def existing(path: PathLike, *, folder: bool = False) -> Path:
    """`path` with `~` expanded, or FileNotFoundError. `folder` says whether it may be one."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_dir() and not folder:
        raise LinbenchError(f"{path} is a folder. Name a file in it.")
    return path


def shorten(text: str) -> str:
    """Text cut to fit in a message."""
    return text if len(text) <= 60 else f"{text[:57]}..."


def listed(items: Iterable[Any], limit: int = 12) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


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
    start, stop = _extent(str(path), rows)
    if (second := _second_table(rows, start, stop)) is not None:
        warnings.warn(
            f"{path}: a second table starts on line {rows[second].line}. Only the first is read.",
            stacklevel=2,
        )
        rows = rows[:second]
        start, stop = _extent(str(path), rows)
    above, body, notes = rows[:start], list[Row](), rows[stop:]
    for row in rows[start:stop]:
        aside = _is_comment(row) or any(row.cells == each.cells for each in above[-3:])
        (notes if aside else body).append(row)

    halves = (len(row.cells) == 2 and "".join(row.cells).lstrip("-").isdigit() for row in body)
    if delimiter == "," and not decimal and above and len(above[-1].cells) == 1 and all(halves):
        raise LinbenchError(
            f"{path} may hold one column with decimal commas, or two of whole numbers. Pass "
            "decimal=',' for one, or decimal='.' for two."
        )
    if delimiter is not None:
        _check_widths(str(path), above, body)
    width = max(len(row.cells) for row in body + above[-1:])
    grid = np.full((len(body), width), "", dtype=object)
    for place, row in enumerate(body):
        grid[place, : len(row.cells)] = row.cells
    used = (grid != "").any(axis=0)
    for row in above[-3:]:
        if len(_filled(row)) > 1:  # a column with a heading is kept even if it is empty
            used[[i for i, cell in enumerate(row.cells[:width]) if cell != ""]] = True
    for place, row in enumerate(above):
        kept = [row.cells[i] if i < len(row.cells) else "" for i in np.flatnonzero(used)]
        if all(cell == "" for cell in kept):  # a title in the margin
            kept[0] = _filled(row)[0]
        above[place] = Row(row.line, kept)
    lines = [row.line for row in body]
    return Table(str(path), above, grid[:, used], lines, notes, decimal, delimiter != ";")


def frame_table(frame: "pd.DataFrame", decimal: str | None) -> Table:
    """A frame as a table. Its index comes first, unless that only numbers the rows."""
    if frame.empty:
        raise LinbenchError(f"The frame has shape {frame.shape}. Pass one that holds data.")
    index, levels = frame.index, frame.columns.to_frame().to_numpy(object).T
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    labels = index.to_frame()
    if index.name is None and index.dtype.kind in "iu" and index.max() < 18e6:  # not YYYYMMDD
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


def _column_kind(column: Iterable[Any]) -> cells.Kind:
    filled = [cell for cell in column if cell != ""]
    for sample in (filled[:: len(filled) // 25 + 1], filled):
        counts = collections.Counter(map(cells.kind, sample))
        del counts["missing"]
        if counts:
            return max(counts, key=lambda kind: (counts[kind], kind != "text"))
    return "missing"


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row.cells if cell != ""]


def _is_comment(row: Row) -> bool:
    first = str(row.cells[0])
    return (
        first.startswith(COMMENT_MARKS)
        and cells.kind(first) == "text"
        and not (len(row.cells) > 1 and cells.kind(row.cells[-1]) == "number" and " " not in first)
    )


def _extent(source: str, rows: list[Row]) -> tuple[int, int]:
    """Where the data starts and stops: its rows open as most rows do, with a number or a date."""
    valued = [
        row
        for row in rows[:: len(rows) // 200 + 1]
        if not _is_comment(row) and any(cells.kind(c) in ("number", "date") for c in row.cells)
    ]
    empty = LinbenchError(f"{source} holds no rows of numbers. Check that it is the right file.")
    if not valued:
        raise empty
    valued = valued[len(valued) // 2 :]  # past any title
    width = max(len(row.cells) for row in valued)
    kinds = [_column_kind(c for row in valued for c in row.cells[i : i + 1]) for i in range(width)]
    columns = [i for i, kind in enumerate(kinds) if kind in ("number", "date")] or range(width)

    def is_data(row: Row) -> bool:
        found = [cells.kind(row.cells[i]) for i in columns if i < len(row.cells)]
        first = next((kind for kind in found if kind != "missing"), None)
        if first is None:  # a row of missing values, unless it is a title
            return (
                len(row.cells) >= width
                and (len(_filled(row)) > 1 or kinds[0] != "text")
                and (any(row.cells[i] != "" for i in columns))
            )
        if kinds[columns[0]] == "date" and found[0] != "date":
            return False
        return first != "text" and not _is_comment(row)

    def is_mistyped(row: Row) -> bool:
        """Whether a row would be data but for one cell, such as 'ca. 1.5'. It is no header."""
        if len(row.cells) < width or len(columns) < 2 or _is_comment(row):
            return False
        wrong = [str(row.cells[i]) for i in columns if cells.kind(row.cells[i]) != kinds[i]]
        return (
            len(wrong) == 1
            and any(map(str.isdigit, wrong[0]))
            and cells.word(wrong[0]) not in INDEX_NAMES
        )

    def is_footer(row: Row) -> bool:
        if cells.word(_filled(row)[0]) in _SUMMARIES or _is_comment(row):
            return True
        values = sum(cells.kind(cell) in ("number", "date") for cell in row.cells)
        return not is_data(row) and 2 * values < len(columns)

    several = min(2, len(columns))  # a date or a year alone on its line may be a title
    marks = (i for i, row in enumerate(rows) if len(_filled(row)) >= several and is_data(row))
    start, stop = next(marks, None), len(rows)
    if start is None:
        raise empty
    while start and (is_data(rows[start - 1]) or is_mistyped(rows[start - 1])):
        start -= 1
    while stop > start + 1 and is_footer(rows[stop - 1]):
        stop -= 1
    return start, stop


def _second_table(rows: list[Row], start: int, stop: int) -> int | None:
    """Where the data gives way to a new title or header. A header that only repeats is not new."""
    known = [row.cells for row in rows[max(start - 3, 0) : start]]

    def is_text(row: Row) -> bool:
        valued = any(cells.kind(cell) in ("number", "date") for cell in row.cells)
        return not valued and "text" in map(cells.kind, row.cells) and not _is_comment(row)

    def is_header(row: Row) -> bool:  # not a label beside missing values
        return "text" in map(cells.kind, row.cells[1:])

    for place in range(start + 1, stop - 1):
        row, following = rows[place : place + 2]
        if row.cells in known or not is_text(row):
            continue
        after_gap = row.line > rows[place - 1].line + 1
        if (after_gap and is_header(row)) or (is_text(following) and is_header(following)):
            return place
    return None


def _check_widths(source: str, above: list[Row], body: list[Row]) -> None:
    """A cell too many or too few shifts its neighbours into the wrong columns."""
    expected = collections.Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if above and len(_filled(above[-1])) > 1 and not _is_comment(above[-1]):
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
