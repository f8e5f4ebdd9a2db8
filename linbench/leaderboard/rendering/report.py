"""Write a board's standings to files."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from linbench.leaderboard.rendering import tables
from linbench.leaderboard.results.standings import GALLERY, Contest, Table
from linbench.leaderboard.tasks import TASKS
from linbench.storage import write_text

_GALLERIES = 4  # for each table


def write_report(contests: list[Contest], folder: Path, damaged: list[str]) -> list[Path]:
    texts = {
        folder / "leaderboard.md": tables.markdown(contests),
        folder / "leaderboard.csv": tables.comma_separated(contests),
        folder / "leaderboard.html": _page(contests, damaged),
    }
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)


def _page(contests: list[Contest], damaged: list[str]) -> str:
    """Names reach the page as JSON, and its script sets them as text."""
    parts = {
        kind: (files(__package__) / "page" / f"page.{kind}").read_text("utf-8")
        for kind in ("html", "css", "js")
    }
    board = {"contests": [_contest(contest) for contest in contests], "gallery": GALLERY}
    template = jinja2.Environment(autoescape=True, keep_trailing_newline=True).from_string(
        parts.pop("html")
    )
    return template.render(board=board, damaged=damaged, **parts)


def _contest(contest: Contest) -> dict[str, Any]:
    # Each table's curve has a ridge tuned for its rank, so a point comes from the nearest table.
    points = [
        (max(rank / table.rank, table.rank / rank), rank, mse)
        for table in contest.tables
        for rank, mse in table.results[0].curve
    ]
    curve = {rank: mse for _, rank, mse in sorted(points, reverse=True)}
    return {
        "title": contest.title,
        "description": TASKS[contest.task].description if contest.task in TASKS else "",
        "curve": sorted(curve.items()),
        "tables": [_table(table) for table in contest.tables],
        "failures": [[row["name"], row["notes"]] for row in contest.failures],
    }


def _table(table: Table) -> dict[str, Any]:
    metrics = tables.metric_names(table.rows)
    cells = [tables.cells(row, metrics) for row in table.rows]
    shown = (
        "name",
        "kind",
        "mse",
        "gap",
        "gap_low",
        "gap_high",
        "baseline_mse",
        "verdict",
        "notes",
    )
    return {
        "rank": table.rank,
        "headings": list(cells[0]),
        "rows": [
            {key: row[key] for key in shown} | {"cells": list(line.values())}
            for row, line in zip(table.rows, cells, strict=True)
        ],
        "galleries": [[r.name, r.gallery] for r in table.results[:_GALLERIES] if r.gallery],
    }
