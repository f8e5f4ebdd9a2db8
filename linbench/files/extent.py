"""Where the data of a table starts and stops, among titles, headers, comments and footers.

The rows in the middle of a file show what a row of data looks like: its `Pattern`. The first of
`RULES` that applies to a row then says whether it is data.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.names import INDEX_NAMES, SUMMARY_NAMES
from linbench.files.sheets import COMMENT_MARKS, Row

MOST_HEADER_ROWS = 3  # of text: names, units and how each was measured, as data loggers write them
_SAMPLED_ROWS = 200  # enough to tell what most rows look like


@dataclasses.dataclass(frozen=True)
class Pattern:
    """What most rows of a table hold.

    Attributes:
        kinds: The usual kind of each cell.
        value_columns: The places of the numbers and the dates.
    """

    kinds: list[cells.Kind]
    value_columns: list[int]

    @classmethod
    def of(cls, rows: list[Row]) -> Self:
        width = max(len(row.cells) for row in rows)
        kinds = [
            cells.usual_kind(row.cells[place] for row in rows if place < len(row.cells))
            for place in range(width)
        ]
        values = [place for place, kind in enumerate(kinds) if kind in ("number", "date")]
        return cls(kinds, values or list(range(width)))

    def first_value(self, row: Row) -> tuple[int | None, cells.Kind]:
        """The place and kind of the row's first cell in a value column that is not missing."""
        for place in self.value_columns:
            if place < len(row.cells) and (kind := cells.kind(row.cells[place])) != "missing":
                return place, kind
        return None, "missing"


def _marks_its_values_missing(row: Row, pattern: Pattern) -> bool:
    """'site A, NA, NA': a sample of which nothing was measured."""
    if pattern.first_value(row)[0] is not None or len(row.cells) < len(pattern.kinds):
        return False
    lone_title = len(filled(row)) == 1 and pattern.kinds[0] == "text"
    return not lone_title and any(row.cells[place] != "" for place in pattern.value_columns)


def _has_no_values(row: Row, pattern: Pattern) -> bool:
    """'Results, , ': a title."""
    return pattern.first_value(row)[0] is None


def _lacks_the_leading_date(row: Row, pattern: Pattern) -> bool:
    """'Date, 400, 410' above rows that open with a date: a header of numbers."""
    leading = pattern.value_columns[0]
    return pattern.kinds[leading] == "date" and pattern.first_value(row) != (leading, "date")


def _has_text_for_a_value(row: Row, pattern: Pattern) -> bool:
    """'load, wind': a header, or a row of units."""
    return pattern.first_value(row)[1] == "text"


def _has_a_date_for_a_number(row: Row, pattern: Pattern) -> bool:
    """'Region, 2021Q1, 2021Q2': the header of a table with a column for each period."""
    place, kind = pattern.first_value(row)
    return place is not None and kind == "date" and pattern.kinds[place] == "number"


def _is_a_comment(row: Row, pattern: Pattern) -> bool:
    """'# run 3, 0.5'."""
    return is_comment(row)


# Each test, and whether a row that meets it is data. A row that meets none is data.
RULES: list[tuple[Callable[[Row, Pattern], bool], bool]] = [
    (_marks_its_values_missing, True),
    (_has_no_values, False),
    (_lacks_the_leading_date, False),
    (_has_text_for_a_value, False),
    (_has_a_date_for_a_number, False),
    (_is_a_comment, False),
]


def _is_data(row: Row, pattern: Pattern) -> bool:
    return next((verdict for applies, verdict in RULES if applies(row, pattern)), True)


def data_extent(source: str, rows: list[Row]) -> tuple[int, int]:
    """The `start` and `stop` for which `rows[start:stop]` is the data."""
    no_data = LinbenchError(f"{source} holds no rows of numbers. Check that it is the right file.")
    sampled = rows[:: len(rows) // _SAMPLED_ROWS + 1]
    valued = [row for row in sampled if not is_comment(row) and row.has_a_value()]
    if not valued:
        raise no_data
    pattern = Pattern.of(valued[len(valued) // 2 :])  # the later half is past any title

    fewest_cells = min(2, len(pattern.value_columns))  # a date or year alone may be a title
    full_rows = (place for place, row in enumerate(rows) if len(filled(row)) >= fewest_cells)
    start = next((place for place in full_rows if _is_data(rows[place], pattern)), None)
    if start is None:
        raise no_data
    while start and _belongs_to_the_data(rows, start - 1, pattern):
        start -= 1

    stop = len(rows)
    while stop > start + 1 and _is_footer(rows[stop - 1], pattern):
        stop -= 1
    return start, stop


def _belongs_to_the_data(rows: list[Row], place: int, pattern: Pattern) -> bool:
    """Whether the row just above the data is data too, or would be but for one cell."""
    row = rows[place]
    if _is_data(row, pattern):
        return True
    if len(row.cells) < len(pattern.kinds) or len(pattern.value_columns) < 2 or is_comment(row):
        return False
    wrong = [i for i in pattern.value_columns if cells.kind(row.cells[i]) != pattern.kinds[i]]
    if len(wrong) != 1:
        return False
    cell = str(row.cells[wrong[0]])
    if cells.kind(cell) == "missing":  # a sample without its date, if the header is above it
        return place > 0 and len(filled(rows[place - 1])) == len(row.cells)
    return any(map(str.isdigit, cell)) and cells.word(cell) not in INDEX_NAMES  # 'ca. 1.5'


def _is_footer(row: Row, pattern: Pattern) -> bool:
    if cells.word(filled(row)[0]) in SUMMARY_NAMES or is_comment(row):
        return True
    if _is_data(row, pattern):
        return False
    values = sum(map(cells.is_value, row.cells))
    return 2 * values < len(pattern.value_columns)


def second_table(rows: list[Row], start: int, stop: int) -> int | None:
    """Where the data gives way to a new title or header. A header that only repeats is not new."""
    known = [row.cells for row in rows[max(start - MOST_HEADER_ROWS, 0) : start]]

    def is_text(row: Row) -> bool:
        return (
            not row.has_a_value() and "text" in map(cells.kind, row.cells) and not is_comment(row)
        )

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


def is_comment(row: Row) -> bool:
    """Whether a row opens with a comment mark, and is not a sample with a name such as '#3'."""
    first = str(row.cells[0])
    if not first.startswith(COMMENT_MARKS) or cells.kind(first) != "text":
        return False
    return len(row.cells) == 1 or " " in first or cells.kind(row.cells[-1]) != "number"


def filled(row: Row) -> list[Any]:
    """The cells that are not empty."""
    return [cell for cell in row.cells if cell != ""]
