"""Figures. They use no pyplot state, so they work without a screen and beside a user's own."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from PIL import Image, ImageDraw

from linbench.errors import LinbenchError
from linbench.storage import PathLike, atomic_path

_THUMBNAIL = 64  # pixels


def error_by_rank(
    curves: Mapping[str, np.ndarray], marks: Mapping[str, tuple[Any, Any]] | None = None
) -> Figure:
    """Curves of MSE indexed by rank, and each model's (rank, MSE)."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes, marks = figure.subplots(), marks or {}
    for name, curve in curves.items():
        visible = np.where(curve > 1e-9 * curve[0], curve, np.nan)  # rounding would set the scale
        axes.plot(
            np.arange(1, len(curve)), visible[1:], ".-" if len(curve) < 20 else "-", label=name
        )
    for (name, (rank, mse)), marker in zip(marks.items(), "osD^vP" * len(marks), strict=False):
        axes.plot(rank, mse, marker, label=name, markersize=5)
    axes.set(xlabel="rank", ylabel="MSE", xscale="log")
    if any((np.asarray(line.get_ydata(), float) > 0).any() for line in axes.lines):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    for text in axes.legend().get_texts():
        text.set_parse_math(False)
    return figure


def response(baseline: Any) -> Figure | None:
    """The kernel or the gains that a `LinearBaseline` fitted; None for a form that has neither."""
    if (picture := baseline.picture()) is None:
        return None
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes, values = figure.subplots(), picture.values
    ranges = [
        np.arange(size) + start for size, start in zip(values.shape, picture.origin, strict=True)
    ]
    if values.ndim == 1:
        axes.plot(ranges[0], values, ".-" if len(values) < 40 else "-")
        axes.set(xlabel=picture.labels[-1], ylabel="weight")
        axes.grid(alpha=0.3)
    else:
        # A few large weights would leave all the others white.
        limit = np.quantile(np.abs(values), 1 if values.size < 2000 else 0.998) or 1
        low, colours = (0, "viridis") if values.min() >= 0 else (-limit, "RdBu_r")
        mesh = axes.pcolormesh(ranges[1], ranges[0], values, cmap=colours, vmin=low, vmax=limit)
        axes.invert_yaxis()
        axes.set(xlabel=picture.labels[1], ylabel=picture.labels[0])
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(mesh, label="weight")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title(picture.title, fontsize=9, wrap=True)
    return figure


def gap_breakdown(report: Any) -> Figure | None:
    """A `Report`'s gap by channel and by lead time; None if it has neither."""
    found = {"channel": report.gap_by_channel, "lead time": report.gap_by_lead_time}
    shown = {name: gaps for name, gaps in found.items() if gaps is not None}
    if not shown:
        return None
    figure = Figure(figsize=(4.5 * len(shown), 3.4), layout="constrained")
    for axes, (name, gaps) in zip(
        figure.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True
    ):
        if name == "channel":
            axes.bar(np.arange(len(gaps)), gaps, color=np.where(gaps < 0, "#1a9c6b", "#d1402b"))
        else:
            axes.plot(np.arange(1, len(gaps) + 1), gaps, ".-" if len(gaps) < 40 else "-")
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel=name, ylabel="gap (below zero, the model wins)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def rollout(report: Any) -> Figure:
    """A `RolloutReport`: both errors and the gap by lead time, over space-time pictures.

    The pictures show the first trajectory: its first field, along a line through the grid.
    """
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    above, below = (figure.add_subfigure(grid[row]) for row in range(2))
    errors, gaps = above.subplots(1, 2)
    leads = np.arange(1, report.steps + 1)
    line = ".-" if report.steps < 40 else "-"
    for side in ("baseline", "model"):
        errors.plot(leads, _loggable(report.by_lead_time[f"{side}_mse"]), line, label=side)
    errors.set(ylabel="MSE")
    gaps.plot(leads, _loggable(1 + report.gap_by_lead_time), line, color="C1")
    low, high = _loggable(1 + report.interval_by_lead_time).T
    gaps.fill_between(leads, low, high, color="C1", alpha=0.25, label="95% interval")
    gaps.axhline(1, color="C0", linewidth=1)
    gaps.set(ylabel="model MSE / baseline MSE")
    marks = {
        "ahead until": (report.ahead_until, "#1a9c6b"),
        "diverged at": (report.diverged_at, "#d1402b"),
    }
    for axes in (errors, gaps):
        if any(np.isfinite(each.get_ydata()).any() for each in axes.lines):
            axes.set_yscale("log")
        for name, (lead, colour) in marks.items():
            if lead:
                axes.axvline(lead, color=colour, linestyle=":", label=f"{name} {lead}")
        axes.set(xlabel="lead time", xlim=(0.5, report.steps + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    _space_time(below, report._pictured._asdict())
    return figure


def _loggable(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _space_time(figure: Any, pictures: dict[str, np.ndarray]) -> None:
    """Arrays of (steps, points) on the truth's scale. What is not finite is grey."""
    truth, places = pictures["truth"], figure.subplots(1, len(pictures), sharey=True)
    steps, points = truth.shape
    colours = colormaps["RdBu_r" if truth.min() < 0 else "viridis"].with_extremes(bad="0.6")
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
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    places[0].set(ylabel="space")
    places[0].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(image, ax=places)


class _Panel(NamedTuple):
    values: np.ndarray  # a series, a field or an RGB picture
    colours: str
    low: float
    high: float


def gallery(inputs: Any, targets: Any, predictions: Mapping[str, Any]) -> Figure:
    """A row per sample: truth, input, each prediction, then each absolute error.

    In a row, truth and predictions share one scale and the errors another. Fields show their first
    channel, unless all their values suit an RGB picture.
    """
    titles = ["truth", "input", *predictions, *(f"|error|: {name}" for name in predictions)]
    rows = _panels(inputs, targets, list(predictions.values()))
    figure = Figure(figsize=(1.5 * len(titles) + 0.6, 1.45 * len(rows) + 0.3), layout="constrained")
    grid = figure.subplots(len(rows), len(titles), squeeze=False)
    for places, row in zip(grid, rows, strict=True):
        for axes, (values, colours, low, high) in zip(places, row, strict=True):
            axes.set(xticks=[], yticks=[])
            if values.ndim == 1:
                axes.plot(values, ".-" if len(values) < 20 else "-", linewidth=0.7)
                axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
            else:
                axes.imshow(values, colours, vmin=low, vmax=high)
        if axes.images:
            figure.colorbar(axes.images[0], ax=axes).ax.tick_params(labelsize=7)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title, fontsize=8, parse_math=False)
    return figure


def thumbnails(inputs: Any, targets: Any, predictions: list[Any]) -> str:
    """The panels of `gallery` as one small PNG without labels, in base64."""
    rows = _panels(inputs, targets, predictions)
    first = rows[0][0].values
    side = _THUMBNAIL if first.ndim == 1 else min(max(*first.shape[:2], 16), _THUMBNAIL)
    sheet = Image.new("RGB", ((side + 1) * len(rows[0]) - 1, (side + 1) * len(rows) - 1), "white")
    for down, row in enumerate(rows):
        for across, panel in enumerate(row):
            sheet.paste(_thumbnail(panel, side), (across * (side + 1), down * (side + 1)))
    sheet.quantize(255).save(file := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def _thumbnail(panel: _Panel, side: int) -> Image.Image:
    scaled = ((panel.values - panel.low) / (panel.high - panel.low)).clip(0, 1)
    if scaled.ndim == 1:
        picture = Image.new("RGB", (side, side), "#f3f5f7")
        points = np.column_stack([np.linspace(0, 1, len(scaled)), 1 - scaled]) * (side - 5) + 2
        ImageDraw.Draw(picture).line(points.ravel().tolist(), "#2f7ed8")
        return picture
    rgb = panel.values if scaled.ndim == 3 else colormaps[panel.colours](scaled)[..., :3]
    picture = Image.fromarray((255 * rgb).astype(np.uint8))
    return picture.resize((side, side), Image.Resampling.BOX)


def _panels(inputs: Any, targets: Any, predictions: list[Any]) -> list[list[_Panel]]:
    inputs, targets = np.asarray(inputs, float), np.asarray(targets, float)
    guesses = [np.asarray(each, float).reshape(targets.shape) for each in predictions]
    rgb = targets.ndim == 4 and targets.shape[1] == 3 and 0 <= targets.min() <= targets.max() <= 1
    rgb = rgb and bool(np.ptp(targets, axis=(0, 2, 3)).all())

    def alike(shown: list[np.ndarray], colours: str, low: float, high: float) -> list[_Panel]:
        high = high if high > low else low + (abs(low) or 1)
        return [_Panel(v.clip(0, 1) if v.ndim == 3 else v, colours, low, high) for v in shown]

    rows = []
    for index in range(len(targets)):
        truth, seen, *shown = (_view(each[index], rgb) for each in (targets, inputs, *guesses))
        errors = [np.abs(guess - truth) for guess in shown]
        errors = [error.mean(axis=2) if error.ndim == 3 else error for error in errors]
        worst = max(np.nan_to_num(error, posinf=0).max() for error in errors)
        colours = "gray" if targets.min() >= 0 else "viridis"
        row = alike([truth, *shown], colours, truth.min(), truth.max())
        row[1:1] = alike([seen], colours, seen.min(), seen.max())
        rows.append(row + alike(errors, "magma", 0, worst))
    return rows


def _view(sample: np.ndarray, rgb: bool) -> np.ndarray:
    if rgb and sample.shape[:1] == (3,) and sample.ndim == 3:
        return np.moveaxis(sample, 0, -1)
    sample = np.atleast_1d(sample.squeeze())
    if sample.ndim == 2 and max(sample.shape) > 4 * min(sample.shape):
        return sample[:, 0] if len(sample) > sample.shape[1] else sample[0]  # series, not a picture
    if sample.ndim == 3 and sample.shape[-1] <= 4 < sample.shape[0]:
        return sample[..., 0]
    while sample.ndim > 2:
        sample = sample[0]
    return sample


def pixels(figure: Figure) -> np.ndarray:
    """(height, width, 3) bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def format_of(path: PathLike) -> str:
    kind = Path(path).suffix[1:].lower()
    if kind not in ("png", "svg", "pdf"):
        raise LinbenchError(f"Cannot draw into {path}. End its name in .png, .svg or .pdf.")
    return kind


def save(figure: Figure, path: PathLike) -> None:
    """Write atomically, in the format that the suffix names."""
    with atomic_path(path) as partial:
        figure.savefig(partial, format=format_of(path), dpi=110)
