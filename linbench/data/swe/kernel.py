"""The CPU solver: `batched.step` as two vectorised loops, one simulation per thread.

A field is one flat array, cell (i, j) at i·n + j, small enough to stay in cache for the whole run.
The walls need no branch: the cell before (i, 0) is on the north wall, where v is zero, and a
margin of zeros stands for the west wall.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from linbench.data.swe.physics import DEPTH, Coefficients

_CACHE_LINE = 64


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to keep the machine code
        return numba.njit(**options)(function)


@_jit
def _accelerate(
    u: np.ndarray,
    v: np.ndarray,
    eta: np.ndarray,
    east: np.ndarray,
    north: np.ndarray,
    alpha: np.ndarray,
    gain: np.ndarray,
    pressure: float,
) -> None:
    half = np.float32(0.5)
    for k in range(len(u)):
        a, old_u, old_v, here = alpha[k], u[k], v[k], eta[k]
        u[k] = old_u + gain[k] * (a * (old_v - half * a * old_u) - pressure * (east[k] - here))
        v[k] = old_v - gain[k] * (a * (old_u + half * a * old_v) + pressure * (north[k] - here))


@_jit
def _flux(velocity: float, behind: float, ahead: float) -> float:
    return velocity * (np.float32(DEPTH) + (behind if velocity > 0 else ahead))


@_jit
def _transport(
    new: np.ndarray, eta: np.ndarray, u: np.ndarray, v: np.ndarray, m: int, n: int, rate: float
) -> None:
    # Shifted views keep every index non-negative, which lets the loop vectorise.
    here, east, west, north, south = eta[m:], eta[m + n :], eta[m - n :], eta[m + 1 :], eta[m - 1 :]
    u_east, u_west, v_north, v_south = u[m:], u[m - n :], v[m:], v[m - 1 :]
    for k in range(len(new)):
        h = here[k]
        along_x = _flux(u_east[k], h, east[k]) - _flux(u_west[k], west[k], h)
        along_y = _flux(v_north[k], h, north[k]) - _flux(v_south[k], south[k], h)
        new[k] = h - rate * (along_x + along_y)


@_jit
def _run(work: np.ndarray, m: int, n: int, steps: int, pressure: float, rate: float) -> None:
    eta, u, v, spare, alpha, gain = work[0], work[1], work[2], work[3], work[4], work[5]
    end = m + n * n
    for _ in range(steps):
        east, north = eta[m + n :], eta[m + 1 :]
        _accelerate(u[m:end], v[m:end], eta[m:], east, north, alpha[m:], gain[m:], pressure)
        for k in range(n):
            u[end - n + k] = 0
            v[m + k * n + n - 1] = 0
        _transport(spare[m:end], eta, u, v, m, n, rate)
        eta, spare = spare, eta
    if steps % 2:
        for k in range(m, end):
            spare[k] = eta[k]


def _workspace(n: int, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """Six zeroed fields that each start on a cache line, and the margin on either side of them."""
    line = _CACHE_LINE // dtype.itemsize
    margin = -(-n // line) * line
    width = -(-n * n // line) * line + 2 * margin
    memory = np.zeros(6 * width + line, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // dtype.itemsize
    return memory[start : start + 6 * width].reshape(6, width), margin


def advance(states: np.ndarray, steps: int, constants: Coefficients) -> np.ndarray:
    """`states` (B, 3, N, N) after `steps` steps, on as many threads as torch uses."""
    n, real = states.shape[-1], states.dtype.type
    alpha = np.tile(constants.alpha, n)
    rotation = np.stack([alpha, 1 / (1 + alpha**2 / 4)]).astype(real)
    final = np.empty(states.shape, real)

    def run_one(index: int) -> None:
        work, margin = _workspace(n, states.dtype)
        fields = work[:, margin : margin + n * n]
        fields[:3], fields[4:] = states[index].reshape(3, -1), rotation
        _run(work, margin, n, steps, real(constants.pressure), real(constants.transport))
        final[index] = fields[:3].reshape(3, n, n)

    # Numba's own thread pools do not survive the fork of a DataLoader worker.
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(run_one, range(len(states))))
    return final
