"""What a board says of its models, tasks and columns."""

import ast
from functools import cache
from importlib.resources import files
from pathlib import Path

from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.relative_error import unreliable_metrics
from linbench.leaderboard.results.result import Result, is_unexamined_win
from linbench.leaderboard.results.standings import LINEAR_TASK_SHARE, Contest, Row, Table, all_rows
from linbench.leaderboard.tasks import TASKS
from linbench.metrics.verdict import INCONCLUSIVE, LINEAR_WIN, verdict_word

GALLERY = ("truth", "input", "baseline", "model", "baseline error", "model error")
OLDER_BASELINE = (
    "Judged against the older, weaker baseline (dense map only). A linear map of another form may "
    "do better, so a win here does not show that nonlinearity pays."
)
SUPERSEDED = "An earlier version of the task. Its rows do not compete with the latest version's."
UNCHECKED = "Not checked by the runner, and so without a place"

_RELATIONS = {
    "beats": "beats",
    "ties": "ties",
    "trails": "trails",
    INCONCLUSIVE: "is inconclusive against",
    LINEAR_WIN: "wins only by a linear map against",
}
_COLUMNS = {
    "#": "The place among the checked rows, by MSE.",
    "Verdict": "A model beats or trails the baseline only if its whole 95% interval says so, and "
    "ties only if that lies within ±5%. Otherwise the comparison is inconclusive. In a linear win, "
    "a linear map inside the model does as well as the model. Without an interval there is no "
    "verdict. The limit is the score of the targets without their noise, which no model can be "
    "expected to pass.",
    "Nonlinear gap": "The gap, with its 95% interval, to a blend of the baseline and the linear "
    "map inside the model. It is the part of a win that is owed to nonlinearity.",
    "Own-rank gap": "For a model that is narrower than the task asks, the gap to a linear map as "
    "narrow. The other columns set it against the task's full-rank baseline.",
    "Gap": "The model's MSE divided by the baseline's, minus 1. Below zero, the model is better.",
    "95% interval": "How far the gap could move with other test samples.",
    "Rank": "How many numbers per sample get from input to prediction.",
    "MSE": "The mean squared error on the test split, averaged over the seeds.",
    "Seeds": "How many times the model was trained, ± the standard deviation of their MSEs.",
    "Tries": "How many different runs this name has had in this table, with those that failed or "
    "were removed. The best of many tries flatters a model.",
    "Matching rank": "The lowest rank at which the baseline is as good as the model.",
    "Parameters": "How many numbers the model or the map has fitted.",
    "Epochs": "The epochs that ran. With ≤, the result recorded only the most that could run.",
    "Seconds": "To build and train one seed, or to fit the map, on the submitter's machine.",
    "Batch size": "For training, where it was not the task's.",
    "Learning rate": "Of Adam, where it was not 0.001.",
    "vrmse": "A state's root mean squared error divided by its standard deviation, averaged.",
    "geometric_nrmse": "The geometric mean of the nrmse over the lead times.",
    "ahead_until": "The last lead time up to which the model beats the baseline at every lead.",
    "diverged_at": "The first step at which a rollout diverged.",
}
_METRICS = {
    "nrmse": "The norm of the error divided by the norm of the truth, over the whole split",
    "relative_l2": "The norm of a sample's error divided by the norm of its truth, averaged",
    "mae": "The mean absolute error",
    "rmse": "The root mean squared error",
    "cev": "The share of the returns' variance that the predicted factors explain",
    "balance": "The smallest factor's share of the variance divided by the largest one's",
}
_PARTS = {
    "unseen": ", on kinds of sample that training did not have",
    "eta": ", of the water's height",
    "u": ", of the eastward velocity",
    "v": ", of the northward velocity",
}


def column(heading: str) -> str:
    """Explain a column. Metrics are named `[split_][channel_]measure`, or `Split gap`."""
    if heading in _COLUMNS:
        return _COLUMNS[heading]
    name = heading.lower().replace(" ", "_")
    for measure, text in (_METRICS | {"gap": "The gap"}).items():
        if f"_{name}".endswith(f"_{measure}"):
            parts = filter(None, reversed(name.removesuffix(measure).split("_")))
            return text + "".join(_PARTS.get(it, f", on the {it} split") for it in parts) + "."
    return ""


def caveat(contest: Contest) -> str:
    """Why a contest is outdated; empty if it is not."""
    if contest.older_baseline:
        return OLDER_BASELINE
    return SUPERSEDED if contest.superseded else ""


def remarks(contest: Contest, table: Table) -> list[str]:
    """What a reader should know of a whole table, one sentence or two for each matter."""
    found = []
    if table is contest.own_table and contest.is_linear:
        found.append(
            f"This task is all but linear: the baseline explains over {1 - LINEAR_TASK_SHARE:.2%} "
            "of the variance. A gap here compares two tiny errors, so the overview leaves it out."
        )
    if (best := table.best_possible) is not None and best.gap is not None:
        found.append(
            f"Noise in the targets is {1 + best.gap:.0%} of the baseline's error, so the best "
            f"possible gap is {percent(best.gap)}."
        )
    if unreliable := unreliable_metrics(table.baseline):
        found.append(f"Left out, because some targets are near zero: {', '.join(unreliable)}.")
    return found


def note(row: Row) -> str:
    """A row's notes. An unchecked row's description comes first: it may say how the row differs."""
    notes = row.values["notes"]
    if row.result and row.result.unchecked and row.result.description:
        return f"“{row.result.description}” {notes}"
    return notes


def label(contest: Contest) -> str:
    """Its title for a place where the caveat is already shown."""
    return contest.title.removesuffix(" (older baseline)")


def table_title(contest: Contest, table: Table) -> str:
    return contest.title if table.rank is None else f"{contest.title}, rank {table.rank}"


def form(result: Result) -> str:
    """The baseline, in words."""
    return result.form or "dense map"


def task_words(contest: Contest) -> tuple[str, str]:
    """The task's description and credit, from its newest result unless that is of format 1."""
    results = [row.result for row in all_rows(contest) if row.result]
    newest = max(results, key=lambda result: result.created)
    if newest.format_version == 1 and (task := TASKS.get(contest.task)):
        return task.description, task.credit
    return newest.task_description or "", newest.task_credit or ""


def model_words(result: Result, board: Board | None) -> str:
    """The model's description. For format 1 it is read from the code, which is not run."""
    if result.format_version > 1 or not result.source.model:
        return result.description or ""
    home, _, name = result.source.model.rpartition(":")
    paths = [] if home else sorted(Path(str(files("linbench") / "models")).glob("*.py"))
    if board and home.endswith(".py") and (path := board.code(result, home)):
        paths = [path]
    return next(filter(None, (_docstrings(path).get(name) for path in paths)), "")


def verdict(row: Row) -> str | None:
    """The row's verdict as people read it."""
    values = row.values
    ends = [
        None if values[f"{gap}_low"] is None else (values[f"{gap}_low"], values[f"{gap}_high"])
        for gap in ("gap", "nonlinear_gap")
    ]
    return verdict_word(values["verdict"], *ends)


def outcome(row: Row) -> str:
    """The page's style for a row. Only a win that was examined for linearity is "beats"."""
    if row.result and is_unexamined_win(row.result):
        return "unexamined"
    word = verdict(row)
    return "linear" if word == LINEAR_WIN else word or "none"


def gap_text(row: Row) -> str:
    return "no gap" if row.values["gap"] is None else percent(row.values["gap"])


def nonlinear_gap(row: Row, *, with_interval: bool) -> str:
    """The text of a row's nonlinear gap. It is empty if the row has no win to examine."""
    gap, low, high = (row.values[f"nonlinear_gap{end}"] for end in ("", "_low", "_high"))
    if gap is None:
        return "not examined" if row.result and row.values["verdict"] == "beats" else ""
    return f"{percent(gap)} ({interval(low, high)})" if with_interval else percent(gap)


def relation(word: str | None) -> str:
    """What stands between a model's name and "the baseline", for a verdict as people read it."""
    return _RELATIONS.get(word or "", "has no verdict against")


def verdict_line(row: Row, width: int) -> str:
    """One sentence on a model's row. It names the baseline's form if there is room."""
    values, result = row.values, row.result
    assert result is not None
    assert result.data is not None
    start, end = f"{result.name} {relation(verdict(row))} the baseline", ""
    if result.deciding is result.full_rank:
        start += " of full rank"
    elif result.bottleneck or result.rank < result.data.full_rank:
        start += f" of rank {result.rank}"
    if values["gap"] is not None:
        end += f": gap {percent(values['gap'])}"
    if values["gap_low"] is not None:
        end += f" ({interval(values['gap_low'], values['gap_high'])})"
    if nonlinear := nonlinear_gap(row, with_interval=False):
        end += f", nonlinear gap {nonlinear}"
    end += f"; place {values['place']}." if values["place"] else "; unchecked, no place."
    named = f"{start} ({form(result)}){end}"
    return named if len(named) <= width and result.deciding is not result.full_rank else start + end


def percent(gap: float) -> str:
    """A gap as a signed percentage, with fewer decimals the larger it is."""
    if abs(gap) >= 1e4:
        return f"{100 * gap:+.1e}%"
    if abs(gap) >= 10:
        decimals = 0
    elif abs(gap) < 1e-3:
        decimals = 2
    elif -1 < gap < -0.999:  # or it would read as no error at all
        decimals = 3
    else:
        decimals = 1
    return f"{gap:+z,.{decimals}%}"


def interval(low: float, high: float) -> str:
    return f"{percent(low)} to {percent(high)}"


@cache
def _docstrings(path: Path) -> dict[str, str | None]:
    try:
        nodes = ast.parse(path.read_bytes()).body
    except (SyntaxError, ValueError, RecursionError):
        return {}
    named = [node for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    return {node.name: sources.summary(ast.get_docstring(node)) for node in named}
