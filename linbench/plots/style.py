"""What the figures share, so that a colour means the same in each."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.colors import Colormap
from matplotlib.ticker import MaxNLocator

WIN, LOSS = "#1a9c6b", "#d1402b"
BASELINE, MODEL = "C0", "C1"
MISSING = "0.8"  # the grey of what is masked out, not finite, or not supported by data

_MOST_MARKED = 40  # points of a line; more markers would run together


def line_style(points: int) -> str:
    return ".-" if points <= _MOST_MARKED else "-"


def colour_map(name: str) -> Colormap:
    return colormaps[name].with_extremes(bad=MISSING)


def whole_ticks(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )


def finite_range(*arrays: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest finite value, moved apart if they are the same."""
    values = np.concatenate([each[np.isfinite(each)] for each in arrays])
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if low == high:
        high = low + (abs(low) or 1)
    return low, high
