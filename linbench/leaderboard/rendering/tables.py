"""Standings as text for a terminal, Markdown and CSV. Names stay text in each."""

import csv
import io
import re
from typing import Any

from rich.cells import cell_len

from linbench.leaderboard.results.standings import COLUMNS, Contest, flat_rows

_HEADLINE = ("nrmse", "unseen_nrmse", "cev", "balance")
_TERMINAL_ROWS = 40


def cells(row: dict[str, Any], metrics: list[str]) -> dict[str, tuple[str, Any]]:
    """By heading: the text of a cell, and the value to sort it by."""

    def number(key: str, form: str) -> tuple[str, Any]:
        return "" if row[key] is None else format(row[key], form), row[key]

    declared = " declared" * (row["rank_source"] == "declared")
    spread = "" if row["seed_std"] is None else f" ± {row['seed_std']:.1e} ({row['seeds']})"
    interval = "" if row["gap_low"] is None else f"{row['gap_low']:+.1%} to {row['gap_high']:+.1%}"
    values = {name: row["metrics"].get(name) for name in metrics}
    return {
        "#": number("place", "d"),
        "Model": (row["name"], row["name"].lower()),
        "Rank": (f"{row['rank']}{declared}", row["rank"]),
        "MSE": (f"{row['mse']:.4e}{spread}", row["mse"]),
        "Gap": number("gap", "+.1%"),
        "95% interval": (interval, row["gap_high"]),
        "Verdict": (row["verdict"], row["verdict"]),
        "Matching rank": ("none", None)
        if row["matching_rank"] is None
        else number("matching_rank", "d"),
        "Parameters": number("parameters", ",d"),
        "Epochs": number("epochs", "d"),
        "Seconds": number("seconds", ".2f"),
    } | {
        name: ("" if v is None else format(v, "+.1%" if name.endswith("gap") else ".3g"), v)
        for name, v in values.items()
    }


def metric_names(rows: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row["metrics"]))


def terminal(contests: list[Contest], *, always: str | None = None) -> str:
    """The top of each table, with the references and any row named `always`."""
    lines = []
    for contest in contests:
        for table in contest.tables:
            rows = [
                r for r in table.rows if (r["place"] or 0) <= _TERMINAL_ROWS or r["name"] == always
            ]
            grid = _grid(rows, without=("Parameters", "Epochs"))
            widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
            lines += ["", f"{contest.title}, rank {table.rank}"]
            for line in grid:
                padded = (
                    text + " " * (w - cell_len(text)) for text, w in zip(line, widths, strict=True)
                )
                lines.append("  ".join(padded).rstrip())
            if hidden := len(table.rows) - len(rows):
                lines.append(f"and {hidden:,} more in the report's files")
            lines += _notes(rows)
        if contest.failures:
            lines += ["", f"{contest.title}, failed", *_notes(contest.failures)]
    return "\n".join(lines[1:])


def markdown(contests: list[Contest]) -> str:
    lines = [
        "# Leaderboard",
        "",
        "Test split. Gap = model MSE / baseline MSE − 1: below zero, the model wins.",
    ]
    for contest in contests:
        for table in contest.tables:
            heading, *body = (
                "| " + " | ".join(map(_escaped, line)) + " |" for line in _grid(table.rows)
            )
            rule = "|---" * (heading.count("|") - 1) + "|"
            lines += [
                "",
                f"## {_escaped(contest.title)}, rank {table.rank}",
                "",
                heading,
                rule,
                *body,
            ]
            if notes := _notes(table.rows):
                lines += ["", *(f"- Row {_escaped(note)}" for note in notes)]
        if contest.failures:
            lines += ["", f"## {_escaped(contest.title)}, failed", ""]
            lines += [f"- Model {_escaped(note)}" for note in _notes(contest.failures)]
    return "\n".join(lines) + "\n"


def comma_separated(contests: list[Contest]) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gains a quote."""
    rows, text = flat_rows(contests), io.StringIO()
    lines = [list(rows[0]) if rows else COLUMNS, *(row.values() for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{v}" if isinstance(v, str) and re.match(r"\s*[-+=@']", v) else v for v in line]
        for line in lines
    )
    return text.getvalue()


def _grid(rows: list[dict[str, Any]], without: tuple[str, ...] = ()) -> list[list[str]]:
    metrics = [name for name in metric_names(rows) if name in _HEADLINE]
    found = [cells(row, metrics) for row in rows]
    headings = [heading for heading in found[0] if heading not in without]
    return [headings, *([line[heading][0] for heading in headings] for line in found)]


def _notes(rows: list[dict[str, Any]]) -> list[str]:
    labels = [f"{row['place']}, {row['name']}" if row["place"] else row["name"] for row in rows]
    return [
        f"{label}: {row['notes']}" for label, row in zip(labels, rows, strict=True) if row["notes"]
    ]


def _escaped(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*\[\]|~$]|(?<![a-z0-9])_|_(?![a-z0-9])|:(?=//))", r"\\\1", text)
