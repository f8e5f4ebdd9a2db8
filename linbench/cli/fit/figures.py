"""The figure that `linbench fit` draws."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from linbench import plots
from linbench.cli.fit.rolling import RolloutErrors
from linbench.cli.fit.summary import MAP, Summary

_STYLES = {MAP: ("C0", "-"), "persistence": ("C1", "--"), "training mean": ("0.45", ":")}


def draw(summary: Summary, rolled: RolloutErrors | None = None) -> Figure:
    """For a forecast, its error by lead time beside an example. Otherwise, the error by rank."""
    if not summary.data.forecast:
        return plots.error_by_rank(summary.curves)
    figure = Figure(figsize=(14 if rolled else 10, 4.2), layout="constrained")
    left, right, *more = figure.subplots(1, 3 if rolled else 2)
    if rolled:
        _rollout(more[0], rolled)
    _error_by_lead(left, summary)
    _example(right, summary)
    figure.suptitle(f"Linear map: {summary.baseline.form}", fontsize=11, wrap=True)
    for axes in (left, right, *more):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, fontsize=9, frameon=False)
    return figure


def _error_by_lead(axes: Axes, summary: Summary) -> None:
    for name, errors in summary.errors.items():
        leads = np.arange(1, len(errors.by_step) + 1)
        colour, line = _STYLES[name]
        marker = "o" if len(leads) < 20 else ""
        label = f"{name} (MSE {errors.mse:.3g})"
        axes.plot(leads, errors.by_step, line, color=colour, marker=marker, ms=4, label=label)
    axes.set(xlabel="steps ahead", ylabel="MSE")
    axes.set_title(f"Error by lead time, on {summary.scored}", fontsize=10)
    axes.set_ylim(bottom=0)


def _rollout(axes: Axes, rolled: RolloutErrors) -> None:
    for name, errors in rolled.errors.items():
        colour, line = _STYLES[name]
        axes.plot(np.arange(1, len(errors) + 1), errors, line, color=colour)
    if any((errors > 0).any() for errors in rolled.errors.values()):
        axes.set_yscale("log")
    axes.set(xlabel="steps ahead", ylabel="MSE")
    axes.set_title(f"Rolled out from {rolled.starts:,} held-out starts", fontsize=10)


def _example(axes: Axes, summary: Summary) -> None:
    """The last window, which nobody picked, for the cell that varies most."""
    data = summary.data
    assert data.last_past is not None
    part = data.held_out or data.train
    horizon, step = part.targets.shape[1], part.targets.shape[2:]
    cell = int(part.targets[:, 0].reshape(len(part.targets), -1).var(axis=0).argmax())

    def series(window: np.ndarray) -> np.ndarray:
        return window.reshape(len(window), -1)[:, cell]

    leads, marker = np.arange(1, horizon + 1), "o" if horizon < 20 else ""
    past = series(data.last_past)[-3 * max(horizon, 8) :]
    truth = series(part.targets[-1]).astype(float)
    if part.mask is not None:
        truth[~series(part.mask[-1])] = np.nan
    axes.plot(
        np.arange(1 - len(past), horizon + 1),
        np.r_[past, truth],
        "k",
        marker=marker,
        ms=2,
        lw=0.9,
        label="truth",
    )
    forecasts = {
        MAP: summary.baseline(part.inputs[-1:]).numpy().reshape(horizon, -1),
        "persistence": data.guesses["persistence"][-1].repeat(horizon, axis=0),
    }
    for name, window in forecasts.items():
        colour, line = _STYLES[name]
        axes.plot(leads, series(window), line, color=colour, marker=marker, ms=4)
    names = data.columns[1]
    where = f"cell {[int(i) for i in np.unravel_index(cell, step)]}" if step else "the series"
    shown = f"column {names[cell]}" if names and len(step) == 1 else where
    axes.set_title(f"The last forecast, of {shown}", fontsize=10, parse_math=False)
    axes.set(xlabel="steps ahead")
