"""Training and held-out pairs, made from samples or from the windows of a series."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch

from linbench.baseline.memory import Budget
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


class Part(NamedTuple):
    """Pairs with nothing missing. `mask` is true for the targets that count, or None if all do."""

    inputs: np.ndarray
    targets: np.ndarray
    mask: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Data:
    """What is fitted and what is scored.

    Attributes:
        guesses: Predictions for the scored part that need no fit, by name. That part is the
            held-out one if there is any. Each broadcasts to its targets.
        columns: The names of the inputs' and of the targets' columns, where they have any.
        last_past: In a forecast, the targets' series over the lookback of the last scored window.
    """

    train: Part
    held_out: Part | None
    guesses: dict[str, np.ndarray]
    columns: tuple[list[str], list[str]]
    last_past: np.ndarray | None = None

    @property
    def forecast(self) -> bool:
        return self.last_past is not None


def as_pairs(x: Labelled, y: Labelled, fraction: float, shuffle: bool, by: SplitBy) -> Data:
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
    return Data(fitted, held_out, guesses, _columns(x, y))


def as_windows(
    x: Labelled,
    y: Labelled,
    lookback: int,
    horizon: int,
    fraction: float,
    by: SplitBy,
    memory_gb: float | None,
) -> Data:
    """The last `lookback` steps of `x` are paired with the next `horizon` steps of `y`."""
    runs = np.zeros(len(x.values), int) if x.runs is None else x.runs
    fractions = {"held-out": fraction} if fraction else {}
    starts, training = split_windows(runs, lookback, horizon, fractions, by)
    inputs, targets, mask = _filled(x, y, training)
    if runs[0] != runs[-1]:
        size = lookback * inputs[0].nbytes + horizon * targets[0].nbytes
        count = sum(map(len, starts.values()))
        Budget(memory_gb).require(count * size / 8, f"Holding {count:,} windows of trajectories")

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
        "persistence": _last_known(targets, mask, scored, lookback)[:, None],
        "training mean": targets[training].mean(axis=0, dtype=float),
    }
    held_out = part(scored) if fraction else None
    _require_targets(held_out, y)
    last_past = y.values[scored[-1] : scored[-1] + lookback]
    return Data(part(starts["train"]), held_out, guesses, _columns(x, y), last_past)


def _filled(x: Labelled, y: Labelled, training: slice | np.ndarray) -> Part:
    targets, mask = gaps.filled(y.values, training)
    return Part(targets if x is y else gaps.filled(x.values, training)[0], targets, mask)


def _require_targets(held_out: Part | None, y: Labelled) -> None:
    if held_out and held_out.mask is not None and not held_out.mask.any():
        raise LinbenchError(f"Every held-out target of {y.source} is missing. Raise --holdout.")


def _columns(x: Labelled, y: Labelled) -> tuple[list[str], list[str]]:
    inputs, targets = (
        [name or str(place + 1) for place, name in (side.names or {}).items()] for side in (x, y)
    )
    return inputs, targets


def _latest_last(starts: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The last training windows choose the form, so they should be the latest of each series."""
    own = runs[starts]
    first, stop = np.searchsorted(own, own, "left"), np.searchsorted(own, own, "right")
    return starts[np.argsort((np.arange(len(own)) - first) / (stop - first), kind="stable")]


def _last_known(
    series: np.ndarray, present: np.ndarray | None, starts: np.ndarray, lookback: int
) -> np.ndarray:
    """Each cell's latest value in each window's input, passing over gaps."""
    latest = series[starts + lookback - 1]
    if present is not None:
        unknown = ~present[starts + lookback - 1] & present.any(axis=0)
        for step in range(lookback - 2, -1, -1):
            if not unknown.any():
                break
            found = unknown & present[starts + step]
            latest[found] = series[starts + step][found]
            unknown &= ~found
    return latest
