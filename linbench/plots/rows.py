"""Which parts of a sample the gallery draws: a row for each of a few channels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from linbench.plots.channels import Channels, channels_of, is_rgb

MOST_CHANNELS = 3  # of a sample; more would make the figure too tall to read


class Sample(NamedTuple):
    """What `gallery_of` draws under one heading. The arrays have no batch axis.

    Attributes:
        counted: In the target's shape, False for the elements to leave out. None leaves out none.
    """

    heading: str
    input: Any
    target: Any
    predictions: Mapping[str, Any]
    counted: Any = None


class Row(NamedTuple):
    """One channel of a sample. Each array is a series, a field, or (height, width, 3)."""

    name: str
    input: np.ndarray | None  # None where it equals the truth
    input_name: str
    truth: np.ndarray
    predictions: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]  # prediction − truth; for colours, the mean of its size
    forecast: bool  # the truth goes on where the input ends


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double()
    return np.asarray(values, float)


def rows_of(sample: Sample, time_axis: int | None) -> list[Row]:
    """The channels to draw. NaN stands for what is left out."""
    given, target = as_array(sample.input), as_array(sample.target)
    counted = (
        np.ones(target.shape, bool) if sample.counted is None else as_array(sample.counted) > 0
    )
    same_axes = given.ndim == target.ndim
    inputs = channels_of(given, time_axis if same_axes else None)
    truth = channels_of(target, time_axis)
    kept = channels_of(counted, time_axis).values
    guesses = {
        name: channels_of(as_array(values).reshape(target.shape), time_axis).values
        for name, values in sample.predictions.items()
    }
    errors = {name: np.where(kept, it - truth.values, np.nan) for name, it in guesses.items()}
    autoencodes = np.array_equal(given, target)
    if is_rgb(truth):
        return [_colour_row(None if autoencodes else inputs, truth, guesses, errors)]

    paired = len(inputs.values) == len(truth.values)
    forecast = time_axis is not None and same_axes and paired and inputs.are_series
    return [
        Row(
            name=truth.names[channel],
            input=None if autoencodes else inputs.values[channel if paired else 0],
            input_name="" if paired else inputs.names[0],
            truth=np.where(kept[channel], truth.values[channel], np.nan),
            predictions={name: values[channel] for name, values in guesses.items()},
            errors={name: values[channel] for name, values in errors.items()},
            forecast=forecast and not autoencodes,
        )
        for channel in _channels_to_draw(len(truth.values), list(errors.values()))
    ]


def _channels_to_draw(channels: int, errors: list[np.ndarray]) -> list[int]:
    """Those with the largest squared errors, since they decide the MSE."""
    totals = np.zeros(channels)
    for error in errors:
        totals += np.nansum(np.square(error).reshape(channels, -1), axis=1)
    return sorted(np.argsort(-totals, kind="stable")[:MOST_CHANNELS].tolist())


def _colour_row(
    inputs: Channels | None,
    truth: Channels,
    guesses: dict[str, np.ndarray],
    errors: dict[str, np.ndarray],
) -> Row:
    def coloured(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, 0, -1).clip(0, 1)

    given, given_name = None, ""
    if inputs is not None and not inputs.are_series and len(inputs.values) == 3:
        given = coloured(inputs.values)
    elif inputs is not None:
        given, given_name = inputs.values[0], inputs.names[0]
    return Row(
        name="",
        input=given,
        input_name=given_name,
        truth=coloured(truth.values),
        predictions={name: coloured(values) for name, values in guesses.items()},
        errors={name: np.abs(values).mean(axis=0) for name, values in errors.items()},
        forecast=False,
    )
