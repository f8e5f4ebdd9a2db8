"""Results as ranked tables. Only rows of one task, version, data and rank compete."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from linbench.leaderboard.results.result import Fingerprint, Reference, Result

GALLERY = ("truth", "input", "baseline", "model", "baseline error", "model error")
COLUMNS = (
    "place name kind rank rank_source mse seed_std seeds baseline_mse gap gap_low gap_high verdict "
    "matching_rank parameters epochs seconds baseline_seconds notes"
).split()


@dataclass
class Table:
    rank: int
    results: list[Result]  # best first
    rows: list[dict[str, Any]]  # with the references among them; each has COLUMNS and metrics


@dataclass
class Contest:
    task: str
    version: int
    data: int  # numbers the sets of data that this version has results on
    title: str = ""
    tables: list[Table] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)


def standings(results: Iterable[Result]) -> list[Contest]:
    ordered = sorted(results, key=lambda result: result.created)
    known: dict[tuple, list[Fingerprint]] = defaultdict(list)
    groups: dict[tuple, dict[int, list[Result]]] = defaultdict(lambda: defaultdict(list))
    failures = defaultdict(list)
    succeeded = {(r.task, r.name, r.settings.rank) for r in ordered if r.status == "ok"}
    for result in ordered:
        task = result.task, result.task_version
        if result.status == "ok" and result.data is not None:
            groups[*task, _number(result.data, known[task])][result.rank].append(result)
        elif (result.task, result.name, result.settings.rank) not in succeeded:
            failures[*task, 1].append(_row(result, None))
    keys = sorted(groups.keys() | failures.keys())
    versions = defaultdict(set)
    for name, version, _ in keys:
        versions[name].add(version)
    contests = []
    for key in keys:
        name, version, data = key
        title = name + f", version {version}" * (len(versions[name]) > 1)
        title += f", data set {data}" * (len(known[name, version]) > 1)
        tables = [_table(rank, members) for rank, members in sorted(groups[key].items())]
        contests.append(Contest(name, version, data, title, tables, failures[key]))
    return contests


def flat_rows(contests: list[Contest]) -> list[dict[str, Any]]:
    """Every row with the same keys: its contest, COLUMNS, and every metric."""
    rows: list[dict[str, Any]] = [
        {"task": contest.task, "task_version": contest.version, "data_set": contest.data} | row
        for contest in contests
        for row in [row for table in contest.tables for row in table.rows] + contest.failures
    ]
    blank = dict.fromkeys(name for row in rows for name in row["metrics"])
    for row in rows:
        metrics = blank | row.pop("metrics")
        row |= {name: value for name, value in metrics.items() if name not in row}
    return rows


def _number(data: Fingerprint, known: list[Fingerprint]) -> int:
    for number, other in enumerate(known, 1):
        if data == other or data.matches(other):
            return number
    known.append(data)
    return len(known)


def _table(rank: int, results: list[Result]) -> Table:
    results = sorted(results, key=lambda result: result.model_mse or 0)
    references = results[0].references
    rows = [_reference_row(reference, references[0]) for reference in references]
    rows += [_row(result, place) for place, result in enumerate(results, 1)]
    return Table(rank, results, sorted(rows, key=lambda row: row["mse"]))


def _row(result: Result, place: int | None) -> dict[str, Any]:
    kind = (
        "trained"
        if result.settings.epochs
        else "predictions"
        if result.source.predictions
        else "weights"
    )
    shared = "name rank rank_source seed_std baseline_mse gap matching_rank parameters".split()
    return (
        _with_interval(result)
        | {key: getattr(result, key) for key in shared}
        | {
            "place": place,
            "kind": kind,
            "mse": result.model_mse,
            "seeds": len(result.settings.seeds) or None,
            "verdict": result.verdict or "failed",
            "epochs": result.settings.epochs,
            "seconds": result.train_seconds,
            "baseline_seconds": result.references[0].seconds if result.references else None,
            "notes": result.error or " ".join(result.notes),
        }
    )


def _reference_row(reference: Reference, baseline: Reference) -> dict[str, Any]:
    shared = "name rank mse gap verdict matching_rank parameters seconds".split()
    row = _with_interval(reference) | {key: getattr(reference, key) for key in shared}
    if reference is baseline:
        row |= {"gap": None, "gap_low": None, "gap_high": None, "verdict": "baseline"}
    return row | {"kind": "reference", "baseline_mse": baseline.mse, "notes": ""}


def _with_interval(scored: Result | Reference) -> dict[str, Any]:
    low, high = scored.interval or (None, None)
    return dict.fromkeys(COLUMNS) | {"gap_low": low, "gap_high": high, "metrics": scored.metrics}
