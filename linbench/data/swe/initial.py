"""The six families of initial state. Each draws (η, u, v) on the grid from one generator."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from linbench.data.noise import sample_rng
from linbench.data.swe.physics import LENGTH, axis

KM = 1e3
MAX_HEIGHT = 1.5  # two bumps, one on top of the other
# A bump's far tail is cut off here. It would be subnormal, which many processors handle slowly.
_SMALLEST_VALUE = 1e-20


def _within(rng: Generator, fraction: float) -> float:
    """A random position, at most this fraction of the basin's length from its centre."""
    return rng.uniform(-fraction, fraction) * LENGTH


def _at_rest(eta: np.ndarray) -> np.ndarray:
    state = np.zeros((3, len(eta), len(eta)))
    state[0] = eta
    return state


def _bell(distance: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((distance / width) ** 2) / 2)


def _bump(rng: Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _at_rest(
        _bell(x - _within(rng, 1 / 2), 50 * KM) * _bell(y - _within(rng, 1 / 2), 50 * KM)
    )


def _two_bumps(rng: Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    large = _bell(x - _within(rng, 1 / 3), 70 * KM) * _bell(y - _within(rng, 1 / 4), 50 * KM)
    small = _bell(x - _within(rng, 1 / 5), 30 * KM) * _bell(y - _within(rng, 1 / 6), 40 * KM)
    return _at_rest(large + 0.5 * small)


def _sinusoid(rng: Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    height, wavelength = 0.5 * rng.uniform(0.8, 1.2), LENGTH * rng.uniform(0.9, 1.1)
    return _at_rest(height * np.sin(2 * np.pi * x / wavelength + rng.uniform(0, 2 * np.pi)))


def _flat(rng: Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    state = rng.uniform(-5e-4, 5e-4, (3, x.size, y.size))
    state[1, -1, :] = state[2, :, -1] = 0
    return state


def _ring(rng: Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    height, radius = rng.uniform(0.4, 0.6), rng.uniform(0.15, 0.3) * LENGTH
    distance = np.hypot(x - _within(rng, 0.1), y - _within(rng, 0.1))
    return _at_rest(height * _bell(distance - radius, 50 * KM))


def _step(rng: Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    height, edge = rng.uniform(0.4, 0.6), _within(rng, 0.25)
    return _at_rest(height * (1 + np.tanh((x - edge) / (50 * KM))) / 2)


_Family = Callable[[Generator, np.ndarray, np.ndarray], np.ndarray]
_SEEN: dict[str, _Family] = {
    "bump": _bump,
    "two_bumps": _two_bumps,
    "sinusoid": _sinusoid,
    "flat": _flat,
}
_UNSEEN: dict[str, _Family] = {"ring": _ring, "step": _step}


def families(split: str, indices: range) -> list[str]:
    """The family of each sample: a split takes its families in turn."""
    names = list(_UNSEEN if split == "unseen" else _SEEN)
    return [names[index % len(names)] for index in indices]


def initial_states(split: str, indices: range, grid_size: int, seed: int) -> np.ndarray:
    """Those samples of a split, shaped (len(indices), 3, N, N), in float32."""
    points, draw = axis(grid_size), _SEEN | _UNSEEN
    states = np.empty((len(indices), 3, grid_size, grid_size), np.float32)
    for state, index, family in zip(states, indices, families(split, indices), strict=True):
        rng = sample_rng(seed, f"initial/{split}", index)
        state[...] = draw[family](rng, points[:, None], points[None, :])
        state[np.abs(state) < _SMALLEST_VALUE] = 0
    return states
