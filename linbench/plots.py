"""Figures. They use no pyplot state, so they work without a screen and beside a user's own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from linbench.errors import LinbenchError
from linbench.storage import PathLike, atomic_path


def error_by_rank(
    curves: Mapping[str, np.ndarray], marks: Mapping[str, tuple[Any, Any]] | None = None
) -> Figure:
    """Curves of MSE indexed by rank, and each model's (rank, MSE) or (ranks, MSEs)."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    draw_error_by_rank(figure.subplots(), curves, marks or {})
    return figure


def draw_error_by_rank(
    axes: Axes, curves: Mapping[str, np.ndarray], marks: Mapping[str, tuple[Any, Any]]
) -> None:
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


def gallery(inputs: Any, targets: Any, predictions: Mapping[str, Any]) -> Figure:
    """A row per sample: truth, input, each prediction, then each absolute error.

    In a row, truth and predictions share one scale and the errors another. Fields show their first
    channel, unless all their values suit an RGB picture.
    """
    inputs, targets = np.asarray(inputs, float), np.asarray(targets, float)
    guesses = [np.asarray(p, float).reshape(targets.shape) for p in predictions.values()]
    titles = ["truth", "input", *predictions, *(f"|error|: {name}" for name in predictions)]
    rgb = targets.ndim == 4 and targets.shape[1] == 3 and 0 <= targets.min() <= targets.max() <= 1
    figure = Figure(
        figsize=(1.5 * len(titles) + 0.6, 1.45 * len(targets) + 0.3), layout="constrained"
    )
    grid = figure.subplots(len(targets), len(titles), squeeze=False)
    for index, row in enumerate(grid):
        truth, seen, *shown = (_panel(a[index], rgb) for a in (targets, inputs, *guesses))
        errors = [np.abs(guess - truth) for guess in shown]
        errors = [error.mean(axis=2) if rgb else error for error in errors]
        worst = max(np.nan_to_num(error, posinf=0).max() for error in errors)
        scale = truth.min(), truth.max()
        for axes, panel in zip(row, [truth, seen, *shown], strict=False):
            _draw(
                axes, panel, "viridis" if scale[0] < 0 else "gray", None if panel is seen else scale
            )
        images = [
            _draw(axes, e, "magma", (0, worst))
            for axes, e in zip(row[-len(errors) :], errors, strict=True)
        ]
        if images[-1] is not None:
            figure.colorbar(images[-1], ax=row[-1]).ax.tick_params(labelsize=7)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title, fontsize=8, parse_math=False)
    return figure


def _panel(sample: np.ndarray, rgb: bool) -> np.ndarray:
    if rgb and sample.shape[:1] == (3,) and sample.ndim == 3:
        return np.moveaxis(sample, 0, -1)
    sample = np.atleast_1d(sample.squeeze())
    if sample.ndim == 3 and sample.shape[-1] <= 4 < sample.shape[0]:
        return sample[..., 0]
    while sample.ndim > 2:
        sample = sample[0]
    return sample


def _draw(axes: Axes, panel: np.ndarray, colours: str, scale: tuple[float, float] | None) -> Any:
    axes.set(xticks=[], yticks=[])
    if panel.ndim == 1:
        axes.plot(panel, ".-" if len(panel) < 20 else "-", linewidth=0.7)
        if scale is not None and scale[1] > scale[0]:
            margin = 0.1 * (scale[1] - scale[0])
            axes.set_ylim(scale[0] - margin, scale[1] + margin)
        return None
    low, high = scale or (None, None)
    return axes.imshow(panel.clip(0, 1) if panel.ndim == 3 else panel, colours, vmin=low, vmax=high)


def pixels(figure: Figure) -> np.ndarray:
    """(height, width, 3) bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def save(figure: Figure, path: PathLike) -> None:
    """Write atomically, in the format that the suffix names."""
    kind = Path(path).suffix[1:].lower()
    if kind not in ("png", "svg", "pdf"):
        raise LinbenchError(f"Cannot draw into {path}. End its name in .png, .svg or .pdf.")
    with atomic_path(path) as partial:
        figure.savefig(partial, format=kind, dpi=110)
