"""A report's errors: by rank, by channel and by lead time."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, PercentFormatter

from linbench.plots.style import LOSS, MODEL, WIN, line_style, whole_ticks

if TYPE_CHECKING:
    from linbench.comparison.report import Report

_ROUNDING = 1e-9  # of the error at rank 0; anything less would only stretch the log scale
_LARGE_GAP = 5  # beside a larger one, a win would not show; so the axis is logarithmic past 100%
_MOST_LABELLED = 10  # bars; the labels of more would overlap


def error_by_rank(
    curves: Mapping[str, np.ndarray], marks: Mapping[str, tuple[Any, Any]] | None = None
) -> Figure:
    """Curves of MSE indexed by rank, and each model's (rank, MSE)."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        visible = np.where(curve > _ROUNDING * curve[0], curve, np.nan)
        axes.plot(np.arange(1, len(curve)), visible[1:], line_style(len(curve)), label=name)
    for (name, (rank, mse)), marker in zip((marks or {}).items(), cycle("osD^vP")):
        axes.plot(rank, mse, marker, label=name, markersize=6)
    axes.set(xlabel="rank", ylabel="MSE", xscale="log")
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter(LogFormatter())
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    drawn = drawn[drawn > 0]
    if drawn.size and drawn.max() > 10 * drawn.min():  # else a log axis would have hardly a tick
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    for text in axes.legend().get_texts():
        text.set_parse_math(False)
    return figure


def gap_breakdown(report: "Report") -> Figure | None:
    """A `Report`'s gap by channel and by lead time; None if it has neither."""
    found = {"channel": report.gap_by_channel, "lead time": report.gap_by_lead_time}
    shown = {name: gaps for name, gaps in found.items() if gaps is not None}
    if not shown:
        return None
    figure = Figure(figsize=(4.5 * len(shown), 3.4), layout="constrained")
    places = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, (name, gaps) in zip(places, shown.items(), strict=True):
        if name == "channel":
            bars = axes.bar(np.arange(len(gaps)), gaps, color=np.where(gaps < 0, WIN, LOSS))
            if len(gaps) <= _MOST_LABELLED:
                axes.bar_label(bars, fmt="{:+,.0%}", fontsize=8)
        else:
            axes.plot(np.arange(1, len(gaps) + 1), gaps, line_style(len(gaps)), color=MODEL)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel=name, ylabel="gap (below zero, the model wins)")
        if (gaps > _LARGE_GAP).any():
            axes.set_yscale("symlog", linthresh=1)
            axes.yaxis.set_major_formatter("{x:,.0%}")
        else:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.margins(y=0.1)
        whole_ticks(axes.xaxis)
    return figure
