"""The normalised errors that benchmarks of PDE surrogates publish."""

import math

import numpy as np
from torch import Tensor

_MOST_FIELDS = 15  # a longer axis is taken for a side of the grid
_VARIANCE_FLOOR = 1e-7  # The Well's


def normalised_errors(predictions: Tensor, truth: Tensor) -> dict[str, np.ndarray]:
    """Each is found for every sample and field, and then averaged over both.

        nrmse = √(mean squared error / mean square of the truth)               as in APEBench
        vrmse = √(mean squared error / (unbiased variance of the truth + 1e-7))  as in The Well

    The inner means are over space. A truth of zero has no nRMSE, and a single point no VRMSE.

    Args:
        predictions, truth: (samples, steps, *state).

    Returns:
        For each measure, its value at each step.
    """
    predictions, truth = _by_field(predictions), _by_field(truth)
    squared = (predictions - truth).square().mean(dim=-1)
    power, found = truth.square().mean(dim=-1), {}
    if (counted := power > 0).any():
        ratios = (squared / power).sqrt().where(counted, 0)
        found["nrmse"] = ratios.sum(dim=(0, 2)) / counted.sum(dim=(0, 2))
    if truth.shape[-1] > 1:
        found["vrmse"] = (squared / (truth.var(dim=-1) + _VARIANCE_FLOOR)).sqrt().mean(dim=(0, 2))
    return {name: values.numpy() for name, values in found.items()}


def field_axis(state: tuple[int, ...]) -> int | None:
    """A state's first or last axis holds its fields if it is short, and half the other or less."""
    if len(state) < 2:
        return None
    axis, other = (0, -1) if state[0] <= state[-1] else (-1, 0)
    return axis % len(state) if state[axis] <= min(_MOST_FIELDS, state[other] / 2) else None


def _by_field(states: Tensor) -> Tensor:
    """(samples, steps, fields, points), in float64."""
    state = tuple(states.shape[2:])
    if (axis := field_axis(state)) is None:
        return states.double().reshape(*states.shape[:2], 1, math.prod(state))
    return states.double().movedim(axis + 2, 2).flatten(3)
