"""The standing waves of a line of cells: the eigenvectors of its second difference.

They depend on the condition at the line's ends. On a box, their products along the axes are the
modes of Poisson's equation, and of the heat and wave equations. On the points j = 0 … n − 1,
wave k is proportional to

    FREE            cos(πk (j + ½) / n)           DCT-II
    FREE_ON_GRID    cos(πk j / (n − 1))           DCT-I
    FIXED           sin(πk (j + ½) / n)           DST-II
    FIXED_ON_GRID   sin(πk j / (n − 1))           DST-I of the inner points
    FIXED_OFF_GRID  sin(πk (j + 1) / (n + 1))     DST-I
    PERIODIC        cos(2πkj / n) + sin(2πkj / n) Hartley
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import dct, dst
from torch import Tensor

from linbench.baseline.core.transforms import along_axis, cosine, hartley

# Files hold these names. A free end has no slope (Neumann), and a fixed one is zero (Dirichlet).
# The wall is at the outer face of the last cell, on the last point, or one step past that.
FREE, FREE_ON_GRID = "free", "free on the grid"
FIXED, FIXED_ON_GRID, FIXED_OFF_GRID = "fixed", "fixed on the grid", "fixed off the grid"
PERIODIC = "periodic"
_FIXED_ENDS = FIXED, FIXED_ON_GRID, FIXED_OFF_GRID


def any_fixed(ends: tuple[str, ...]) -> bool:
    return any(end in _FIXED_ENDS for end in ends)


def other_ends(ends: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """For ends of which one is fixed: the fixed walls at another place, or one axis changed."""
    for moved in _FIXED_ENDS:
        yield tuple(moved if end in _FIXED_ENDS else end for end in ends)
    fixed = next(end for end in ends if end in _FIXED_ENDS)
    for axis in range(len(ends)):
        for end in (fixed, FREE, FREE_ON_GRID, PERIODIC):
            yield (*ends[:axis], end, *ends[axis + 1 :])


def in_words(ends: tuple[str, ...]) -> str:
    """Such as "fixed and free ends". It leaves out where the walls are."""
    return " and ".join(dict.fromkeys(end.split()[0] for end in ends)) + " ends"


def to_waves(folded: Tensor, ends: tuple[str, ...], *, inverse: bool = False) -> Tensor:
    """Transform (samples, *grid, channels), with one of the `ends` for each axis.

    It is orthonormal, except that a point on a free wall counts as half a cell.
    """
    for axis, end in enumerate(ends, 1):
        if end == FREE:
            folded = cosine(folded, (axis,), inverse=inverse)
        elif folded.numel():
            waves = _waves(folded.shape[axis], end)
            if end == FREE_ON_GRID:
                scale = np.sqrt(np.pad(np.ones(len(waves) - 2), 1, constant_values=0.5))
                waves = waves / scale if inverse else waves * scale
            matrix = torch.from_numpy(waves).to(folded)
            folded = along_axis(folded, matrix if inverse else matrix.T, axis)
    return folded


@lru_cache(maxsize=4)
def _waves(size: int, end: str) -> np.ndarray:
    """(waves, cells): orthonormal, and the longest first."""
    if end == PERIODIC:
        modes = hartley(torch.eye(size, dtype=torch.float64, device="cpu"), (1,)).numpy()
        return modes[np.argsort(np.abs(np.fft.fftfreq(size)), kind="stable")]
    if end == FREE_ON_GRID:
        return dct(np.eye(size), 1, norm="ortho", axis=0)
    if end == FIXED_ON_GRID:  # the two end points are no part of any wave, and come last
        inner = np.pad(_waves(size - 2, FIXED_OFF_GRID), ((0, 0), (1, 1)))
        return np.vstack([inner, np.eye(size)[[0, -1]]])
    return dst(np.eye(size), {FIXED: 2, FIXED_OFF_GRID: 1}[end], norm="ortho", axis=0)
