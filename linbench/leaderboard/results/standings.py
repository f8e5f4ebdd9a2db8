"""Results as ranked tables. Only checked rows of one task, version, data and rank compete."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from linbench.leaderboard.results.relative_error import unreliable_metrics
from linbench.leaderboard.results.result import (
    BEST_POSSIBLE,
    TRAINING_MEAN,
    Fingerprint,
    Reference,
    Result,
    same_outcome,
)
from linbench.leaderboard.tasks import built_in_task
from linbench.metrics.verdict import Interval, Verdict, is_conclusive

COLUMNS = (
    "place name kind rank rank_source mse seed_std seeds baseline_mse gap gap_low gap_high verdict "
    "matching_rank parameters epochs seconds baseline_seconds notes "
    "form unchecked tries batch_size learning_rate author link "
    "conclusive nonlinear_gap nonlinear_gap_low nonlinear_gap_high own_rank_gap best_possible_gap"
).split()

# A task is all but linear if its baseline leaves less than this share of the training mean's error.
# A gap there compares two tiny errors, and says more of the optimiser than of nonlinearity.
LINEAR_TASK_SHARE = 1e-4


class Row(NamedTuple):
    """One line of a table: a submitted model, or a reference such as the baseline."""

    values: dict[str, Any]  # COLUMNS
    metrics: dict[str, float | None]  # None where a metric is left out
    result: Result | None  # None for a reference


@dataclass
class Table:
    """The rows of one contest that were judged at the same rank."""

    rank: int | None  # None where the task has no bottleneck
    full_rank: int
    baseline: Result  # the result whose references the table shows
    rows: list[Row]  # best first, with the references among them
    unchecked: list[Row]

    @property
    def results(self) -> list[Result]:
        return [row.result for row in self.rows + self.unchecked if row.result]

    @property
    def best_possible(self) -> Reference | None:
        """The score of the targets without their noise, where the task knows that noise."""
        return self.reference(BEST_POSSIBLE)

    def reference(self, name: str) -> Reference | None:
        return next((it for it in self.baseline.references if it.name == name), None)


@dataclass
class Contest:
    """The results of one version of a task on one set of data, with a table for each rank."""

    task: str
    version: int
    older_baseline: bool  # the dense map alone, as in every result of format 1
    data: int  # numbers the sets of data that this version has results on
    title: str = ""
    superseded: bool = False  # the board has a later version of the task
    tables: list[Table] = field(default_factory=list)
    failures: list[Row] = field(default_factory=list)

    @property
    def own_table(self) -> Table | None:
        """The table at the task's own rank, if any row was ranked there.

        Results do not record the rank of a user's task. It is the default of a submission, so the
        rank that was asked for most often stands in for it, and of equals the first.
        """
        results = [result for table in self.tables for result in table.results]
        if not results:
            return None
        if task := built_in_task(self.task):
            rank = task.rank
        else:
            results.sort(key=lambda result: result.created)
            rank = statistics.mode(result.settings.rank for result in results)
        return next((table for table in self.tables if table.rank in (None, rank)), None)

    @property
    def is_linear(self) -> bool:
        """Whether the baseline of the task's own rank leaves next to no error."""
        table = self.own_table
        if table is None or (mean := table.reference(TRAINING_MEAN)) is None:
            return False
        return table.baseline.deciding.baseline_mse < LINEAR_TASK_SHARE * mean.mse


def standings(results: Iterable[Result], removed: Iterable[Result] = ()) -> list[Contest]:
    """Sort results into contests: today's first, then the outdated ones.

    Args:
        removed: Results that were taken off the board. They only count as tries.
    """
    ordered = sorted(results, key=lambda result: result.created)
    tries = _tries([*ordered, *removed])
    known: dict[tuple, list[Fingerprint]] = defaultdict(list)
    groups: dict[tuple, dict[int | None, list[Result]]] = defaultdict(lambda: defaultdict(list))
    failures = defaultdict(list)
    succeeded = {(_edition(r), r.name, r.settings.rank) for r in ordered if r.status == "ok"}
    for result in ordered:
        edition = _edition(result)
        if result.status == "ok" and result.data is not None:
            number = _data_set_number(result.data, known[edition])
            groups[*edition, number][_table_rank(result)].append(result)
        elif (edition, result.name, result.settings.rank) not in succeeded:
            failures[*edition, 1].append(_row(result, None, tries))
    contests = [Contest(*key) for key in sorted(groups.keys() | failures.keys())]
    versions = defaultdict(set)
    for contest in contests:
        versions[contest.task].add(contest.version)
    for contest in contests:
        edition = contest.task, contest.version, contest.older_baseline
        by_rank = groups[*edition, contest.data]
        for rank in sorted(by_rank, key=lambda rank: rank or math.inf):
            contest.tables.append(_table(rank, by_rank[rank], tries))
        contest.failures = failures[*edition, contest.data]
        contest.superseded = contest.version < max(versions[contest.task])
        contest.title = _title(
            contest, versions=len(versions[contest.task]), data_sets=len(known[edition])
        )
    return sorted(contests, key=lambda contest: (contest.older_baseline, contest.superseded))


def all_rows(contest: Contest) -> list[Row]:
    scored = [row for table in contest.tables for row in table.rows + table.unchecked]
    return scored + contest.failures


def find_row(contests: list[Contest], result: Result) -> tuple[Contest, Row]:
    """The row of a result, or of its twin. One that the standings hide stands alone."""
    for contest in contests:
        for row in all_rows(contest):
            if row.result and same_outcome(row.result, result):
                return contest, row
    (alone,) = standings([result])
    row = next(row for row in all_rows(alone) if row.result)
    return alone, row._replace(values=row.values | {"place": None})


def flat_row(contest: Contest, row: Row) -> dict[str, Any]:
    """Its contest, COLUMNS, and its metrics."""
    flat = {"task": contest.task, "task_version": contest.version, "data_set": contest.data}
    flat |= row.values | {"older_baseline": contest.older_baseline}
    return flat | {name: value for name, value in row.metrics.items() if name not in flat}


def flat_rows(contests: list[Contest]) -> list[dict[str, Any]]:
    """Every row, each with the same keys."""
    rows = [flat_row(contest, row) for contest in contests for row in all_rows(contest)]
    blank = dict.fromkeys(name for row in rows for name in row)
    return [blank | row for row in rows]


def _title(contest: Contest, *, versions: int, data_sets: int) -> str:
    """The task's id, with whatever tells this contest from the task's others."""
    title = contest.task
    if versions > 1:
        title += f", version {contest.version}"
    if data_sets > 1:
        title += f", data set {contest.data}"
    if contest.older_baseline:
        title += " (older baseline)"
    return title


def _edition(result: Result) -> tuple[str, int, bool]:
    """The task, its version, and whether the baseline was the dense map alone."""
    return result.task, result.task_version, result.format_version == 1


def _table_rank(result: Result) -> int | None:
    return result.rank if result.bottleneck else None


def _entrant(result: Result) -> tuple:
    """What tries are counted for: a name in one table, over all versions of the task."""
    return result.task, result.name, _table_rank(result)


def _tries(results: list[Result]) -> Counter[tuple]:
    """Count each entrant's runs. One that was repeated exactly, or judged again, counts once."""
    runs = {(_entrant(r), r.settings.model_dump_json(), r.model_mse, r.error) for r in results}
    return Counter(entrant for entrant, *_ in runs)


def _data_set_number(data: Fingerprint, known: list[Fingerprint]) -> int:
    """Return the place of `data` in `known`, counted from 1. New data is appended."""
    for number, other in enumerate(known, 1):
        if data == other or data.matches(other):
            return number
    known.append(data)
    return len(known)


def _table(rank: int | None, results: list[Result], tries: Counter[tuple]) -> Table:
    results = sorted(results, key=lambda result: result.model_mse or 0)
    # Results of earlier releases may lack a reference.
    widest = max(results, key=lambda result: (result.rank, len(result.references)))
    rows = [_reference_row(reference, widest) for reference in widest.references]
    checked = [result for result in results if not result.unchecked]
    rows += [_row(result, place, tries) for place, result in enumerate(checked, 1)]
    rows.sort(key=lambda row: row.values["mse"])
    unchecked = [_row(result, None, tries) for result in results if result.unchecked]
    assert widest.data is not None
    table = Table(rank, widest.data.full_rank, widest, rows, unchecked)
    best, unreliable = table.best_possible, unreliable_metrics(widest)
    for row in rows + unchecked:
        row.metrics.update(dict.fromkeys(unreliable))
        if best is not None and best.gap is not None:
            row.values["best_possible_gap"] = best.mse / row.values["baseline_mse"] - 1
    return table


def _row(result: Result, place: int | None, tries: Counter[tuple]) -> Row:
    settings = result.settings
    untrained = "predictions" if result.source.predictions else "weights"
    shared = (
        "name rank rank_source seed_std matching_rank parameters form author link nonlinear_gap"
    )
    deciding = result.deciding
    values = _verdict_columns(
        deciding.gap, deciding.interval, result.verdict, result.nonlinear_interval
    )
    values |= {key: getattr(result, key) for key in shared.split()}
    values |= {
        "baseline_mse": None if result.error else deciding.baseline_mse,
        "own_rank_gap": result.gap if result.full_rank else None,
        "place": place,
        "kind": "trained" if settings.epochs else untrained,
        "mse": result.model_mse,
        "seeds": len(settings.seeds) or None,
        "epochs": settings.epochs if result.format_version == 1 else result.train_epochs,
        "seconds": result.train_seconds,
        "baseline_seconds": result.references[0].seconds if result.references else None,
        "notes": result.error or " ".join(result.notes),
        "unchecked": ", ".join(result.unchecked) or None,
        "tries": tries[_entrant(result)],
        "batch_size": settings.batch_size,
        "learning_rate": settings.learning_rate,
    }
    if result.error:
        values["verdict"] = "failed"
    return Row(values, dict(result.metrics), result)


def _reference_row(reference: Reference, result: Result) -> Row:
    shared = "name rank mse matching_rank parameters seconds".split()
    values = _verdict_columns(reference.gap, reference.interval, reference.verdict)
    values |= {key: getattr(reference, key) for key in shared}
    values |= {"kind": "reference", "baseline_mse": result.baseline_mse, "notes": ""}
    if reference.name == BEST_POSSIBLE:
        values |= {"verdict": "limit", "conclusive": None}
    if reference is not result.references[0]:
        return Row(values, dict(reference.metrics), None)
    values |= dict.fromkeys(["gap", "gap_low", "gap_high", "conclusive"])
    metrics: dict[str, float | None] = {
        name: value for name, value in reference.metrics.items() if not name.endswith("_gap")
    }
    return Row(values | {"verdict": "baseline", "form": result.form}, metrics, None)


def _verdict_columns(
    gap: float | None,
    interval: Interval | None,
    verdict: Verdict | None,
    nonlinear: Interval | None = None,
) -> dict[str, Any]:
    """Every one of COLUMNS, all empty but those on the gap and the verdict."""
    if gap is not None and interval is None:  # format 1 says "ties" here
        verdict = None
    values: dict[str, Any] = dict.fromkeys(COLUMNS) | {"gap": gap, "verdict": verdict}
    values["gap_low"], values["gap_high"] = interval or (None, None)
    values["nonlinear_gap_low"], values["nonlinear_gap_high"] = nonlinear or (None, None)
    return values | {"conclusive": is_conclusive(verdict, interval, nonlinear)}
