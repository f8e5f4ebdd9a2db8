"""Which rows of a table name its columns, even when they name them with numbers."""

import re
import warnings
from collections.abc import Collection

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.extent import MOST_HEADER_ROWS
from linbench.files.names import INDEX_NAMES
from linbench.files.sheets import COMMENT_MARKS, Row
from linbench.files.tables import Table

MOST_ROWS = 4  # of numbers, in a header that is found unasked
_FAR = 10  # times a column's range: no measurement lies so far outside the others
_FEWEST_ORDERED_STEPS = 7  # chance puts eight numbers in order once in 20,000 rows

# A cell in a row of units: anything in brackets or with a sign that names seldom have, or a symbol.
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%^].*|[#-]|(?:\w{1,4} ?/ ?\w{1,4})+|[dD]eg ?\w*|units?|[yYmMdD]{2,4}[-/.].*"
    r"|[kcmμMG]?(?:m[23]?|g|s|Pa|Wh?|V|Hz|bar)|hPa|K|pp[mb]|psu|cfs|USD|EUR|UTC|Avg|Smp|Tot"
)


def take_header(
    table: Table,
    header: bool | int | None,
    asked: Collection[str],
    numbers: np.ndarray | None = None,
) -> list[str]:
    """Move a header of numbers out of the table's grid, and return the name of each column.

    Args:
        header: Whether there is one, or how many rows it has in all. None leaves that open.
        asked: The columns that the user has named. They show which row holds the names.
        numbers: The values on the `sampled_rows`, if `table` holds only the start of its file.
    """
    width = table.grid.shape[1]
    # A header names most columns; pandas may add a row for the index.
    written = [row for row in table.above if 2 * sum(c != "" for c in row.cells) > width - 1]
    if header is None or header is True:
        count, doubt = _rows_of_numbers(table, bool(written), numbers)
        if header:
            count = max(count, 1)
        if doubt and not count:
            warnings.warn(
                f"{table.source}, line {table.lines[0]} looks like a header, but is read as a "
                "sample. Pass --header or --no-header to settle it.",
                stacklevel=2,
            )
    else:
        count = max(header - len(written), 0)
    if count >= len(table.grid):
        raise LinbenchError(f"{table.source} has a header and no samples. Pass --no-header.")
    moved = _take_rows(table, count)

    names = _row_of_names(written, asked) if written else None
    table.report_unused([names] if names else [])
    if moved and (header is None or count + len(written) > header):
        warnings.warn(
            f"{table.source}: not read as data: line {', '.join(str(row.line) for row in moved)}, "
            "whose numbers are taken to name the columns. If that is wrong, pass --no-header or "
            "--header-rows.",
            stacklevel=2,
        )
    if names or moved:
        return _headings(names or moved[-1])
    return _names_in_comment(table)


def sampled_rows(count: int) -> list[int]:
    """The rows by which a header of numbers is told from data: the first, and a spread of all."""
    return sorted({*range(min(count, 12)), *range(0, count, count // 50 + 1)})


def _take_rows(table: Table, count: int) -> list[Row]:
    """Remove the first rows of the grid, and return them."""
    taken = [Row(table.lines[place], list(table.grid[place])) for place in range(count)]
    table.grid, table.lines = table.grid[count:], table.lines[count:]
    return taken


def _headings(row: Row) -> list[str]:
    return [str(cell).removeprefix("# ") for cell in row.cells]


def _row_of_names(written: list[Row], asked: Collection[str]) -> Row:
    """Of the rows of text above the data, the one that names the columns and not their units."""
    if len(written) == 1:
        return written[0]

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        """In order of weight. Among equals, the row nearest to the data wins."""
        headings = [heading for heading in _headings(row) if heading]
        names_asked = len(set(headings).intersection(asked))
        is_no_units = 2 * sum(bool(_UNIT.fullmatch(each)) for each in headings) < len(headings)
        all_differ = len(set(headings)) == len(headings)
        return names_asked, is_no_units, all_differ, row.line

    return max(written[-MOST_HEADER_ROWS:], key=merit)


def _names_in_comment(table: Table) -> list[str]:
    """As numpy.savetxt and simulation programs write them: '# x y T'."""
    width = table.grid.shape[1]
    text = str(table.above[-1].cells[0]) if table.above else ""
    names = re.split(r"\s+(?![(\[])", text.lstrip("".join(COMMENT_MARKS)).strip())
    return names if text.startswith(COMMENT_MARKS) and len(names) == width else [""] * width


def _rows_of_numbers(table: Table, named: bool, numbers: np.ndarray | None) -> tuple[int, bool]:
    """How many of the first rows are plainly a header; if none, whether the first may be one."""
    first, rest = table.grid[0], table.grid[1:]
    if not len(rest):
        return 0, False
    values = _sampled_numbers(table) if numbers is None else numbers
    values = np.where(np.isinf(values), np.nan, values)
    values = values[:, ~np.isnan(values[1:]).all(axis=0)]
    for count in range(min(MOST_ROWS, len(values) - 2), 0, -1):
        if all(is_ordered(row) and stands_apart(row, values[count:]) for row in values[:count]):
            return count, False
    counts = not named and cells.count_up(first[1:] if first[0] == "" else first)
    if counts and (first[0] == "" or (values[1:] % 1 > 0).any()):  # as pandas numbers columns
        return 1, False
    corner = cells.word(first[0]) in INDEX_NAMES | {"sample", "sampleid"}
    if not named and corner and cells.kind(rest[0, 0]) in ("text", "date"):
        return 1, False
    return 0, (counts and len(first) > 1) or (len(values) > 2 and _may_be_header(values, named))


def _sampled_numbers(table: Table) -> np.ndarray:
    """The values on the `sampled_rows`, roughly: NaN for whatever is not a number."""

    def value(cell: object) -> float | None:
        point = cells.number(cell, table.decimal or ".")
        return cells.number(cell, ",") if point is None else point

    rows = table.grid[sampled_rows(len(table.grid))]
    return np.array([[value(cell) for cell in row] for row in rows], float)


def is_ordered(row: np.ndarray) -> bool:
    """Whether a row only rises or only falls, as wavelengths, depths and years do."""
    steps = np.diff(row[~np.isnan(row)])
    return len(steps) > 1 and steps.all() and abs(np.sign(steps).sum()) == len(steps)


def stands_apart(row: np.ndarray, others: np.ndarray) -> bool:
    """Whether most of a row is far from anything else in its column."""
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    apart = np.maximum(low - row, row - high) > _FAR * (high - low)
    return 2 * apart.sum() > len(row)


def _may_be_header(values: np.ndarray, named: bool) -> bool:
    """Whether the first row is unlike the others. `named` if a row of text stands above it."""

    def is_axis(row: np.ndarray) -> bool:
        """Whether it is too regular to be chance."""
        if not is_ordered(row):
            return False
        steps = np.diff(row[~np.isnan(row)])
        return len(steps) >= _FEWEST_ORDERED_STEPS or (not named and np.allclose(steps, steps[0]))

    if is_axis(values[0]) and 2 * sum(map(is_axis, values[1:])) < len(values) - 1:
        return True
    round_numbers = not (values[0] % 1 > 0).any() and (values[1:] % 1 > 0).mean() > 0.5
    apart = len(values) > 3 and stands_apart(values[0], values[1:])
    return not named and (apart or (round_numbers and is_ordered(values[0])))
