"""Standings as Markdown and CSV. Names stay text in each."""

import csv
import io
import re

from linbench.leaderboard.rendering import words
from linbench.leaderboard.rendering.cells import columns
from linbench.leaderboard.results.standings import COLUMNS, Contest, Row, Table, flat_rows

# The metrics that Markdown shows. The CSV and the page have all.
_HEADLINE = ("nrmse", "relative_l2", "mae", "unseen_nrmse", "cev", "balance")


def markdown(contests: list[Contest]) -> str:
    blocks = [
        "# Leaderboard",
        "Test split. Gap = model MSE / baseline MSE − 1: below zero, the model wins.",
    ]
    for contest in contests:
        for table in contest.tables:
            blocks.append(f"## {_escaped(words.table_title(contest, table))}")
            blocks.append(_escaped(words.task_words(contest)[0]))
            blocks.append(
                _escaped(words.caveat(contest) or f"Baseline: {words.form(table.baseline)}")
            )
            blocks += map(_escaped, words.remarks(contest, table))
            blocks += _listed(table, table.rows)
            if table.unchecked:
                blocks += [f"{words.UNCHECKED}:", *_listed(table, table.unchecked)]
        if contest.failures:
            blocks += [f"## {_escaped(contest.title)}, failed", _bullets(contest.failures)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def comma_separated(contests: list[Contest]) -> str:
    """Every row as CSV. Text that a spreadsheet would run as a formula gains a leading quote."""
    rows, text = flat_rows(contests), io.StringIO()
    lines = [list(rows[0]) if rows else COLUMNS, *(row.values() for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{v}" if isinstance(v, str) and re.match(r"\s*[-+=@']", v) else v for v in line]
        for line in lines
    )
    return text.getvalue()


def notes(rows: list[Row]) -> list[str]:
    """The rows' notes, each once, after the names of the rows that have it."""
    labels: dict[str, list[str]] = {}
    for row in rows:
        if note := words.note(row):
            name, place = row.values["name"], row.values["place"]
            labels.setdefault(note, []).append(f"{name} (#{place})" if place else name)
    return [f"{', '.join(names)}: {note}" for note, names in labels.items()]


def _listed(table: Table, rows: list[Row]) -> list[str]:
    metrics = {name for row in rows for name in row.metrics}
    texts = [
        [heading, *(cell.text for cell in cells)]
        for heading, cells in columns(table, rows).items()
        if heading not in metrics or heading in _HEADLINE
    ]
    heading, *body = (f"| {' | '.join(map(_escaped, it))} |" for it in zip(*texts, strict=True))
    return ["\n".join([heading, "|---" * len(texts) + "|", *body]), _bullets(rows)]


def _bullets(rows: list[Row]) -> str:
    return "\n".join(f"- Note on {_escaped(note)}" for note in notes(rows))


def _escaped(text: str) -> str:
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*\[\]|~$]|(?<![a-z0-9])_|_(?![a-z0-9])|:(?=//))", r"\\\1", text)
