"""Burgers' and the Kuramoto-Sivashinsky equation on a ring, as APEBench sets them up.

There are 160 points, dx = dt = 1, and both equations have the form u_t = L·u + N(u):

    burgers:               u_t = 0.75·u_xx − 0.75·(u²)_x
    kuramoto-sivashinsky:  u_t = −0.6·u_xx − 1.875·u_xxxx − 3·(u_x² − mean of u_x²)

L is diagonal in Fourier space. A step is the exponential Runge-Kutta method of order 2 (Cox and
Matthews, 2002):

    a = e^L·u + φ₁(L)·N(u),    next u = a + φ₂(L)·(N(a) − N(u))

with φ₁(z) = (e^z − 1)/z and φ₂(z) = (e^z − 1 − z)/z². N sees and gives only the lowest two thirds
of the modes, so that squaring aliases none of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

POINTS = 160
_INITIAL_MODES = 5
_SERIES_BELOW = 1e-3  # |z| under which φ's formula loses more digits than its series

_MODES = np.arange(POINTS // 2 + 1)
_DERIVATIVE = 2j * np.pi * _MODES / POINTS
_KEPT = _MODES <= 2 / 3 * (POINTS // 2) - 1


class Equation(NamedTuple):
    linear: np.ndarray  # L, for each mode
    nonlinear: Callable[[np.ndarray], np.ndarray]  # N, from modes to modes
    warm_up: int  # steps that are thrown away, to reach the attractor


def _squared(modes: np.ndarray) -> np.ndarray:
    return _KEPT * np.fft.rfft(np.fft.irfft(_KEPT * modes, POINTS) ** 2)


EQUATIONS = {
    "burgers": Equation(
        0.75 * (_DERIVATIVE**2).real, lambda u: -0.75 * _DERIVATIVE * _squared(u), warm_up=0
    ),
    "kuramoto-sivashinsky": Equation(
        (-0.6 * _DERIVATIVE**2 - 1.875 * _DERIVATIVE**4).real,
        lambda u: -3 * (_MODES > 0) * _squared(_DERIVATIVE * u),
        warm_up=500,
    ),
}


def initial_states(count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, POINTS): white noise in modes 1 to 5, scaled to a largest magnitude of 1."""
    modes = np.fft.rfft(rng.normal(size=(count, POINTS)))
    states = np.fft.irfft(modes * ((_MODES > 0) & (_MODES <= _INITIAL_MODES)), POINTS)
    return states / np.abs(states).max(axis=1, keepdims=True)


def evolve(equation: Equation, states: np.ndarray, steps: int) -> np.ndarray:
    """(count, steps + 1, POINTS) in float64, beginning with `states`."""
    z = equation.linear
    small = np.abs(z) < _SERIES_BELOW
    safe = np.where(small, 1.0, z)
    phi_1 = np.where(small, 1 + z / 2 + z**2 / 6 + z**3 / 24, np.expm1(safe) / safe)
    phi_2 = np.where(small, 1 / 2 + z / 6 + z**2 / 24 + z**3 / 120, (phi_1 - 1) / safe)
    modes = [np.fft.rfft(states)]
    for _ in range(steps):
        forcing = equation.nonlinear(modes[-1])
        guess = np.exp(z) * modes[-1] + phi_1 * forcing
        modes.append(guess + phi_2 * (equation.nonlinear(guess) - forcing))
    return np.fft.irfft(np.stack(modes, axis=1), POINTS)
