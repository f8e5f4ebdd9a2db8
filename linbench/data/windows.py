"""Forecasting windows: the last steps of a series as input, and the next ones as target."""

from torch import Tensor

from linbench.errors import LinbenchError, whole_number


def windows(series: Tensor, lookback: int, horizon: int) -> tuple[Tensor, Tensor]:
    """Every window of a series whose first axis is time, as views that share its memory.

    Returns:
        Inputs of shape (n, lookback, ...) and targets of shape (n, horizon, ...), where
        n = len(series) - lookback - horizon + 1. Target i starts at step i + lookback.

    Example:
        >>> import torch
        >>> inputs, targets = windows(torch.arange(5), 2, 1)
        >>> inputs.tolist(), targets.tolist()
        ([[0, 1], [1, 2], [2, 3]], [[2], [3], [4]])
    """
    span = whole_number("lookback", lookback, 1) + whole_number("horizon", horizon, 1)
    if len(series) < span:
        raise LinbenchError(
            f"A lookback of {lookback} and a horizon of {horizon} need {span} steps, and the "
            f"series has {len(series)}. Shorten them, or pass a longer series."
        )
    whole = series.unfold(0, span, 1).movedim(-1, 1)
    return whole[:, :lookback], whole[:, lookback:]
