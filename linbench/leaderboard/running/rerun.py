"""Check a result by running its entry again."""

import math
import sys
from pathlib import Path
from typing import Any

from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board, within
from linbench.leaderboard.results.checks import UNTRAINED, same_baseline
from linbench.leaderboard.results.relative_error import without_unreliable_metrics
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.running import runner
from linbench.leaderboard.running.entry import Entry, make_entry
from linbench.storage import PathLike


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
    allowed = tolerance if result.settings.epochs else UNTRAINED
    agrees = {
        "rank": again.rank == result.rank,
        "parameters": again.parameters == result.parameters,
        "model_mse": math.isclose(again.model_mse, result.model_mse or 0, rel_tol=allowed),
    }
    outdated = result.format_version == 1 or again.task_version != result.task_version
    if not outdated:
        exact = again.model_mse == result.model_mse
        ends = [dict(enumerate(it.interval or ())) for it in (again, result)]
        examined = [dict(enumerate(it.nonlinear_interval or ())) for it in (again, result)]
        metrics = without_unreliable_metrics(result).metrics
        probed = result.format_version >= 3 and not result.rejudged
        agrees |= {
            "baseline_mse": same_baseline(result, again.baseline_mse or 0),
            "verdict": again.verdict == result.verdict,
            "unchecked": again.unchecked == result.unchecked,
            "train_epochs": not exact or again.train_epochs == result.train_epochs,
            "metrics": not exact or _close(again.metrics, metrics),
            "interval": not exact or _close(*ends),
            # A row that was judged again keeps the rival that it had, or has none.
            "nonlinear_interval": not exact or not probed or _close(*examined),
        }
    if differences := [name for name, same in agrees.items() if not same]:
        raise LinbenchError(
            "; ".join(
                f"{name} is {getattr(result, name)} in the file and {getattr(again, name)} "
                "when rerun"
                for name in differences
            )
        )
    text = f"MSE {result.model_mse:.6e} in the file, {again.model_mse:.6e} when rerun"
    return text + ". Its baseline is an earlier one, so its gap was not checked" * outdated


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


def _close(found: dict, stated: dict) -> bool:
    return found.keys() == stated.keys() and all(
        math.isclose(found[key], stated[key], rel_tol=1e-2, abs_tol=1e-9) for key in found
    )
