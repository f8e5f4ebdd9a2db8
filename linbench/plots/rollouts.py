"""The figure of a rollout."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure, SubFigure

from linbench.plots.style import BASELINE, LOSS, MODEL, WIN, colour_map, line_style, whole_ticks

if TYPE_CHECKING:
    from linbench.comparison.rollout.report import RolloutReport


def rollout(report: "RolloutReport") -> Figure:
    """A `RolloutReport`: both errors and the gap by lead time, over space-time pictures.

    The pictures show the first trajectory: its first field, along a line through the grid.
    """
    assert report.gap_by_lead_time is not None
    assert report._pictured is not None
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    above, below = (figure.add_subfigure(grid[row]) for row in range(2))
    errors, gaps = above.subplots(1, 2)
    leads = np.arange(1, report.steps + 1)
    line = line_style(report.steps)
    for side, colour in {"baseline": BASELINE, "model": MODEL}.items():
        mse = _loggable(report.by_lead_time[f"{side}_mse"])
        errors.plot(leads, mse, line, color=colour, label=side)
    errors.set(ylabel="MSE")
    gaps.plot(leads, _loggable(1 + report.gap_by_lead_time), line, color=MODEL)
    low, high = _loggable(1 + report.interval_by_lead_time).T
    gaps.fill_between(leads, low, high, color=MODEL, alpha=0.25, label="95% interval")
    gaps.axhline(1, color=BASELINE, linewidth=1)
    gaps.set(ylabel="model MSE / baseline MSE")
    marks = {
        "ahead until": (report.ahead_until, WIN),
        "diverged at": (report.diverged_at, LOSS),
    }
    for axes in (errors, gaps):
        if any(np.isfinite(each.get_ydata()).any() for each in axes.lines):
            axes.set_yscale("log")
        for name, (lead, colour) in marks.items():
            if lead:
                axes.axvline(lead, color=colour, linestyle=":", label=f"{name} {lead}")
        axes.set(xlabel="lead time", xlim=(0.5, report.steps + 0.5))
        whole_ticks(axes.xaxis)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    _space_time(below, report._pictured._asdict())
    return figure


def _loggable(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _space_time(figure: SubFigure, pictures: dict[str, np.ndarray]) -> None:
    """Arrays of (steps, points) on the truth's scale. What is not finite is grey."""
    truth, places = pictures["truth"], figure.subplots(1, len(pictures), sharey=True)
    steps, points = truth.shape
    colours = colour_map("RdBu_r" if truth.min() < 0 else "viridis")
    for axes, (name, values) in zip(places, pictures.items(), strict=True):
        image = axes.imshow(
            np.ma.masked_invalid(values.T),
            colours,
            vmin=truth.min(),
            vmax=truth.max(),
            aspect="auto",
            origin="lower",
            interpolation="nearest",
            extent=(0.5, steps + 0.5, -0.5, points - 0.5),
        )
        axes.set(title=name, xlabel="lead time")
        whole_ticks(axes.xaxis, axes.yaxis)
    places[0].set(ylabel="space")
    figure.colorbar(image, ax=places)
