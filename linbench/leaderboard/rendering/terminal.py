"""Standings for a terminal of 100 columns."""

import textwrap

from rich.cells import cell_len, set_cell_size

from linbench.leaderboard.rendering import words
from linbench.leaderboard.rendering.cells import columns
from linbench.leaderboard.rendering.tables import notes
from linbench.leaderboard.results.standings import Contest, Row, Table

WIDTH = 100
_MOST_ROWS = 40
_NAME_WIDTH = 36  # a longer name is cut before any column is dropped
_ESSENTIAL = ("#", "Model", "Verdict", "Gap", "95% interval", "MSE")
_LEFT = ("", "Model", "Verdict")


def terminal(contests: list[Contest], *, new: Row | None = None) -> str:
    """The top of each table, with the references. A `new` row is always shown, and marked."""
    lines = []
    for contest in contests:
        for table in contest.tables:
            lines += ["", *_wrapped(words.table_title(contest, table))]
            lines += _wrapped(words.caveat(contest) or f"Baseline: {words.form(table.baseline)}")
            lines += _wrapped(*words.remarks(contest, table))
            lines += _listed(table, table.rows, new)
            if table.unchecked:
                lines += ["", f"{words.UNCHECKED}:", *_listed(table, table.unchecked, new)]
        if contest.failures:
            lines += ["", *_wrapped(f"{contest.title}, failed")]
            lines += _wrapped(*notes(contest.failures))
    return "\n".join(lines[1:])


def _listed(table: Table, rows: list[Row], new: Row | None) -> list[str]:
    shown = [row for at, row in enumerate(rows) if at < _MOST_ROWS or not row.result or row is new]
    texts = {"": [" ", *(">" if row is new else "" for row in shown)]} if new else {}
    for heading, cells in columns(table, shown).items():
        texts[heading] = [heading, *(cell.text for cell in cells)]
    padded = [
        [_padded(text, width, left=heading in _LEFT) for text in texts[heading]]
        for heading, width in _widths(texts).items()
    ]
    lines = ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
    if hidden := len(rows) - len(shown):
        lines.append(f"and {hidden:,} more in the report's files")
    return lines + _wrapped(*notes(shown))


def _widths(texts: dict[str, list[str]]) -> dict[str, int]:
    """The essential columns, and as many of the next as fit. Long names are cut to make room."""
    widths = {heading: max(map(cell_len, column)) for heading, column in texts.items()}
    kept = {heading: width for heading, width in widths.items() if heading in ("", *_ESSENTIAL)}
    kept["Model"] = min(widths["Model"], _NAME_WIDTH)

    def spare_width() -> int:
        return WIDTH + 2 - sum(width + 2 for width in kept.values())

    for heading in [heading for heading in widths if heading not in kept]:
        if widths[heading] + 2 > spare_width():
            break
        kept[heading] = widths[heading]
    kept["Model"] = min(widths["Model"], kept["Model"] + spare_width())
    return {heading: kept[heading] for heading in widths if heading in kept}


def _padded(text: str, width: int, *, left: bool) -> str:
    if cell_len(text) > width:
        return set_cell_size(text, width - 1) + "…"
    space = " " * (width - cell_len(text))
    return text + space if left else space + text


def _wrapped(*texts: str) -> list[str]:
    return [line for text in texts for line in textwrap.wrap(text, WIDTH, subsequent_indent="  ")]
