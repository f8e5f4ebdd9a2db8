"""Forecasting windows: the last steps of a series as input, and the next ones as target."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from torch import Tensor

from linbench.errors import LinbenchError, whole_number
from linbench.files.labelled import Labelled
from linbench.files.messages import listed

SplitBy = Literal["time", "trajectory"]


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


def held_out_count(count: int, fraction: float) -> int:
    """How many of `count` items a fraction holds out: at least that share of them."""
    return math.ceil(round(count * fraction, 6))  # rounded, since 100 * 0.07 is a little over 7


def owners(runs: np.ndarray, fractions: Sequence[float], by: SplitBy) -> np.ndarray:
    """Each step's split: 0 for training, then 1, 2, ... for the parts that `fractions` hold out."""
    if by not in ("time", "trajectory"):
        raise LinbenchError(f"split_by is {by!r}; pass 'time' or 'trajectory'.")

    def shared_out(count: int) -> np.ndarray:
        held = [held_out_count(count, fraction) for fraction in fractions]
        sizes = [max(count - sum(held), 0), *held]
        return np.repeat(np.arange(len(sizes)), sizes)[-count:]

    lengths = np.diff([0, *np.flatnonzero(np.diff(runs)) + 1, len(runs)])
    if by == "time":
        return np.concatenate([shared_out(length) for length in lengths])
    return np.repeat(shared_out(len(lengths)), lengths)


def split_windows(
    series: Labelled, lookback: int, horizon: int, fractions: Mapping[str, float], by: SplitBy
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Share out the windows of trajectories that follow one another in one series.

    Each step belongs to one split, and a window belongs to the split that holds all of its target.
    Its input may reach back into an earlier split, but never into another trajectory.

    Args:
        fractions: The share of each split that follows "train", in order.
        by: Whether the shares are of each trajectory's steps, or of the trajectories.

    Returns:
        The first step of each window in each split, and which steps are for training.
    """
    span = whole_number("lookback", lookback, 1) + whole_number("horizon", horizon, 1)
    runs = series.run_numbers
    owner = owners(runs, list(fractions.values()), by)
    first = np.arange(len(runs) - span + 1)
    last = first + span - 1
    first = first[(runs[first] == runs[last]) & (owner[first + lookback] == owner[last])]

    starts = {}
    for number, name in enumerate(["train", *fractions]):
        starts[name] = first[owner[first + lookback] == number]
        if not len(starts[name]):
            steps = np.bincount(runs[owner == number], minlength=1).max()
            remedy = "Shorten them, change the share that is held out"
            if by == "time" and np.ptp(runs) > 0:
                remedy += ", or split by trajectory"
            raise LinbenchError(
                f"No window fits the {name} part, which has {steps:,} steps in a row: the lookback "
                f"is {lookback} and the horizon {horizon}. {remedy}."
            )
    _warn_of_short_trajectories(series, starts, span, by)
    return starts, owner == 0


def _warn_of_short_trajectories(
    series: Labelled, starts: Mapping[str, np.ndarray], span: int, by: SplitBy
) -> None:
    """Warn of trajectories that give no window at all, or none to one split."""
    runs = series.run_numbers
    everyone = np.unique(runs)

    def warn(short: np.ndarray, problem: str) -> None:
        if len(short):
            names = (series.run_names[run] if series.run_names else run for run in short)
            warnings.warn(
                f"{series.source}: {len(short):,} of {len(everyone):,} trajectories {problem}: "
                f"{listed(names)}. A window takes {span} steps; shorten it to include them.",
                stacklevel=4,
            )

    used = np.unique(runs[np.concatenate(list(starts.values()))])
    warn(np.setdiff1d(everyone, used), "are too short to give a window, and are left out")
    if by == "time":
        for name, first_steps in starts.items():
            warn(np.setdiff1d(used, runs[first_steps]), f"give no window to the {name} part")


def windows_at(views: Tensor, starts: np.ndarray) -> Tensor:
    """Some of the windows of `windows`. They stay a view if each follows the last."""
    if (np.diff(starts) == 1).all():
        return views[starts[0] : starts[-1] + 1]
    return views[starts]
