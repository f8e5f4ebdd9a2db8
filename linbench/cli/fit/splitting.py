"""Training and held-out pairs, made from samples or from the windows of a series."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch

from linbench.data.windows import (
    SplitBy,
    held_out_count,
    owners,
    split_windows,
    windows,
    windows_at,
)
from linbench.errors import LinbenchError
from linbench.files import gaps
from linbench.files.labelled import Labelled
from linbench.memory import Budget


class Part(NamedTuple):
    """Pairs with nothing missing. `mask` is true for the targets that count, or None if all do."""

    inputs: np.ndarray
    targets: np.ndarray
    mask: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Splits:
    """What is fitted and what is scored.

    Attributes:
        guesses: Predictions for the scored part that need no fit, by name. That part is the
            held-out one if there is any. Each broadcasts to its targets.
        columns: The names of the inputs' and of the targets' columns, where they have any.
        last_past: In a forecast, the targets' series over the lookback of the last scored window.
        order_checked: In a forecast, whether the steps had times by which to check their order.
    """

    train: Part
    held_out: Part | None
    guesses: dict[str, np.ndarray]
    columns: tuple[list[str], list[str]]
    last_past: np.ndarray | None = None
    order_checked: bool = True

    @property
    def forecast(self) -> bool:
        return self.last_past is not None


def as_pairs(x: Labelled, y: Labelled, fraction: float, shuffle: bool, by: SplitBy) -> Splits:
    """Each sample is a pair. The last are held out, of each trajectory if there are several."""
    count = len(x.values)
    kept = count - held_out_count(count, fraction)
    train: slice | np.ndarray = slice(kept)
    held: slice | np.ndarray = slice(kept, None)
    if x.runs is not None and fraction:
        training = owners(x.runs, [fraction], by) == 0
        train, held, kept = np.flatnonzero(training), np.flatnonzero(~training), training.sum()
    elif shuffle and fraction:
        train, held = np.split(np.random.default_rng(0).permutation(count), [kept])
    if kept < 1:
        raise LinbenchError(f"--holdout {fraction} leaves none of the {count} samples. Lower it.")
    inputs, targets, mask = _filled(x, y, train)

    def part(chosen: slice | np.ndarray) -> Part:
        taken = inputs[chosen]
        wanted = taken if targets is inputs else targets[chosen]
        return Part(taken, wanted, None if mask is None else mask[chosen])

    fitted, held_out = part(train), part(held) if fraction else None
    _require_targets(held_out, y)
    guesses = {"training mean": fitted.targets.mean(axis=0, dtype=float)}
    return Splits(fitted, held_out, guesses, _columns(x, y))


def as_windows(
    x: Labelled,
    y: Labelled,
    lookback: int,
    horizon: int,
    fraction: float,
    by: SplitBy,
    memory_gb: float | None,
) -> Splits:
    """The last `lookback` steps of `x` are paired with the next `horizon` steps of `y`."""
    runs = x.run_numbers
    fractions = {"held-out": fraction} if fraction else {}
    starts, training = split_windows(x, lookback, horizon, fractions, by)
    inputs, targets, mask = _filled(x, y, training, runs)
    if runs[0] != runs[-1]:
        size = lookback * inputs[0].nbytes + horizon * targets[0].nbytes
        require_room_for_windows(sum(map(len, starts.values())), size, memory_gb)

    def cut(series: np.ndarray, side: int, first: np.ndarray) -> np.ndarray:
        tensor = torch.from_numpy(np.require(series, series.dtype.newbyteorder("="), ["C", "W"]))
        return windows_at(windows(tensor, lookback, horizon)[side], first).numpy()

    def part(first: np.ndarray) -> Part:
        counted = None if mask is None else cut(mask, 1, first)
        return Part(cut(inputs, 0, first), cut(targets, 1, first), counted)

    if by == "time":
        starts["train"] = _latest_last(starts["train"], runs)
    scored = starts["held-out" if fraction else "train"]
    guesses = {
        "persistence": targets[scored + lookback - 1, None],
        "training mean": gaps.training_mean(y.values, training),
    }
    held_out = part(scored) if fraction else None
    _require_targets(held_out, y)
    last_past = y.values[scored[-1] : scored[-1] + lookback]
    timed = x.times is not None or y.times is not None
    return Splits(part(starts["train"]), held_out, guesses, _columns(x, y), last_past, timed)


def require_room_for_windows(count: int, size: int, memory_gb: float | None) -> None:
    """The windows of several trajectories are copied: `count` of them, of `size` bytes each."""
    Budget(memory_gb).require(count * size / 8, f"Holding {count:,} windows of trajectories")


def _filled(
    x: Labelled, y: Labelled, training: slice | np.ndarray, runs: np.ndarray | None = None
) -> Part:
    targets, mask = gaps.filled(y.values, training, runs)
    return Part(targets if x is y else gaps.filled(x.values, training, runs)[0], targets, mask)


def _require_targets(held_out: Part | None, y: Labelled) -> None:
    if held_out and held_out.mask is not None and not held_out.mask.any():
        raise LinbenchError(f"Every held-out target of {y.source} is missing. Raise --holdout.")


def _columns(x: Labelled, y: Labelled) -> tuple[list[str], list[str]]:
    inputs, targets = (
        [name or str(place + 1) for place, name in (side.names or {}).items()] for side in (x, y)
    )
    return inputs, targets


def _latest_last(starts: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Sort windows by how far along their series they are.

    The last training windows choose the form, so they should be the latest of each series.
    """
    own = runs[starts]
    first, stop = np.searchsorted(own, own, "left"), np.searchsorted(own, own, "right")
    return starts[np.argsort((np.arange(len(own)) - first) / (stop - first), kind="stable")]
