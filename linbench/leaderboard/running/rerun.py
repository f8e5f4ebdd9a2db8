"""Check a result by running its entry again."""

import math
from pathlib import Path

from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.checks import UNTRAINED, same_baseline, within
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.running import runner
from linbench.leaderboard.running.entry import make_entry
from linbench.storage import PathLike


def rerun(
    board: Board, result: Result, *, data_dir: PathLike | None, files: Path, tolerance: float
) -> str:
    """Run the entry again without the cache. Say how close it came, or raise if it differs."""

    def file(name: str | None) -> Path | None:
        if name is None:
            return None
        for path in (within(board.folder, name), within(files, name)):
            if path and sources.digest(path) == result.source.files.get(name):
                return path
        raise LinbenchError(f"it needs {name} as it was submitted; name its folder with --files")

    def code(reference: str | None) -> str | None:
        home, _, name = (reference or "").rpartition(":")
        return f"{file(home)}:{name}" if home.endswith(".py") else reference

    source, settings = result.source, result.settings
    if not source.model and source.predictions not in source.files:
        raise LinbenchError(
            "it was submitted as a Python object; only files and names can be rerun"
        )
    entry = make_entry(
        board,
        code(source.model),
        code(source.task) or result.task,
        rank=settings.rank,
        name=result.name,
        epochs=settings.epochs,
        seeds=settings.seeds or None,
        weights=file(source.weights),
        predictions=file(source.predictions),
        trainer=settings.trainer,
    )
    if entry.task.version != result.task_version:
        raise LinbenchError(
            f"its task was at version {result.task_version}, and is now at {entry.task.version}"
        )
    again = runner.run(entry, data_dir, progress=True, cached=False).result
    if again.model_mse is None or again.data is None:
        raise LinbenchError(f"the rerun failed: {again.error}")
    assert result.data is not None
    if not again.data.matches(result.data):
        raise LinbenchError("the data here is not the data that it was scored on")
    allowed = tolerance if settings.epochs else UNTRAINED
    differences = [
        f"{name} is {getattr(result, name)} in the file and {getattr(again, name)} when rerun"
        for name, same in {
            "rank": again.rank == result.rank,
            "parameters": again.parameters == result.parameters,
            "baseline_mse": same_baseline(result, again.baseline_mse or 0),
            "model_mse": math.isclose(again.model_mse, result.model_mse or 0, rel_tol=allowed),
            "verdict": again.verdict == result.verdict,
            "metrics": again.model_mse != result.model_mse or _close(again.metrics, result.metrics),
            "interval": again.model_mse != result.model_mse
            or _close(
                dict(enumerate(again.interval or ())), dict(enumerate(result.interval or ()))
            ),
        }.items()
        if not same
    ]
    if differences:
        raise LinbenchError("; ".join(differences))
    return f"MSE {result.model_mse:.6e} in the file, {again.model_mse:.6e} when rerun"


def _close(found: dict, stated: dict) -> bool:
    return found.keys() == stated.keys() and all(
        math.isclose(found[key], stated[key], rel_tol=1e-2, abs_tol=1e-9) for key in found
    )
