"""A figure as pixels, or as a file."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from linbench.errors import LinbenchError
from linbench.storage import PathLike, atomic_path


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
