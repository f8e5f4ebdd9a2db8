"""Feed a one-step map its own predictions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Step = Callable[[Tensor], Tensor]  # from (samples, lookback, *state) to the next states

DIVERGED = 100  # times the data's root mean square: an error that no stable model makes
# A state this many times larger than any of the data is lost. Stepping on from it would only
# overflow, and some models refuse infinite inputs.
_LOST = 1e6


def unroll(step: Step, history: Tensor, steps: int, scale: float) -> Tensor:
    """The next `steps` states, (samples, steps, *state). A lost one is infinite from then on.

    Args:
        history: (samples, lookback, *state), oldest first.
        scale: The largest magnitude in the data.
    """
    start, states = history, []
    lost = torch.zeros(len(history), dtype=torch.bool, device=history.device)
    for _ in range(steps):
        state = step(history.clone()).reshape(history[:, 0].shape).to(history)
        lost |= ~(state.reshape(len(state), -1).abs() <= _LOST * scale).all(dim=1)
        history = torch.cat([history[:, 1:], state[:, None]], dim=1)
        history[lost] = start[lost]
        states.append(state.masked_fill(lost.view(-1, *[1] * (state.ndim - 1)), math.inf))
    return torch.stack(states, dim=1)


def scale_of(*data: Tensor) -> float:
    """The largest magnitude in the data, or 1 if all of it is zero."""
    return max(float(values.abs().max()) for values in data) or 1.0


def as_inputs(history: Tensor) -> Tensor:
    """What a one-step model takes: a look-back of 1 has no axis of its own."""
    return history[:, 0] if history.shape[1] == 1 else history
