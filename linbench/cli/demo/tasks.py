"""The demo's two tasks. They differ only in how a picture depends on its hidden numbers."""

from collections.abc import Callable

import numpy as np

from linbench.data import ArrayDataModule
from linbench.leaderboard.tasks import Task, register_task

_RANK = 4
_SAMPLES, _SIDE, _NOISE = 4000, 16, 0.15
_ACROSS = np.linspace(0, 1, _SIDE)


def _spots(rng: np.random.Generator) -> np.ndarray:
    """(samples, side, side): one Gaussian spot in each, at a random place."""
    centres = rng.uniform(0.15, 0.85, (_SAMPLES, 2, 1))
    profiles = np.exp(-((_ACROSS - centres) ** 2) / 0.03)
    return profiles[:, 0, :, None] * profiles[:, 1, None, :]


def _waves(rng: np.random.Generator) -> np.ndarray:
    """(samples, side, side): four fixed patterns, mixed by normal weights.

    The noise is normal too, so the best of all estimators is a linear one.
    """
    modes = np.sin(np.pi * np.array([[2], [3]]) * _ACROSS)
    weights = rng.normal(0, 0.2, (_SAMPLES, len(modes), len(modes)))
    return modes.T @ weights @ modes


def _denoising(name: str, draw: Callable[[np.random.Generator], np.ndarray], words: str) -> Task:
    rng = np.random.default_rng(0)
    clean = draw(rng)[:, None]
    data = ArrayDataModule(clean + rng.normal(0, _NOISE, clean.shape), clean)
    return register_task(f"demo/{name}", data, rank=_RANK, epochs=40, description=words)


spot = _denoising("spot", _spots, "Denoise a spot that may be anywhere")
waves = _denoising("waves", _waves, "Denoise a mix of four fixed waves")
