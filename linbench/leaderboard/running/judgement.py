"""A row's verdict: against the baseline of its rank, the task's own, and its own linear part."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from linbench.comparison.report import Report
from linbench.comparison.wording import not_examined
from linbench.errors import ProbeError
from linbench.leaderboard.results.result import Result, Standing
from linbench.leaderboard.running.scores import Judge
from linbench.leaderboard.running.splits import TaskData
from linbench.metrics.verdict import Interval, verdict_of
from linbench.tracing.probes.probe import Probe


class NonlinearGap(NamedTuple):
    gap: float
    interval: Interval


# Gives the nonlinear gap of a model that beats this judge's baseline, or raises a ProbeError.
Examine = Callable[[Judge, Report], NonlinearGap]


def judged_fields(
    data: TaskData,
    judge_of_rank: Callable[[int], Judge],
    rank: int,
    errors: dict[str, np.ndarray],
    metrics: dict[str, float],
    examine: Examine,
    group: int = 1,
) -> dict[str, Any]:
    """The fields of a result that depend on the baselines.

    Args:
        errors: By split, the model's error on each sample, or on each run of `group` samples.
    """
    judge = judge_of_rank(rank)
    fields = judge.fields(errors, metrics, group)
    fields |= dict.fromkeys(["nonlinear_gap", "nonlinear_interval", "full_rank"])
    report = judge.report(errors, group)
    if not data.has_bottleneck and rank < data.max_rank:
        # Nothing asked this model to be narrow, so a weak baseline as narrow must not decide.
        full_judge = judge_of_rank(data.max_rank)
        full = full_judge.report(errors, group)
        fields["full_rank"] = Standing(
            baseline_mse=full.baseline_mse, gap=full.gap, interval=full.interval
        )
        fields["notes"].append(
            f"The task's own baseline has full rank, and an MSE of {full.baseline_mse:.4e}. "
            "To beat the baseline, the model must beat that one too."
        )
        if reference := judge.as_reference(full_judge, "optimal linear, full rank"):
            fields["references"].insert(1, reference)
        if full.baseline_mse < report.baseline_mse:
            judge, report = full_judge, full
    fields["verdict"] = report.verdict
    if report.verdict == "beats":
        examine_win(fields, report, partial(examine, judge))
    return fields


def examine_win(
    fields: dict[str, Any], report: Report, examine: Callable[[Report], NonlinearGap]
) -> None:
    """Put a win's nonlinear gap and final verdict into `fields`, or a note on why it has none."""
    try:
        found = examine(report)
    except ProbeError as error:
        fields["notes"].append(not_examined(error))
        return
    fields["nonlinear_gap"], fields["nonlinear_interval"] = found
    fields["verdict"] = verdict_of(report.interval, found.interval)


def by_probing(seeds: list[tuple[Tensor, Probe | None]]) -> Examine:
    """Examine a win from each seed's test predictions and probe, with the seeds averaged."""

    def examine(judge: Judge, report: Report) -> NonlinearGap:
        rivals = []
        for predictions, probe in seeds:
            if probe is None:
                raise ProbeError("only its predictions were submitted")
            rivals.append(judge.rival_errors(predictions, probe))
        report = replace(report, _rival_errors=np.mean(rivals, axis=0))
        assert report.nonlinear_gap is not None
        assert report.nonlinear_interval is not None
        return NonlinearGap(report.nonlinear_gap, report.nonlinear_interval)

    return examine


def stored_nonlinear_gap(result: Result, report: Report) -> NonlinearGap:
    """The nonlinear gap of a result that is judged again, without its model.

    Its stored rival is still a linear map, but the new baseline of `report` may be the stronger.
    """
    if result.nonlinear_gap is None or result.nonlinear_interval is None:
        raise ProbeError("that needs the model, so submit it again")
    assert report.gap is not None
    assert report.interval is not None
    stored = NonlinearGap(result.nonlinear_gap, result.nonlinear_interval)
    return max(stored, NonlinearGap(report.gap, report.interval))
