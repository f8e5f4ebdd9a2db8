"""Write a board's standings to files, and gather what its page shows."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from linbench.leaderboard.rendering import cells, tables, words
from linbench.leaderboard.rendering.overview import overview
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.standings import Contest, Row, Table
from linbench.storage import write_text

_GALLERIES = 4  # for each table
_SHOWN = "name kind rank mse gap gap_low gap_high unchecked author link".split()
_SCRIPTS = ("elements", "charts", "overview", "task", "page")


def write_report(
    contests: list[Contest], folder: Path, damaged: list[str], board: Board | None = None
) -> list[Path]:
    comma_separated = tables.comma_separated(contests)
    texts = {
        folder / "leaderboard.md": tables.markdown(contests),
        folder / "leaderboard.csv": comma_separated,
        folder / "leaderboard.html": _page(contests, comma_separated, damaged, board),
    }
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)


def _page(contests: list[Contest], csv: str, damaged: list[str], board: Board | None) -> str:
    """The whole HTML page. Users' text reaches it as JSON, which its scripts set as text."""

    def part(name: str) -> str:
        return (files(__package__) / "page" / name).read_text("utf-8")

    shown = {
        "contests": [_contest(contest, board) for contest in contests],
        "overview": overview(contests, board),
        "gallery": words.GALLERY,
        "unchecked": words.UNCHECKED,
        "csv": csv,
    }
    template = jinja2.Environment(autoescape=True, keep_trailing_newline=True).from_string(
        part("page.html")
    )
    scripts = "\n".join(part(f"{name}.js") for name in _SCRIPTS)
    return template.render(board=shown, damaged=damaged, css=part("page.css"), js=scripts)


def _contest(contest: Contest, board: Board | None) -> dict[str, Any]:
    # Each table's curve has a ridge tuned for its rank, so a point comes from the nearest table.
    points = [
        (max(rank / table.rank, table.rank / rank), rank, mse)
        for table in contest.tables
        if table.rank
        for rank, mse in table.baseline.curve
    ]
    curve = {rank: mse for _, rank, mse in sorted(points, reverse=True)}
    description, credit = words.task_words(contest)
    return {
        "task": contest.task,
        "title": contest.title,
        "label": words.label(contest),
        "description": description,
        "credit": credit,
        "caveat": words.caveat(contest),
        "curve": sorted(curve.items()),
        "tables": [_table(contest, table, board) for table in contest.tables],
        "failures": tables.notes(contest.failures),
    }


def _table(contest: Contest, table: Table, board: Board | None) -> dict[str, Any]:
    rows = table.rows + table.unchecked
    columns = cells.columns(table, rows)
    pictured = [result for result in table.results if result.gallery]
    return {
        "rank": table.rank,
        "form": words.form(table.baseline),
        "remarks": words.remarks(contest, table),
        "forms": sorted(table.baseline.forms.items(), key=lambda item: item[1]),
        "headings": [[heading, words.column(heading)] for heading in columns],
        "rows": [
            _row(row, board) | {"cells": line}
            for row, line in zip(rows, zip(*columns.values(), strict=True), strict=True)
        ],
        "galleries": [[result.name, result.gallery] for result in pictured[:_GALLERIES]],
    }


def _row(row: Row, board: Board | None) -> dict[str, Any]:
    gaps = cells.other_gaps(row)
    return {key: row.values[key] for key in _SHOWN} | {
        "notes": words.note(row),
        "gapText": words.gap_text(row),
        "outcome": words.outcome(row),
        "otherGaps": [[split, gap, words.percent(gap)] for split, gap in gaps.items()],
        "words": words.model_words(row.result, board) if row.result else "",
    }
