"""Judge stored results against today's baseline, from their samples' errors alone."""

import math
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from linbench.comparison.report import Report
from linbench.errors import LinbenchError
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.relative_error import without_unreliable_metrics
from linbench.leaderboard.results.result import (
    FLOAT32_ROUNDING,
    FORMAT_VERSION,
    Result,
    checked,
    same_run,
)
from linbench.leaderboard.running.entry import code_source, libraries, now, task_fields
from linbench.leaderboard.running.judgement import NonlinearGap, judged_fields, stored_nonlinear_gap
from linbench.leaderboard.running.references import closed_forms
from linbench.leaderboard.running.rerun import submitted_code
from linbench.leaderboard.running.rollouts import RolloutJudge
from linbench.leaderboard.running.runner import with_caveats
from linbench.leaderboard.running.scores import Judge
from linbench.leaderboard.running.splits import TaskData
from linbench.leaderboard.tasks import Task, find_task
from linbench.storage import PathLike


class Rejudge:
    """Judges a board's results again, one for each call.

    Call it in order of task and rank: only the latest data and baselines are kept in memory.
    """

    def __init__(self, board: Board, data_dir: PathLike | None, task: str | None) -> None:
        """`task` names today's code for the task, in place of what the results name."""
        self._board, self._data_dir = board, data_dir
        self._removed = board.removed()
        self._task = task if task and ":" in task else None
        self._data = lru_cache(1)(self._data)  # type: ignore[method-assign]
        self._judge = lru_cache(2)(self._judge)  # type: ignore[method-assign]

    def __call__(self, path: Path, result: Result) -> Result | None:
        """The result as it is now on the board, or None if nothing has changed.

        Under a new version of the task, the old result stays beside the new one.
        """
        others = self._board.namesakes(result) | {path: result}
        for other in [*others.values(), *self._removed]:
            if other.task_version > result.task_version and same_run(result, other):
                return None  # its later row is the one to judge, or was taken off on purpose
        again = self._judged(result)
        current = [file for file, other in others.items() if _same_judgement(again, other)]
        if not current:
            self._board.add(again)
        if path not in current and again.task_version == result.task_version:
            self._board.remove(path)
        return None if current else again

    def _judged(self, result: Result) -> Result:
        if not result.sample_errors or result.data is None:
            raise LinbenchError(
                "it is in format 1, which does not keep each test sample's error, and no interval "
                "can be made without those. Submit the model again"
            )
        reference = self._task or submitted_code(self._board, result, result.source.task)
        task = find_task(reference or result.task)
        if task.version < result.task_version:
            raise LinbenchError(
                f"its task is at version {result.task_version}, and here only at {task.version}"
            )
        data = self._data(task)
        if not data.fingerprint.matches(result.data):
            raise LinbenchError(
                "the data here is not the data that it was scored on. Submit the model again"
            )
        fields = dict(result) | {"format_version": FORMAT_VERSION} | self._scores(data, result)
        fields |= task_fields(task) | {"rejudged": now(), "libraries": libraries()}
        fields |= {"source": self._source(result), "bottleneck": data.has_bottleneck}
        again = without_unreliable_metrics(checked(Result, with_caveats(fields, task.epochs)))
        if _same_baseline(again, result):
            return again
        return again.model_copy(update={"gallery": ""})  # it shows the earlier baseline

    def _scores(self, data: TaskData, result: Result) -> dict:
        if data.trajectories:
            return RolloutJudge(data).rejudged(result)
        errors = {name: np.array(it.unpacked()) for name, it in result.sample_errors.items()}
        group = result.sample_errors["test"].group
        if group > 1 and data.groups and result.groups is None:
            raise LinbenchError(
                "its errors are stored in runs that mix the task's groups. Submit the model again"
            )
        judges = partial(self._judge, data.task)

        def examine(judge: Judge, report: Report) -> NonlinearGap:
            return stored_nonlinear_gap(result, report)

        return judged_fields(data, judges, result.rank, errors, result.metrics, examine, group)

    def _source(self, result: Result) -> dict:
        source = result.source.model_dump()
        if self._task is None:
            return source
        named, code = code_source(self._board, {"task": self._task})
        self._board.create(code)
        return source | named | {"files": source["files"] | named["files"]}

    def _data(self, task: Task) -> TaskData:
        return TaskData.load(task, self._data_dir)

    def _judge(self, task: Task, rank: int) -> Judge:
        return Judge(self._data(task), closed_forms(self._data(task), rank))


def _same_baseline(result: Result, other: Result) -> bool:
    return result.form == other.form and math.isclose(
        result.baseline_mse or 0, other.baseline_mse or 0, rel_tol=FLOAT32_ROUNDING
    )


def _same_judgement(result: Result, other: Result) -> bool:
    """Whether two results say the same of the same run, apart from rounding."""

    def exact_parts(it: Result) -> tuple:
        references = [(reference.name, reference.metrics.keys()) for reference in it.references]
        has_full_rank = it.full_rank is not None
        return it.task_version, it.verdict, it.unchecked, it.groups, has_full_rank, references

    def ratio_interval(it: Result) -> np.ndarray:
        return 1 + np.array(it.interval or (0, 0))

    return (
        same_run(result, other)
        and exact_parts(result) == exact_parts(other)
        and _same_baseline(result, other)
        and np.allclose(
            ratio_interval(result), ratio_interval(other), rtol=FLOAT32_ROUNDING, atol=0
        )
    )
