"""The basin, its grid and the time steps that are stable on it. SI units throughout."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from linbench.errors import LinbenchError

LENGTH = 1e6
DEPTH = 100.0
GRAVITY = 9.81
CORIOLIS = 1e-4
CORIOLIS_SLOPE = 2e-11
COURANT = 0.1
MIN_GRID_SIZE = 4
CHANNELS = ("eta", "u", "v")
UNITS = ("m", "m s-1", "m s-1")


class Coefficients(NamedTuple):
    """What one step multiplies by."""

    alpha: np.ndarray  # f·dt at each y
    pressure: float  # g·dt/dx
    transport: float  # dt/dx


def axis(grid_size: int) -> np.ndarray:
    """The cell centres along x, and along y."""
    return np.linspace(-LENGTH / 2, LENGTH / 2, grid_size)


def spacing(grid_size: int) -> float:
    """The distance between cell centres."""
    return LENGTH / (grid_size - 1)


def time_step(grid_size: int, dt: float | None, *, height: float, current: float) -> float:
    """`dt` or its default, refused past the CFL limit of water this high and this fast.

    A forward-backward step on a staggered grid is stable while speed·dt/dx ≤ 1/√2.
    """
    dx = spacing(grid_size)
    if dt is None:
        dt = COURANT * dx / math.sqrt(GRAVITY * DEPTH)
    if not isinstance(dt, numbers.Real) or not float(dt) > 0:
        raise LinbenchError(f"dt is {dt!r}; pass a positive number of seconds.")
    speed = math.sqrt(GRAVITY * (DEPTH + height)) + current
    limit = dx / (speed * math.sqrt(2))
    if float(dt) > limit:
        raise LinbenchError(
            f"dt = {dt:.4g} s is past the CFL limit of {limit:.4g} s for waves of {speed:.3g} m/s "
            f"on a {grid_size}×{grid_size} grid. Pass a smaller dt and more steps."
        )
    return float(dt)


def coefficients(grid_size: int, dt: float) -> Coefficients:
    """The constants of a step of `dt` seconds."""
    transport = dt / spacing(grid_size)
    alpha = (CORIOLIS + CORIOLIS_SLOPE * axis(grid_size)) * dt
    return Coefficients(alpha, GRAVITY * transport, transport)
