"""One map for every site: for forecasts of several channels, and pointwise maps on meshes."""

import math
import weakref
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import linalg
from linbench.baseline.forms.axes import Reading, View, readings
from linbench.baseline.forms.base import Attempt, Data, Form, Map, Picture, Solved, row_weights
from linbench.baseline.forms.regression import Regression, Rows, Sums, standardising
from linbench.baseline.pairs import spaced

_LEVELS = {  # the levels whose maps are averaged, and the words for that
    ("mean",): ", with each window's mean taken off",
    ("last",): ", with each window's last value taken off",
    ("mean", "last"): ", with each window's level taken off",
    ("mean", "none"): ", with and without each window's mean",
    ("none",): "",
}
_SLOW = 32  # steps of a window from which its mean is a slowly moving level
_WORK = 6e10  # rows × features², at most


class SharedMap(Map):
    coefficients: Tensor  # (input channels, target channels)

    def forward(self, inputs: Tensor) -> Tensor:
        rows = self.source.rows(inputs) @ self.coefficients.to(inputs)
        return self.target.unfold(rows.reshape(len(inputs), -1))

    def resized(self, shape: tuple[int, ...]) -> Map | None:
        if len(shape) != len(self.source.shape) or self.source.chosen or not self.source.axes:
            return None
        cells = tuple(shape[axis] for axis in self.source.axes)
        source, target = self.source.with_cells(cells), self.target.with_cells(cells)
        return self.replace(source=source, target=target) if source.shape == shape else None

    def picture(self) -> Picture | None:
        if self.coefficients.numel() == 1:
            return None
        values = self.coefficients.T.squeeze().cpu().numpy()
        return Picture(
            self.words,
            values,
            (0,) * values.ndim,
            ("output", "input" if len(self.coefficients) > 1 else "output"),
        )


class _SiteRows:
    """A bounded number of rows of each split, which all levels share."""

    def __init__(self, data: Data, *, reading: Reading) -> None:
        source, self._target = reading
        features, sites = source.channels, math.prod(self._target.grid)
        most = min(
            _WORK // features**2, 2 * data.room // max(features, self._target.channels), 2**19
        )
        self._samples = [spaced(len(pairs), max(int(most) // sites, 1)) for pairs in data.splits]
        self._rows = [
            Rows(
                source.rows(pairs.inputs[chosen]),
                None
                if pairs.weights is None
                else row_weights(self._target, pairs.weights[chosen])[0],
            )
            for pairs, chosen in zip(data.splits, self._samples, strict=True)
        ]
        self._last: tuple[weakref.ref, list[Sums]] | None = None

    def sums(self, targets: list[Tensor]) -> list[Sums]:
        if self._last is None or self._last[0]() is not targets[0]:
            parts = zip(self._rows, targets, self._samples, strict=True)
            sums = [rows.sums(self._target.rows(each[chosen])) for rows, each, chosen in parts]
            self._last = weakref.ref(targets[0]), sums
        return self._last[1]


class _Levelled:
    """The regression on rows whose level is taken off, and put back afterwards."""

    def __init__(self, data: Data, *, reading: Reading, level: str) -> None:
        self._regression: Regression | None = None
        self._prior = np.zeros((reading[0].channels, reading[1].channels))  # repeats the level
        if level == "mean":
            self._prior[:] = 1 / len(self._prior)
        elif level == "last":
            self._prior[-1] = 1

    def fit(self, sums: list[Sums], ridge: float | None) -> tuple[np.ndarray, float]:
        train, *val = map(self._without_level, sums)
        if self._regression is None:
            self._regression = Regression(train.xx, standardising(train.xx.diagonal()))
        fitted, ridge = self._regression.fit(train, val, ridge)
        return self._prior + fitted - self._prior[:, :1] * fitted.sum(axis=0), ridge

    def _without_level(self, sums: Sums) -> Sums:
        xx, xy, yy = sums.beyond(self._prior)
        level = self._prior[:, 0]
        xx = xx - (xx @ level)[:, None]
        return Sums(xx - level @ xx, xy - level @ xy, yy)


class Shared(Form):
    """A site is a row. Where a row is a window in time, its level may be taken off and put back."""

    def __init__(self, data: Data, *, reading: Reading, levels: tuple[str, ...]) -> None:
        super().__init__(data)
        self._source, self.sites = reading
        self._words = _words(*reading) + _LEVELS[levels]
        self._rows = data.once(_SiteRows, reading=reading)
        self._parts = [data.once(_Levelled, reading=reading, level=level) for level in levels]

    def fit(self, targets: list[Tensor], setting: tuple[float, ...] | None = None) -> Solved:
        sums, given = self._rows.sums(targets), setting or (None,) * len(self._parts)
        fits = (part.fit(sums, ridge) for part, ridge in zip(self._parts, given, strict=True))
        matrices, ridges = zip(*fits, strict=True)
        shared = SharedMap(
            words=self._words,
            ridge=ridges[0],
            source=self._source,
            target=self.sites,
            coefficients=torch.from_numpy(np.mean(matrices, axis=0)),
        )
        return Solved(shared, ridges)


def is_window(source: View) -> bool:
    return source.channel_axes == 1


def common_sites(data: Data) -> list[Reading]:
    """The readings in which input and target share their sites; windows in time come first."""
    return sorted(_common_sites(data), key=lambda reading: not _runs_in_time(data, reading[0]))


def _runs_in_time(data: Data, source: View) -> bool:
    axis = data.val.time_axis if data.val else None
    return axis is not None and is_window(source) and axis not in source.axes


def _common_sites(data: Data) -> Iterator[Reading]:
    whole = View.of(data.shapes.main, ()), View.of(data.shapes.targets, ())
    if data.in_time and is_window(whole[0]) and whole[1].channel_axes <= 1:
        yield whole
    for source, target in readings(data.shapes):
        if source.cells == target.cells:
            yield source, target
        elif _could_hold(source, target):
            yield from _matched(data, source, target)
    if whole[1].channel_axes <= 1:
        for axis in range(len(data.shapes.main)):
            if _could_hold(source := View.of(data.shapes.main, (axis,)), whole[1]):
                yield from _matched(data, source, whole[1])


def _could_hold(source: View, target: View) -> bool:
    """Whether the target's series could be some of the input's."""
    fewer = math.prod(target.cells) < math.prod(source.cells) <= source.channels
    return fewer and len(source.axes) == 1 and is_window(source) and target.channel_axes <= 1


def _matched(data: Data, source: View, target: View) -> list[Reading]:
    """The input series whose ends are most like the target's starts; or the first, or the last."""
    train = data.train.thinned(2**22)
    ends = source.fold(train.inputs)[..., -1]
    starts = target.fold(train.targets)[..., 0].reshape(len(train), -1)
    likeness = (starts.T @ ends).abs() / ends.norm(dim=0).clamp(min=1e-30)
    series, count = range(ends.shape[1]), starts.shape[1]
    choices = map(tuple, (likeness.argmax(dim=1).tolist(), series[:count], series[-count:]))
    return [(source.replace(chosen=chosen), target) for chosen in dict.fromkeys(choices)]


def _words(source: View, target: View) -> str:
    sites = math.prod(target.grid)
    if sites == 1:
        return "dense on one input channel" if source.chosen else "dense on the window"
    name = "points"
    if len(target.axes) == 1 and len(target.shape) > 2:
        name = (
            "channels" if sites <= 16 and target.axes[0] in (0, len(target.shape) - 1) else "lines"
        )
    elif len(target.axes) == 1 and (sites <= 16 or min(source.channels, target.channels) > 8):
        name = "channels"
    return f"shared by {sites:,} {name}"


def search(data: Data, attempt: Attempt) -> None:
    for source, target in common_sites(data):
        features = source.channels
        if features <= linalg.LARGE and features * max(features, target.channels) <= data.room:
            for levels in _levels_to_try(data, source, target):
                attempt(partial(Shared, reading=(source, target), levels=levels))
            data.forget(_SiteRows, _Levelled)


def _levels_to_try(data: Data, source: View, target: View) -> list[tuple[str, ...]]:
    """In time, maps that ignore the level come first, because they survive a drift in it.

    The very first averages two ways to do that, and so needs no choice between them.

    A validation period of a few windows shows only one such drift. That is too little to trust a
    map that returns to the training level, so it is followed half way.
    """
    if not is_window(source):
        return [("none",)]
    if data.val is None or not _runs_in_time(data, source):
        return [("none",), ("mean",), ("last",)]
    short = source.channels >= _SLOW and len(data.val) < 10 * (source.channels + target.channels)
    return [("mean", "last"), ("mean",), ("last",), ("mean", "none") if short else ("none",)]
