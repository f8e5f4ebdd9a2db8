"""The CPU solver: `batched.step` as one vectorised, in-place sweep, one simulation per thread.

Two passes would be limited by cache traffic, and one is enough: a cell needs the old surface
only to its east and north, which the sweep has not reached. Its inflows are outflows that were
just computed: from the west in a buffer of one row, from the south in a register.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from linbench.data.swe.physics import DEPTH, Coefficients

_CACHE_LINE = 64


def _jit(function: Callable[..., None]) -> Callable[..., None]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to keep the machine code
        return numba.njit(**options)(function)


@functools.cache
def _sweeper(n: int, width: int) -> Callable[..., None]:
    """The kernel for one grid. Constant offsets let the compiler prove that it may vectorise.

    Both arrays are flat, with rows padded to `width`. `fields` holds η, u and v, each with a spare
    row beyond the east wall. `along_y` holds three rows of coefficients, one that is 0 from the
    north wall on, and the inflow from the west. Walls are factors, since a branch on j would
    leave the end of each row to scalar code.
    """
    u_at, v_at = (n + 1) * width, 2 * (n + 1) * width
    drag_at, push_at, open_at, inflow_at = width, 2 * width, 3 * width, 4 * width

    def sweep(fields: np.ndarray, along_y: np.ndarray, steps: int, depth: Any, rate: Any) -> None:
        for _ in range(steps):
            for i in range(n):
                from_south, open_east = fields.dtype.type(0), fields.dtype.type(i < n - 1)
                for j in range(width):
                    k = i * width + j
                    here, east, north = fields[k], fields[k + width], fields[k + 1]
                    u, v = fields[u_at + k], fields[v_at + k]
                    turn, drag, push = along_y[j], along_y[drag_at + j], along_y[push_at + j]
                    new_u = (u + turn * v - drag * u - push * (east - here)) * open_east
                    new_v = (v - turn * u - drag * v - push * (north - here)) * along_y[open_at + j]
                    to_east = new_u * (depth + (here if new_u > 0 else east))
                    to_north = new_v * (depth + (here if new_v > 0 else north))
                    outflow = (to_east - along_y[inflow_at + j]) + (to_north - from_south)
                    fields[k] = here - rate * outflow
                    fields[u_at + k], fields[v_at + k] = new_u, new_v
                    along_y[inflow_at + j], from_south = to_east, to_north

    return _jit(sweep)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape)
    memory = np.zeros(size + _CACHE_LINE, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // dtype.itemsize
    return memory[start : start + size].reshape(shape)


def advance(states: np.ndarray, steps: int, constants: Coefficients) -> np.ndarray:
    """`states` (B, 3, N, N) after `steps` steps, on as many threads as torch uses."""
    n, real = states.shape[-1], states.dtype.type
    width = n + -n % (_CACHE_LINE // states.itemsize)
    alpha = constants.alpha
    gain = 1 / (1 + alpha**2 / 4)
    factors = [gain * alpha, gain * alpha**2 / 2, gain * constants.pressure, np.arange(n) < n - 1]
    sweep, final = _sweeper(n, width), np.empty(states.shape, real)

    def run_one(index: int) -> None:
        fields = _aligned_zeros((3, n + 1, width), states.dtype)
        along_y = _aligned_zeros((5, width), states.dtype)
        fields[:, :n, :n], along_y[:4, :n] = states[index], factors
        sweep(fields.ravel(), along_y.ravel(), steps, real(DEPTH), real(constants.transport))
        final[index] = fields[:, :n, :n]

    # Numba's own thread pools do not survive the fork of a DataLoader worker.
    # The faint front of a wave is subnormal, and slow; the flush holds for these threads alone.
    flush = functools.partial(torch.set_flush_denormal, True)
    with ThreadPoolExecutor(torch.get_num_threads(), initializer=flush) as pool:
        list(pool.map(run_one, range(len(states))))
    return final
