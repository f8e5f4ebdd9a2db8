"""The kernel or the gains that a baseline fitted."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from linbench.baseline import LinearBaseline
from linbench.errors import LinbenchError
from linbench.plots.style import MISSING, colour_map, line_style, whole_ticks

_FOURIER, _COSINE, _CELL = "Fourier mode", "cosine mode", "cell"  # units of a sitewise map
_HIDDEN_ENERGY = 1e-4  # a gain's error grows as 1 / √energy, so the weakest modes' are noise
_HIDDEN_NOTE = (
    f"Grey: the weakest modes, which together hold under {_HIDDEN_ENERGY:.2%} of the inputs' "
    "variance.\nTheir gains may be noise."
)
_MANY_WEIGHTS = 2000  # among so many, a few large ones would leave all the others white
_COLOURED_QUANTILE = 0.998  # so the colours then end at this quantile of their sizes


def response(baseline: LinearBaseline, inputs: Any = None) -> Figure | None:
    """The kernel or the gains that a `LinearBaseline` fitted; None for a form that has neither.

    Args:
        inputs: Some samples like those of training. Data cannot tell the gain of a mode that it
            lacks, so the weakest modes, which together hold 0.01% of these samples' variance, are
            greyed out. Without inputs, every gain is drawn.
    """
    picture = baseline.picture()
    if picture is None:
        return None
    values, labels, origin, note = picture.values, picture.labels, picture.origin, ""
    unit = labels[0]
    if unit in (_FOURIER, _COSINE) and inputs is not None:
        values = _supported_gains(baseline, unit, inputs)
        note = _HIDDEN_NOTE if np.isnan(values).any() else ""
    elif unit == _CELL and values.ndim == 1:
        matrices = _map_by(unit, baseline).gains.cpu().numpy()  # (cells, inputs, outputs)
        if min(matrices.shape[1:]) > 1:  # as in a forecast, where one entry would say little
            values, labels, origin = matrices.mean(axis=0).T, ("output", "input"), (0, 0)
            note = f"The mean of its {len(matrices):,} matrices."
    quantity = {_FOURIER: "size of the gain", _COSINE: "gain"}.get(unit, "weight")
    positions = [start + np.arange(size) for size, start in zip(values.shape, origin, strict=True)]

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.subplots()
    if values.ndim == 1:
        _line(axes, positions[0], values)
        axes.set(ylabel=quantity)
    else:
        figure.colorbar(_mesh(axes, positions, values), label=quantity)
        axes.set(ylabel=labels[0])
    axes.set(xlabel=labels[-1])
    whole_ticks(axes.xaxis)
    axes.set_title(f"The baseline: {picture.title}", fontsize=9, wrap=True)
    if note:
        figure.supxlabel(note, fontsize=8)
    return figure


def _map_by(unit: str, baseline: LinearBaseline) -> Any:
    """The pictured part of a baseline, which has a matrix of `gains` for each mode or cell."""
    return next(part for part in baseline.modules() if getattr(part, "unit", None) == unit)


def _supported_gains(baseline: LinearBaseline, unit: str, inputs: Any) -> np.ndarray:
    """The values of the baseline's picture, with NaN for the weakest modes of the inputs."""
    by_mode = _map_by(unit, baseline)
    rows = torch.as_tensor(inputs).detach().cpu().double().reshape(len(inputs), -1)
    if rows.shape[1] != len(baseline.input_mean):
        raise LinbenchError(
            f"The baseline takes samples of shape {baseline.input_shape}, but these have "
            f"{rows.shape[1]:,} numbers each. Pass a batch of its inputs."
        )
    centred = by_mode.source.fold(rows - baseline.input_mean.cpu())
    weak = torch.from_numpy(_weakest_modes(centred.numpy(), unit))
    gains = by_mode.gains.cpu().clone()  # (*modes, input channels, ...)
    gains[weak] = 0  # so that noise does not decide which pair of channels is drawn
    values = by_mode.replace(gains=gains).picture().values
    return np.where(values == 0, np.nan, values)


def _weakest_modes(samples: np.ndarray, unit: str) -> np.ndarray:
    """For (samples, *grid, channels), a mask of (*modes, channels). Each channel counts alone."""
    transform = fft.rfftn if unit == _FOURIER else fft.dctn
    modes = transform(samples, axes=range(1, samples.ndim - 1), norm="ortho")
    energy = np.square(np.abs(modes)).sum(axis=0)
    if unit == _FOURIER:  # these modes also stand for their mirror images
        energy[..., 1 : (samples.shape[-2] + 1) // 2, :] *= 2
    by_channel = energy.reshape(-1, energy.shape[-1])
    order = by_channel.argsort(axis=0)
    running = np.take_along_axis(by_channel, order, axis=0).cumsum(axis=0)
    weak = np.empty(by_channel.shape, bool)
    np.put_along_axis(weak, order, running <= _HIDDEN_ENERGY * running[-1], axis=0)
    return weak.reshape(energy.shape)


def _line(axes: Axes, positions: np.ndarray, values: np.ndarray) -> None:
    hidden = np.isnan(values)
    axes.plot(positions, values, ".-" if hidden.any() else line_style(len(values)))
    if hidden.any():
        edges = np.append(positions, positions[-1] + 1) - 0.5
        axes.stairs(hidden, edges, fill=True, color=MISSING, transform=axes.get_xaxis_transform())
        axes.set_xlim(edges[0], edges[-1])
    axes.grid(alpha=0.3)


def _mesh(axes: Axes, positions: list[np.ndarray], values: np.ndarray) -> Any:
    shown = values[~np.isnan(values)]
    quantile = _COLOURED_QUANTILE if shown.size >= _MANY_WEIGHTS else 1
    limit = float(np.quantile(np.abs(shown), quantile)) if shown.any() else 1.0
    low, colours = (-limit, "RdBu_r") if (shown < 0).any() else (0, "viridis")
    down, across = positions
    mesh = axes.pcolormesh(across, down, values, cmap=colour_map(colours), vmin=low, vmax=limit)
    axes.invert_yaxis()
    whole_ticks(axes.yaxis)
    return mesh
