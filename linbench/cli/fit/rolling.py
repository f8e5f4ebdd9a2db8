"""`linbench fit --rollout`: feed a fitted forecast its own predictions."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import LinearBaseline
from linbench.cli.fit.summary import MAP
from linbench.comparison.rollout.unrolling import DIVERGED, scale_of, unroll
from linbench.data.windows import SplitBy, owners
from linbench.errors import LinbenchError
from linbench.files import gaps
from linbench.files.labelled import Labelled

_MOST_NUMBERS = 2**23  # in the rollouts. Beyond that, only evenly spaced starts are taken
_SHOWN_LEADS = 8


class RolloutWindows(NamedTuple):
    """Held-out histories, the steps that follow each, and which of those values were measured."""

    history: Tensor
    future: Tensor
    measured: Tensor
    mean: Tensor  # of the training steps


def held_out_rollouts(
    series: Labelled, lookback: int, steps: int, fraction: float, by: SplitBy
) -> RolloutWindows:
    """The windows that lie within one trajectory, and whose future is held out."""
    runs, span = series.run_numbers, lookback + steps
    training = owners(runs, [fraction], by) == 0
    first = np.arange(len(runs) - span + 1)
    first = first[(runs[first] == runs[first + span - 1]) & ~training[first + lookback]]
    if not len(first):
        raise LinbenchError(
            f"No rollout of {steps:,} steps fits the held-out part of {series.source}. "
            "Shorten it, or raise --holdout."
        )
    first = first[:: math.ceil(len(first) * span * series.values[0].size / _MOST_NUMBERS)]
    values, measured = gaps.filled(series.values, training, runs)
    rows = first[:, None] + np.arange(span)
    windows = torch.from_numpy(values[rows].astype(float))
    counted = np.ones(windows.shape, bool) if measured is None else measured[rows]
    return RolloutWindows(
        windows[:, :lookback],
        windows[:, lookback:],
        torch.from_numpy(counted[:, lookback:]),
        torch.tensor(np.asarray(gaps.training_mean(series.values, training), float)),
    )


@dataclasses.dataclass(frozen=True)
class RolloutErrors:
    """The MSE at each lead time, of the map and of two plain guesses."""

    starts: int
    errors: dict[str, np.ndarray]
    diverged_at: int | None

    @classmethod
    def of(cls, baseline: LinearBaseline, windows: RolloutWindows) -> Self:
        """Unroll the map from each history. Only the first step of each forecast is fed back."""
        history, future, measured, mean = windows

        def step(past: Tensor) -> Tensor:
            return baseline(past).reshape(len(past), -1, *past.shape[2:])[:, 0]

        def mse_by_lead(guess: Tensor) -> np.ndarray:
            squares = (guess - future).square().where(measured, 0)
            others = [axis for axis in range(future.ndim) if axis != 1]
            return (squares.sum(dim=others) / measured.sum(dim=others)).numpy()

        rolled = unroll(step, history, future.shape[1], scale_of(history, future))
        guesses = {MAP: rolled, "persistence": history[:, -1:], "training mean": mean}
        errors = {name: mse_by_lead(guess) for name, guess in guesses.items()}
        wild = errors[MAP] > DIVERGED**2 * float(future.square().mean())
        return cls(len(history), errors, int(wild.argmax()) + 1 if wild.any() else None)

    def lines(self) -> list[str]:
        steps = len(self.errors[MAP])
        lines = [
            "",
            f"The MSE of the map fed its own forecasts, from {self.starts:,} held-out starts:",
            "Lead" + "".join(f"{name:>15}" for name in self.errors),
        ]
        for lead in np.unique(np.geomspace(1, steps, _SHOWN_LEADS).round().astype(int)):
            row = "".join(f"{errors[lead - 1]:15.6e}" for errors in self.errors.values())
            lines.append(f"{lead:4}{row}")
        if self.diverged_at is not None:
            lines.append(f"The map is unstable: it diverges at step {self.diverged_at}.")
        return lines

    def value(self) -> dict[str, Any]:
        """What --json adds. An error that is not finite is null."""
        value: dict[str, Any] = {"starts": self.starts, "diverged_at": self.diverged_at}
        for name, errors in self.errors.items():
            key = "mse_by_lead" if name == MAP else f"{name.split()[-1]}_mse_by_lead"
            value[key] = [mse if math.isfinite(mse) else None for mse in errors.tolist()]
        return {"rollout": value}
