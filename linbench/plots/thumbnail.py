"""The small picture that a board stores with each result."""

import base64
import io
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from linbench.plots.channels import channels_of, is_rgb
from linbench.plots.style import colour_map, finite_range

_SMALLEST, _LARGEST = 16, 64  # pixels along the side of a panel


def thumbnails(inputs: Any, targets: Any, predictions: list[Any]) -> str:
    """One PNG without labels, in base64.

    A row for each sample: truth, input, each prediction, then each absolute error. In a row, truth
    and predictions share one scale and the errors another. Only the first channel is shown, unless
    the targets are colour pictures.
    """
    inputs, targets = np.asarray(inputs, float), np.asarray(targets, float)
    guesses = [np.asarray(each, float).reshape(targets.shape) for each in predictions]
    rgb = all(is_rgb(channels_of(target)) for target in targets)
    colours = "gray" if targets.min() >= 0 else "viridis"
    rows = [
        _row([_first_channel(each, rgb) for each in sample], colours)
        for sample in zip(targets, inputs, *guesses, strict=True)
    ]
    pitch = rows[0][0].width + 1  # a white line runs between the panels
    sheet = Image.new("RGB", (pitch * len(rows[0]) - 1, pitch * len(rows) - 1), "white")
    for down, row in enumerate(rows):
        for across, panel in enumerate(row):
            sheet.paste(panel, (across * pitch, down * pitch))
    file = io.BytesIO()
    sheet.quantize(255).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def _first_channel(sample: np.ndarray, rgb: bool) -> np.ndarray:
    """A series, a field, or (height, width, 3)."""
    values = channels_of(sample).values
    if rgb and values.ndim == 3 and len(values) == 3:
        return np.moveaxis(values, 0, -1)
    return values[0]


def _row(sample: list[np.ndarray], colours: str) -> list[Image.Image]:
    truth, given, *guesses = sample
    side = _LARGEST if truth.ndim == 1 else min(max(*truth.shape[:2], _SMALLEST), _LARGEST)
    errors = [np.abs(guess - truth) for guess in guesses]
    if truth.ndim == 3:
        errors = [error.mean(axis=2) for error in errors]
    error_range = finite_range(np.zeros(1), *errors)
    return [
        _panel(truth, colours, finite_range(truth), side),
        _panel(given, colours, finite_range(given), side),
        *(_panel(guess, colours, finite_range(truth), side) for guess in guesses),
        *(_panel(error, "magma", error_range, side) for error in errors),
    ]


def _panel(values: np.ndarray, colours: str, limits: tuple[float, float], side: int) -> Image.Image:
    low, high = limits
    scaled = ((values - low) / (high - low)).clip(0, 1)
    if values.ndim == 1:
        picture = Image.new("RGB", (side, side), "#f3f5f7")
        points = np.column_stack([np.linspace(0, 1, len(scaled)), 1 - scaled]) * (side - 5) + 2
        ImageDraw.Draw(picture).line(points.ravel().tolist(), "#2f7ed8")
        return picture
    rgb = values.clip(0, 1) if values.ndim == 3 else colour_map(colours)(scaled)[..., :3]
    picture = Image.fromarray((255 * rgb).astype(np.uint8))
    return picture.resize((side, side), Image.Resampling.BOX)
