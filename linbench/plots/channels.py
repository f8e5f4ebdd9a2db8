"""A sample of any shape, as the series or the pictures that can be drawn."""

from typing import NamedTuple

import numpy as np

_SERIES_ASPECT = 4  # a matrix that is more times longer than wide than this holds series
_MOST_SERIES = 32  # but with more rows than this it is a picture, such as a spectrogram


class Channels(NamedTuple):
    values: np.ndarray  # (channels, steps) for series and vectors, or (channels, height, width)
    names: list[str]  # the name of an only channel is empty

    @property
    def are_series(self) -> bool:
        return self.values.ndim == 2


def channels_of(sample: np.ndarray, time_axis: int | None = None) -> Channels:
    """Guesses from the shape which axis holds the channels. `time_axis` settles it for a matrix."""
    long_axes = [axis for axis, size in enumerate(sample.shape) if size > 1]
    values = sample.squeeze()
    if values.ndim < 2:
        return Channels(values.reshape(1, -1), [""])
    if values.ndim == 2:
        short, long = sorted(values.shape)
        if time_axis in long_axes:
            values = values.T if time_axis == long_axes[0] else values
        elif long > _SERIES_ASPECT * short and short <= _MOST_SERIES:
            values = values.T if len(values) == long else values
        else:
            return Channels(values[None], [""])
    elif values.ndim == 3 and 2 * values.shape[-1] <= min(values.shape[:2]):
        values = np.moveaxis(values, -1, 0)
    if values.ndim > 3:
        names = [f"slice {list(index)}" for index in np.ndindex(values.shape[:-2])]
        return Channels(values.reshape(-1, *values.shape[-2:]), names)
    word = "frame" if values.ndim == 3 and time_axis is not None else "channel"
    return Channels(values, [f"{word} {index}" for index in range(len(values))])


def is_rgb(channels: Channels) -> bool:
    """Three pictures with values from 0 to 1. A constant one suggests a physical field."""
    values = channels.values
    if values.ndim != 3 or len(values) != 3:
        return False
    return bool(values.min() >= 0 and values.max() <= 1 and np.ptp(values, axis=(1, 2)).all())
