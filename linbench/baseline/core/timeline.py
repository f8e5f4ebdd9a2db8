"""Find the order in time of shuffled samples, from the values that they share.

Windows cut from a series overlap, and so do the steps of a trajectory. Holding out some of them
at random would leak their targets, and they are far less evidence than their number suggests.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import spaced
from linbench.baseline.core.hashing import pair_hashes
from linbench.baseline.core.pairs import Pairs


class Timeline(NamedTuple):
    """How some samples follow each other.

    Attributes:
        order: The samples' indices, from the earliest to the latest.
        target_overlap: How many neighbours share a step of a sample's target.
        axis: The input's axis along which its target goes on. None if it is no such window.
    """

    order: np.ndarray
    target_overlap: float
    axis: int | None


class _Links(NamedTuple):
    earlier: np.ndarray  # each sample's forerunner, or −1
    lags: np.ndarray  # how many steps lie between the two
    horizon: int  # the steps that a target covers
    axis: int | None


def find_timeline(pairs: Pairs) -> Timeline | None:
    """None unless most samples continue another: as an overlapping window, or from its target."""
    for links in _possible_links(pairs):
        linked = links.earlier >= 0
        if linked.mean() > 0.5:
            order = np.argsort(_progress(links), kind="stable")
            stride = float(np.median(links.lags[linked]))
            return Timeline(order, max(links.horizon / stride, 1), links.axis)
    return None


def by_first_target(pairs: Pairs) -> np.ndarray:
    """The given order, with each repeat of a target, under fresh noise say, moved to the first.

    Targets that are labels repeat by nature, so they keep their order.
    """
    _, first, group, counts = np.unique(
        _hashes(pairs.targets), return_index=True, return_inverse=True, return_counts=True
    )
    common = counts.max() > settings.LABEL_SHARE * len(pairs)
    if common or pairs.targets.shape[1] < settings.TELLING_TARGET:
        return np.arange(len(pairs))
    return np.argsort(first[group], kind="stable")


def starts_anew(inputs: Tensor, targets: Tensor) -> bool:
    """Whether targets (samples, steps, ...) start as their inputs do, and so do not go on."""
    first, last = ((targets[:, 0] - inputs[:, step]).square().mean() for step in (0, -1))
    return bool(last >= settings.SAME_START * first)


def _possible_links(pairs: Pairs) -> Iterator[_Links]:
    shape, target_shape = pairs.shapes.main, pairs.shapes.targets
    main = pairs.inputs[:, : math.prod(shape)]
    for axis, steps in enumerate(shape):
        windows = main.reshape(-1, *shape).movedim(axis + 1, 1)
        if steps < settings.SHORTEST_WINDOW or not _many_overlap(windows):
            continue
        earlier, lags = _forerunners(windows, np.arange(len(windows)))
        same_axes = len(target_shape) == len(shape)
        horizon = target_shape[axis] if same_axes else max(target_shape[:1], default=1)
        if shape == target_shape and starts_anew(
            windows, pairs.targets.reshape(-1, *shape).movedim(axis + 1, 1)
        ):
            yield _Links(earlier, lags, horizon, None)
        else:
            yield _Links(earlier, lags, horizon, axis)
    if not pairs.autoencodes and main.shape == pairs.targets.shape:
        yield _Links(_find(_hashes(main), _hashes(pairs.targets)), np.ones(len(main)), 1, None)


def _many_overlap(windows: Tensor) -> bool:
    """A quick look at a few samples, which spares most data the full search."""
    probes = np.arange(len(windows))[spaced(len(windows), settings.PROBED_WINDOWS)]
    return bool((_forerunners(windows, np.atleast_1d(probes))[0] >= 0).mean() > 0.25)


def _forerunners(windows: Tensor, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each window asked for, the latest one that ends inside it (or −1), and its lag."""
    steps = windows.shape[1]
    span = min(math.ceil(settings.TELLING_TARGET / windows[0, 0].numel()), steps - 1)
    ends = _hashes(windows[:, -span:])
    earlier, lags = np.full(len(asked), -1), np.zeros(len(asked))
    for lag in range(1, min(steps - span, settings.LONGEST_STRIDE) + 1):
        unlinked = np.flatnonzero(earlier < 0)
        if not len(unlinked):
            break
        found = _find(_hashes(windows[:, -span - lag : -lag][asked[unlinked]]), ends)
        earlier[unlinked] = np.where(found == asked[unlinked], -1, found)
        lags[unlinked] = lag
    return earlier, lags


def _find(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where each wanted hash is among the known; −1 if it is not there just once."""
    values, places, counts = np.unique(known, return_index=True, return_counts=True)
    at = np.searchsorted(values, wanted).clip(max=len(values) - 1)
    return np.where((values[at] == wanted) & (counts[at] == 1), places[at], -1)


def _progress(links: _Links) -> np.ndarray:
    """From 0 to 1: how far along its series each sample lies. Many series follow each other."""
    root = np.where(links.earlier < 0, np.arange(len(links.earlier)), links.earlier)
    time = np.where(links.earlier < 0, 0, links.lags)
    for _ in range(len(root).bit_length()):  # each pass doubles the length of the chains followed
        time, root = time + time[root], root[root]
    roots, series = np.unique(root, return_inverse=True)
    lengths = np.ones(len(roots))
    np.maximum.at(lengths, series, time + 1)
    along = time / lengths[series]
    if np.bincount(series).max() > settings.LONG_SERIES * len(root):
        return along
    return (series + along) / len(roots)


def _hashes(samples: Tensor) -> np.ndarray:
    rows = samples.flatten(1).numpy()
    return pair_hashes(rows, rows)
