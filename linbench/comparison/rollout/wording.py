"""A rollout's report in plain words."""

import math
from collections import Counter
from typing import TYPE_CHECKING

from linbench.comparison import wording
from linbench.comparison.rollout.linear import DIRECT, ITERATED, MEAN

if TYPE_CHECKING:
    from linbench.comparison.rollout.report import RolloutReport

_MEASURES = {"nrmse": "nRMSE", "vrmse": "VRMSE"}


def in_words(report: "RolloutReport") -> str:
    samples = f"on {report.samples:,} {report.split} rollouts of {report.steps:,} steps"
    if report.groups not in (None, report.samples):
        samples += f" in {report.groups:,} groups"
    lines = [
        wording.headline(report, "the linear baseline", samples),
        lead_times(report.ahead_until, report.diverged_at, report.steps) if report.verdict else "",
        f"MSE: model {report.model_mse:.4e}, baseline {report.baseline_mse:.4e}.",
        _measures(report),
        wording.gap(report) if math.isfinite(report.model_mse) else "",
        wording.nonlinear_gap(report),
        f"The baseline: {report.form}.",
        *report.notes,
    ]
    return "\n  ".join(filter(None, lines))


def lead_times(ahead_until: int, diverged_at: int | None, steps: int) -> str:
    if ahead_until == steps:
        ahead = "It stays ahead at every lead time."
    elif ahead_until:
        ahead = f"It stays ahead up to lead {ahead_until}."
    else:
        ahead = "It does not beat the baseline at lead 1."
    return ahead if diverged_at is None else f"{ahead} It diverged at step {diverged_at}."


def form(kinds: tuple[str, ...], one_step: str) -> str:
    """How many lead times each kind of prediction serves."""
    names = {
        ITERATED: f"the iterated one-step map ({one_step})",
        DIRECT: "a direct map",
        MEAN: "the training mean",
    }
    return ", ".join(
        f"{names[kind]} at {count} {'lead' if count == 1 else 'leads'}"
        for kind, count in Counter(kinds).items()
    )


def _measures(report: "RolloutReport") -> str:
    found = report.measures
    return " ".join(
        f"{title}: model {found[f'model_{name}']:.3g}, baseline {found[f'baseline_{name}']:.3g}."
        for name, title in _MEASURES.items()
        if f"model_{name}" in found
    )
