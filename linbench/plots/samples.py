"""Samples beside the predictions for them, with a scale for everything."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from linbench.errors import LinbenchError
from linbench.plots.channels import channels_of
from linbench.plots.rows import MOST_CHANNELS, Row, Sample, as_array, rows_of
from linbench.plots.style import colour_map, finite_range, line_style, whole_ticks

if TYPE_CHECKING:
    from linbench.comparison.examples import Examples

_LEAST_HISTORY = 48  # steps drawn before a forecast, or twice its length if that is more
_SMALL = 8  # points, for ticks and notes

# The layout, in inches. Matplotlib's automatic one would take seconds for so many panels.
_PANEL = 1.4  # the side of a picture, and the height of a plot
_GAP, _BAR_GAP = 0.1, 0.85  # after a picture, without and with a colour bar
_TICKS_GAP = 0.3  # under a plot, and twice that to its left
_LEFT, _RIGHT = 0.75, 1.15  # for the channels' names, and for a legend or a labelled colour bar
_HEADING, _MARGIN = 0.7, 0.3  # above each sample, and above and below them all


class _Column(NamedTuple):
    title: str
    width: float  # in inches
    gap: float  # to its right


def gallery(inputs: Any, targets: Any, predictions: Mapping[str, Any]) -> Figure:
    """For each sample: the input, the truth, each prediction, and each prediction's error.

    Images and fields are drawn as pictures, and series and vectors as lines. In a row, truth and
    predictions share one scale and the errors another. Of more than three channels, those with the
    largest errors are drawn.

    Args:
        inputs, targets: A few samples along the first axis.
        predictions: By name, each with as many numbers as the targets.
    """
    if not len(targets):
        raise LinbenchError("There are no samples to draw. Pass at least one.")
    shaped = {
        name: as_array(it).reshape(as_array(targets).shape) for name, it in predictions.items()
    }
    samples = [
        Sample(
            f"Sample {at}", inputs[at], targets[at], {name: it[at] for name, it in shaped.items()}
        )
        for at in range(len(targets))
    ]
    return gallery_of(samples)


def unlike_samples(examples: "Examples", split: str) -> Figure:
    """The gallery of a model's typical, best and worst sample."""
    title = f"Chosen by the model's MSE from {examples.samples:,} {split} samples"
    if examples.processes > 1:
        title += f": the share of the first of {examples.processes} processes"
    samples = [
        Sample(
            heading=f"{example.kind.capitalize()}: sample {example.position:,}. "
            f"MSE: model {example.model_mse:.3g}, baseline {example.baseline_mse:.3g}",
            input=example.input,
            target=example.target,
            predictions={"baseline": example.baseline, "model": example.model},
            counted=example.counted,
        )
        for example in examples.unlike
    ]
    time_axis = examples.axes.lead_time
    return gallery_of(samples, title, time_axis if time_axis >= 0 else None)


def gallery_of(samples: Sequence[Sample], title: str = "", time_axis: int | None = None) -> Figure:
    """As `gallery`. A forecast's `time_axis` lets the input be drawn as the past of the target."""
    rows_by_sample = [rows_of(sample, time_axis) for sample in samples]
    series = rows_by_sample[0][0].truth.ndim == 1
    pitch = _PANEL + (_TICKS_GAP if series else 2 * _GAP)
    columns_by_sample = [_columns(rows[0]) for rows in rows_by_sample]
    widths = [sum(it.width + it.gap for it in columns) for columns in columns_by_sample]
    heights = [_HEADING + pitch * len(rows) for rows in rows_by_sample]
    width, height = _LEFT + max(widths), sum(heights) + 2 * _MARGIN
    figure = Figure(figsize=(width, height))

    top = height - _MARGIN
    for sample, rows, columns in zip(samples, rows_by_sample, columns_by_sample, strict=True):
        place = 0.15 / width, (top - 0.35) / height
        figure.text(*place, sample.heading, size=10, weight="bold", parse_math=False)
        top -= _HEADING
        grid = np.array([_axes(figure, columns, top - at * pitch) for at in range(len(rows))])
        top -= pitch * len(rows)
        for axes, column in zip(grid[0], columns, strict=True):
            axes.set_title(column.title, y=1, fontsize=9, parse_math=False)
        for axes, row in zip(grid[:, 0], rows, strict=True):
            axes.set_ylabel(row.name, fontsize=9)
        if rows[0].truth.ndim == 1:
            _draw_series(grid, rows)
        else:
            _draw_fields(grid, rows)

    figure.suptitle(title, y=1 - 0.1 / height, fontsize=11, parse_math=False)
    channels = len(channels_of(as_array(samples[0].target), time_axis).names)
    if channels > MOST_CHANNELS:
        note = f"Of each sample's {channels:,} channels, these have the largest errors."
        figure.supxlabel(note, y=0.05 / height, fontsize=9)
    return figure


def _columns(row: Row) -> list[_Column]:
    """The input if it has a panel, then truth and predictions, then the errors."""
    if row.truth.ndim == 1:
        columns = [
            _Column("truth and predictions", 5.5 if row.forecast else 3.5, 2 * _TICKS_GAP),
            _Column("prediction − truth", 3, _RIGHT),
        ]
        given = _Column("input", 2.2, _BAR_GAP)
    else:
        error_title = "{} − truth" if row.truth.ndim == 2 else "|{} − truth|"
        values = [_Column(name, _PANEL, _GAP) for name in ("truth", *row.predictions)]
        errors = [_Column(error_title.format(name), _PANEL, _GAP) for name in row.predictions]
        values[-1] = values[-1]._replace(gap=_BAR_GAP)
        columns = values + errors
        columns[-1] = columns[-1]._replace(gap=_RIGHT)
        given = _Column("input", _PANEL, _BAR_GAP)
    return columns if row.input is None or row.forecast else [given, *columns]


def _axes(figure: Figure, columns: list[_Column], top: float) -> list[Axes]:
    """One row of panels, whose upper edge is `top` inches from the figure's lower one."""
    width, height = figure.get_size_inches()
    places, left = [], _LEFT
    for column in columns:
        box = left / width, (top - _PANEL) / height, column.width / width, _PANEL / height
        places.append(figure.add_axes(box))
        left += column.width + column.gap
    return places


def _draw_fields(grid: np.ndarray, rows: list[Row]) -> None:
    """Three groups of pictures, each with its colour bar: input, truth and predictions, errors."""
    names = list(rows[0].predictions)
    for places, row in zip(grid, rows, strict=True):
        if row.input is not None:
            _draw_input(places[0], row)
            places = places[1:]
        value_places, error_places = places[: 1 + len(names)], places[1 + len(names) :]
        low, high = finite_range(row.truth, *row.predictions.values())
        for axes, values in zip(value_places, [row.truth, *row.predictions.values()], strict=True):
            image = _picture(axes, values, _colours(row), low, high)
        if row.truth.ndim == 2:
            _colour_bar(axes, image)
        if names:
            _draw_errors(error_places, row)


def _colours(row: Row) -> str:
    """A single channel with values from 0 to 1 is taken for a photograph or a scan."""
    low, high = finite_range(row.truth)
    return "gray" if not row.name and low >= 0 and high <= 1 else "viridis"


def _draw_errors(places: Sequence[Axes], row: Row) -> None:
    _, limit = finite_range(np.zeros(1), *map(np.abs, row.errors.values()))
    colours, low = ("RdBu_r", -limit) if row.truth.ndim == 2 else ("Reds", 0.0)
    for axes, error in zip(places, row.errors.values(), strict=True):
        image = _picture(axes, error, colours, low, limit)
    known = row.truth[np.isfinite(row.truth)]
    label = ""
    if known.size and np.ptp(known):
        share = np.format_float_positional(
            100 * limit / np.ptp(known), 2, fractional=False, trim="-"
        )
        label = f"up to {share}% of\nthe truth's range"
    _colour_bar(axes, image, label)


def _draw_input(axes: Axes, row: Row) -> None:
    assert row.input is not None
    axes.set_xlabel(row.input_name, fontsize=_SMALL, labelpad=1)
    if row.input.ndim == 1:
        _line(axes, np.arange(len(row.input)), row.input, color="0.4")
        return
    image = _picture(axes, row.input, _colours(row), *finite_range(row.input))
    if row.input.ndim == 2:
        _colour_bar(axes, image)


def _picture(axes: Axes, values: np.ndarray, colours: str, low: float, high: float) -> AxesImage:
    axes.set(xticks=[], yticks=[])
    short, long = sorted(values.shape[:2])
    aspect: Any = "equal" if long <= 2 * short else "auto"  # a long picture would be a sliver
    return axes.imshow(values, colour_map(colours), vmin=low, vmax=high, aspect=aspect)


def _colour_bar(beside: Axes, image: AxesImage, label: str = "") -> None:
    place = beside.inset_axes((1.05, 0, 0.06, 1))
    bar = beside.figure.colorbar(image, cax=place, format="%.3g")
    bar.set_label(label, fontsize=_SMALL)
    place.tick_params(labelsize=_SMALL - 1)
    place.locator_params(nbins=4)


def _draw_series(grid: np.ndarray, rows: list[Row]) -> None:
    """For each channel: the input if it is not the past, truth and predictions, and the errors."""
    for places, row in zip(grid, rows, strict=True):
        values, errors = places[-2:]
        steps = np.arange(len(row.truth))
        if row.input is not None and not row.forecast:
            _draw_input(places[0], row)
        elif row.input is not None:
            past, steps = row.input[-max(2 * len(steps), _LEAST_HISTORY) :], steps + 1
            _line(values, np.arange(1 - len(past), 1), past, color="0.6", label="input")
        _line(values, steps, row.truth, color="black", label="truth")
        errors.axhline(0, color="black", linewidth=0.6)
        for index, name in enumerate(row.predictions):
            _line(values, steps, row.predictions[name], color=f"C{index}", label=name)
            _line(errors, steps, row.errors[name], color=f"C{index}")
    for axes in grid[-1, -2:]:
        axes.set_xlabel("lead time" if rows[0].forecast else "index", fontsize=_SMALL)
    lines = grid[0, -2].lines
    legend = grid[0, -1].legend(
        lines,
        [line.get_label() for line in lines],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize=_SMALL,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _line(axes: Axes, steps: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Points are marked if there are few, or if some have no neighbour to be joined to."""
    marks = line_style(len(values)) if np.isfinite(values).all() else ".-"
    axes.plot(steps, values, marks, linewidth=0.9, markersize=4, **style)
    axes.tick_params(labelsize=_SMALL)
    whole_ticks(axes.xaxis)
