"""The top of the page: each model's verdict on each task, in a group for each domain.

A row counts if it was checked, and judged at the task's own rank. Other rows are listed under
their task with the reason. Tasks that are all but linear are left out.
"""

import re
from collections import Counter
from typing import Any

from linbench.leaderboard.rendering import words
from linbench.leaderboard.rendering.cells import other_gaps
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.standings import Contest, Row, Table
from linbench.leaderboard.tasks import Family, built_in_task

# In the order of the page.
_DOMAINS: dict[Family, str] = {
    "own": "This board's own tasks",
    "field": "Steady fields",
    "shallow water": "Shallow water",
    "rollout": "Rollouts",
    "forecast": "Forecasting",
    "images": "Medical images",
    "market": "Markets",
}
_MOST_ROWS = 12  # shown for one task, of those that count and again of the others


def overview(contests: list[Contest], board: Board | None) -> list[dict[str, Any]]:
    """A section for today's results, and one for each kind of outdated result."""
    sections: dict[str, list[Contest]] = {}
    for contest in contests:
        if contest.tables:
            sections.setdefault(words.caveat(contest), []).append(contest)
    return [_section(caveat, members, board) for caveat, members in sections.items()]


def _section(caveat: str, contests: list[Contest], board: Board | None) -> dict[str, Any]:
    shown = sorted((it for it in contests if not it.is_linear), key=_natural_order)
    groups = []
    for family, title in _DOMAINS.items():
        if members := [contest for contest in shown if _family(contest) == family]:
            groups.append(_group(title, members, board))
    return {
        "caveat": caveat,
        "answer": _answer(shown),
        "groups": groups,
        "linearTasks": [contest.title for contest in contests if contest.is_linear],
    }


def _answer(contests: list[Contest]) -> str:
    """Count the tasks with an examined win, and those whose only wins were not examined."""
    outcomes: dict[str, set[str]] = {}
    for contest in contests:
        for row in _counted_rows(contest):
            outcomes.setdefault(contest.task, set()).add(words.outcome(row))
    if not outcomes:
        return ""
    won = sum("beats" in found for found in outcomes.values())
    unexamined = sum("unexamined" in found and "beats" not in found for found in outcomes.values())
    tasks = "task" if len(outcomes) == 1 else "tasks"
    answer = (
        f"At the task's own rank, nonlinearity is shown to pay on {won} of {len(outcomes)} {tasks}."
    )
    if unexamined:
        answer += f" On {unexamined} more, a win has not been examined for linearity."
    return answer


def _group(title: str, contests: list[Contest], board: Board | None) -> dict[str, Any]:
    """The models that win most often come first, and then those with the most rows."""
    rows = [row for contest in contests for row in _counted_rows(contest)[:_MOST_ROWS]]
    appearances = Counter(row.values["name"] for row in rows)
    wins = Counter(row.values["name"] for row in rows if row.values["verdict"] == "beats")
    return {
        "title": title,
        "models": sorted(appearances, key=lambda name: (-wins[name], -appearances[name])),
        "lines": [_line(contest, board) for contest in contests],
    }


def _line(contest: Contest, board: Board | None) -> dict[str, Any]:
    facts, own = [], contest.own_table
    if own is not None and own.rank is not None:
        facts.append(f"rank {own.rank}")
    if own is not None and (best := own.best_possible) is not None and best.gap is not None:
        facts.append(f"best possible {words.percent(best.gap)}")
    counted, others = _counted_rows(contest), _other_rows(contest)
    return {
        "title": contest.title,
        "label": words.label(contest),
        "description": words.task_words(contest)[0],
        "facts": facts,
        "cells": [_cell(row, board) for row in counted[:_MOST_ROWS]],
        "others": [_cell(row, board) | {"reason": why} for row, why in others[:_MOST_ROWS]],
        "more": len(counted[_MOST_ROWS:]) + len(others[_MOST_ROWS:]),
    }


def _cell(row: Row, board: Board | None) -> dict[str, Any]:
    assert row.result is not None
    details = []  # each with whether it speaks against a win
    if nonlinear := words.nonlinear_gap(row, with_interval=False):
        is_examined = row.values["nonlinear_gap"] is not None
        details.append((f"nonlinear {nonlinear}" if is_examined else nonlinear, False))
    for split, gap in other_gaps(row).items():
        loses_there = gap > 0 and row.values["verdict"] == "beats"
        details.append((f"{split} {words.percent(gap)}", loses_there))
    if (rollout := row.result.rollout) is not None and rollout.diverged_at is not None:
        details.append((f"diverges at step {rollout.diverged_at}", False))
    if row.result.full_rank is not None:
        details.append((f"at rank {row.result.rank}", False))
    if row.values["tries"] > 1:
        details.append((f"{row.values['tries']} tries", False))
    return {
        "name": row.result.name,
        "words": words.model_words(row.result, board),
        "isUnchecked": bool(row.result.unchecked),
        "outcome": words.outcome(row),
        "gapText": words.gap_text(row),
        "verdictText": words.verdict(row) or "no verdict",
        "details": details,
    }


def _counted_rows(contest: Contest) -> list[Row]:
    """Each name's best row among those that count, the lowest MSE first."""
    own = contest.own_table
    if own is None:
        return []
    best: dict[str, Row] = {}
    for row in own.rows:
        if row.result and _why_not_counted(row, own, own) is None:
            best.setdefault(row.result.name, row)
    return list(best.values())


def _other_rows(contest: Contest) -> list[tuple[Row, str]]:
    """The rows that do not count, each with the reason."""
    own, found = contest.own_table, []
    for table in contest.tables:
        for row in table.rows + table.unchecked:
            if row.result and (reason := _why_not_counted(row, table, own)):
                found.append((row, reason))
    return found


def _why_not_counted(row: Row, table: Table, own: Table | None) -> str | None:
    assert row.result is not None
    reasons: list[str] = list(row.result.unchecked)
    is_narrow = table.rank is None and row.result.rank < table.full_rank
    # Results before format 3 judged a narrow model only against a baseline as narrow.
    if table is not own or (is_narrow and row.result.full_rank is None):
        reasons.append(f"at rank {row.result.rank}")
    return ", ".join(reasons) or None


def _family(contest: Contest) -> Family:
    task = built_in_task(contest.task)
    return "own" if task is None else task.family


def _natural_order(contest: Contest) -> str:
    """A key that sorts forecast-96 before forecast-192."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), contest.title)
