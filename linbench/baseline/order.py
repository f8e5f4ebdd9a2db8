"""Put shuffled training samples back in time order, so that holding out the last leaks nothing."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from linbench.baseline.pairs import Pairs
from linbench.baseline.samples import pair_hashes

_LONGEST_STRIDE = 48


class InTime(NamedTuple):
    order: np.ndarray
    overlap: float  # how many neighbours share a step with a sample
    axis: int | None  # of an input, along which its target goes on; None if it is no such window


def time_order(pairs: Pairs) -> InTime | None:
    """None unless most samples continue another: as an overlapping window, or from its target."""
    for earlier, lags, steps, axis in _links(pairs):
        if (earlier >= 0).mean() > 0.5:
            order = np.argsort(_progress(earlier, lags), kind="stable")
            return InTime(order, max(steps / float(np.median(lags[earlier >= 0])), 1), axis)
    return None


def _links(pairs: Pairs) -> Iterator[tuple[np.ndarray, np.ndarray, int, int | None]]:
    """For each way to continue: every sample's forerunner and lag, a pair's steps, its axis."""
    shape, targets = pairs.shapes.main, pairs.shapes.targets
    main = pairs.inputs[:, : math.prod(shape)]
    for axis in (axis for axis, size in enumerate(shape) if size >= 3):
        horizon = targets[axis] if len(targets) == len(shape) else max(targets[:1], default=1)
        windows = main.reshape(-1, *shape).movedim(axis + 1, 1)
        if shape == targets and not _goes_on(
            windows, pairs.targets.reshape(-1, *shape).movedim(axis + 1, 1)
        ):
            yield *_windows(windows), horizon, None
        else:
            yield *_windows(windows), shape[axis] + horizon, axis
    if pairs.targets is not pairs.inputs and main.shape == pairs.targets.shape:
        yield _find(_hashes(main), _hashes(pairs.targets)), np.ones(len(main)), 1, None


def by_first_target(pairs: Pairs) -> np.ndarray:
    """The given order, with each repeat of a target, under fresh noise say, moved to the first."""
    _, first, group, counts = np.unique(
        _hashes(pairs.targets), return_index=True, return_inverse=True, return_counts=True
    )
    labels = len(first) < 20 or counts.max() > 0.05 * len(pairs) or pairs.targets.shape[1] < 4
    return np.arange(len(pairs)) if labels else np.argsort(first[group], kind="stable")


def _goes_on(inputs: Tensor, targets: Tensor) -> bool:
    """False where a target starts as its input does, and so covers the same steps."""
    start, end = ((targets[:, 0] - inputs[:, step]).square().mean() for step in (0, -1))
    return bool(end < 2 * start)


def _windows(samples: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """For each window, the latest one that ends inside it (−1 for none), and by how many steps."""
    steps = samples.shape[1]
    span = min(math.ceil(8 / samples[0, 0].numel()), steps - 1)
    ends = _hashes(samples[:, -span:])
    earlier, lags = np.full(len(samples), -1), np.zeros(len(samples))
    for lag in range(1, min(steps - span, _LONGEST_STRIDE) + 1):
        if not len(open_ := np.flatnonzero(earlier < 0)):
            break
        found = _find(_hashes(samples[:, -span - lag : -lag][open_]), ends)
        earlier[open_], lags[open_] = np.where(found == open_, -1, found), lag
    return earlier, lags


def _find(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where each wanted hash is among the known; −1 if it is not there just once."""
    values, places, counts = np.unique(known, return_index=True, return_counts=True)
    at = np.searchsorted(values, wanted).clip(max=len(values) - 1)
    return np.where((values[at] == wanted) & (counts[at] == 1), places[at], -1)


def _progress(earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """From 0 to 1: how far along its series each sample lies. Many series are held out whole."""
    root = np.where(earlier < 0, np.arange(len(earlier)), earlier)
    time = np.where(earlier < 0, 0, lags)
    for _ in range(len(earlier).bit_length()):
        time, root = time + time[root], root[root]
    roots, series = np.unique(root, return_inverse=True)
    lengths = np.ones(len(roots))
    np.maximum.at(lengths, series, time + 1)
    along = time / lengths[series]
    return along if np.bincount(series).max() > len(root) / 10 else (series + along) / len(roots)


def _hashes(samples: Tensor) -> np.ndarray:
    rows = samples.flatten(1).numpy()
    return pair_hashes(rows, rows)
