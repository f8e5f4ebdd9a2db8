"""Check a result by running its entry again."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board, within
from linbench.leaderboard.results.checks import UNTRAINED_TOLERANCE, same_baseline
from linbench.leaderboard.results.relative_error import without_unreliable_metrics
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.running import runner
from linbench.leaderboard.running.entry import Entry, make_entry
from linbench.metrics.verdict import Interval
from linbench.storage import PathLike

# Metrics and intervals also move with the baseline, which is fitted again.
_DETAIL_TOLERANCE = 1e-2
_ZERO = 1e-9  # a smaller difference is rounding, whatever the figure's own size


def rerun(
    board: Board, result: Result, *, data_dir: PathLike | None, files: Path, tolerance: float
) -> str:
    """Run the entry again without the cache. Say how close it came, or raise if it differs."""
    again = runner.run(_entry(board, result, files), data_dir, progress=True, cached=False).result
    if again.model_mse is None or again.data is None:
        raise LinbenchError(f"the rerun failed: {again.error}")
    assert result.data is not None
    if not again.data.matches(result.data):
        raise LinbenchError("the data here is not the data that it was scored on")
    fields = list(_model_differences(result, again, tolerance))
    is_outdated = result.format_version == 1 or again.task_version != result.task_version
    if not is_outdated:
        fields += _judgement_differences(result, again)
    if fields:
        raise LinbenchError(
            "; ".join(
                f"{name} is {getattr(result, name)} in the file and {getattr(again, name)} "
                "when rerun"
                for name in fields
            )
        )
    text = f"MSE {result.model_mse:.6e} in the file, {again.model_mse:.6e} when rerun"
    if is_outdated:
        text += ". Its baseline is an earlier one, so its gap was not checked"
    return text


def _model_differences(result: Result, again: Result, tolerance: float) -> Iterator[str]:
    """Yield the fields that differ, among those that the baseline has no part in."""
    if again.rank != result.rank:
        yield "rank"
    if again.parameters != result.parameters:
        yield "parameters"
    allowed = tolerance if result.settings.epochs else UNTRAINED_TOLERANCE
    if not math.isclose(again.model_mse or 0, result.model_mse or 0, rel_tol=allowed):
        yield "model_mse"


def _judgement_differences(result: Result, again: Result) -> Iterator[str]:
    """Yield the other fields that differ."""
    if not same_baseline(result, again.baseline_mse or 0):
        yield "baseline_mse"
    if again.verdict != result.verdict:
        yield "verdict"
    if again.unchecked != result.unchecked:
        yield "unchecked"
    if again.model_mse != result.model_mse:
        return  # training took another course, so the details may differ too
    if again.train_epochs != result.train_epochs:
        yield "train_epochs"
    if not _close(again.metrics, without_unreliable_metrics(result).metrics):
        yield "metrics"
    if not _close(_ends(again.interval), _ends(result.interval)):
        yield "interval"
    # A row that was judged again keeps the rival that it had, or has none.
    was_probed = result.format_version >= 3 and not result.rejudged
    if was_probed and not _close(_ends(again.nonlinear_interval), _ends(result.nonlinear_interval)):
        yield "nonlinear_interval"


def submitted_code(board: Board, result: Result, reference: str | None) -> str | None:
    """A model or task that a result names, with its file as it was submitted."""
    home, _, name = (reference or "").rpartition(":")
    if not home.endswith(".py"):
        return reference
    if (path := board.code(result, home)) is None:
        raise LinbenchError(f"its code, {home}, is missing from the board or has changed")
    if original := within(board.folder, home):
        sys.path.append(str(original.parent))  # a copy has none of the neighbours that it imports
    return f"{path}:{name}"


def _entry(board: Board, result: Result, files: Path) -> Entry:
    source = result.source

    def stored(label: str | None) -> str | None:
        """A file of weights or predictions, with the name of an array if it had one."""
        if label is None:
            return None
        name = label if label in source.files else label.rpartition(":")[0]
        for path in (within(board.folder, name), within(files, name)):
            if path and sources.digest(path) == source.files.get(name):
                return f"{path}{label.removeprefix(name)}"
        raise LinbenchError(f"it needs {name} as it was submitted; name its folder with --files")

    if not source.model and source.predictions in (None, "(arrays)"):
        raise LinbenchError(
            "it was submitted as a Python object; only files and names can be rerun"
        )
    settings: dict[str, Any] = dict(result.settings) | {"seeds": result.settings.seeds or None}
    return make_entry(
        board,
        submitted_code(board, result, source.model),
        submitted_code(board, result, source.task) or result.task,
        name=result.name,
        weights=stored(source.weights),
        predictions=stored(source.predictions),
        **settings,
    )


def _ends(interval: Interval | None) -> dict[str, float]:
    return {} if interval is None else {"low": interval[0], "high": interval[1]}


def _close(found: dict[str, float], stated: dict[str, float]) -> bool:
    return found.keys() == stated.keys() and all(
        math.isclose(found[key], stated[key], rel_tol=_DETAIL_TOLERANCE, abs_tol=_ZERO)
        for key in found
    )
