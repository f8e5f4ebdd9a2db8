"""Autoregression on a window: y[series] − level = A · (x − level).

Three choices make a form. The series share one A, have one each, or are forecast jointly from all
series, as in a vector autoregression. The level is each window's mean, its last value, or nothing.
And the prior expects A's weights to fade with the lag, as exp(−lag / memory), and perhaps to be
smooth in it, as in the "stable spline" kernels of system identification.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.baseline import settings
from linbench.baseline.core.ridge import Prior, Setting
from linbench.baseline.core.shapes import Shapes, View
from linbench.baseline.core.windows import Window
from linbench.baseline.forms.base import Bias, Context, Form
from linbench.baseline.forms.regression import FormSize, RidgeForm, RowIndex
from linbench.baseline.maps.linear import ColumnsMap, LinearMap, SharedMap
from linbench.baseline.maps.sitewise import CELL, SitewiseMap

Pooling = Literal["shared", "separate", "joint"]
Level = Literal["mean", "last value"] | None


@dataclass(frozen=True)
class Forecast(RidgeForm):
    """On the last `steps` steps of the window.

    Attributes:
        memory: In steps. None expects as much of every lag.
        trend: Whether a map that takes the level off may have a bias, which is then a trend.
    """

    window: Window
    shapes: Shapes
    steps: int
    pooling: Pooling
    level: Level
    memory: int | None = None
    smooth: bool = False
    trend: bool = False
    restores_level: bool = True

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        for window in context.windows:
            for pooling in _poolings(window):
                levels: list[Level] = ["last value", None] if window.continues else [None]
                if window.continues and pooling == "shared":
                    levels.insert(1, "mean")
                steps = _affordable_steps(window, pooling, context)
                for level in levels if steps else []:
                    yield cls(window, context.shapes, steps, pooling, level)

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        memories = [memory for memory in settings.MEMORIES if memory < self.steps]
        if self.memory is None:
            nearby = memories[::-2]
        else:
            place = memories.index(self.memory)
            nearby = memories[max(place - 1, 0) : place + 2]
        for memory in nearby:
            yield replace(self, memory=memory)
        if self.level == "last value" and self.pooling != "shared":
            yield replace(self, level="mean")
        if not self.smooth:
            yield replace(self, smooth=True)
        if self.level is not None and not self.trend:
            yield replace(self, trend=True)

    @property
    def family(self) -> Hashable:
        return Forecast, self.window, self.pooling, self.level, self.smooth, self.assumptions

    @property
    def kind(self) -> Hashable:
        return self.sums_key

    def for_remainder(self) -> Form:
        """The first form has put the level back already, so this one only takes it off."""
        return replace(self, restores_level=False)

    @property
    def biases(self) -> tuple[Bias, ...]:
        if self.level is None:
            return super().biases
        return ("channel", "half", "each") if self.trend else ("none",)

    @property
    def assumptions(self) -> float:
        keeps_level = 2 if self.level is None else int(self.trend)
        particular = self.pooling != "shared" or self.memory is not None or self.smooth
        return 1 + keeps_level + particular

    @property
    def sums_key(self) -> Hashable:
        return Forecast, self.window, self.steps, self.pooling

    def row_view(self, shapes: Shapes) -> View:
        return self._target if self.pooling == "shared" else View.of(shapes.targets)

    def size(self, context: Context) -> FormSize:
        if self.pooling == "joint":
            return FormSize(1, self.window.source.sites * self.steps, self.shapes.target_size)
        groups = self._target.sites if self.pooling == "separate" else 1
        return FormSize(groups, self.steps, self._target.channels)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        if self.pooling == "joint":
            return self.window.source.fold(inputs[rows])[..., -self.steps :].flatten(1)[None]
        if self.pooling == "separate":
            return self.window.matched.by_site(inputs[rows])[..., -self.steps :]
        return self.window.matched.rows(inputs)[None, rows, -self.steps :]

    def responses(self, targets: Tensor) -> Tensor:
        if self.pooling == "joint":
            return targets[None]
        if self.pooling == "separate":
            return self._target.by_site(targets)
        return self._target.rows(targets)[None]

    def prior(self) -> Prior:
        """For one series, and then repeated for each if they are forecast jointly."""
        lags = np.arange(self.steps)[::-1]
        weights = np.ones(self.steps) if self.memory is None else np.exp(-lags / self.memory / 2)
        level = np.full(self.steps, 1 / self.steps) if self.level == "mean" else 1.0 * (lags == 0)
        basis: np.ndarray | None = None
        mean: np.ndarray | None = None
        if self.smooth:  # a coefficient is the sum of independent steps from the longer lags
            basis = np.tril(np.ones((self.steps, self.steps)))
        if self.level is not None:
            basis = np.eye(self.steps) if basis is None else basis
            basis = basis - np.outer(level, basis.sum(axis=0))
            if self.restores_level:
                mean = np.outer(level, np.ones(self._target.channels))
        if self.pooling != "joint":
            return Prior(mean, basis, weights=weights)
        series = np.eye(self.window.source.sites)
        if basis is not None:
            basis = np.kron(series, basis)
        if mean is not None:
            mean = np.kron(self._own_series(), level[:, None])
        return Prior(mean, basis, weights=np.tile(weights, len(series)))

    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        common = {"words": self._name(), "ridge": ridge}
        if self.pooling == "joint":
            places = self.features(torch.arange(self.shapes.input_size)[None], slice(None))
            return ColumnsMap(**common, chosen=places.flatten(), coefficients=coefficients[0])
        coefficients = pad(coefficients, (0, 0, self.window.steps - self.steps, 0))
        views = {"source": self.window.matched, "target": self._target}
        if self.pooling == "shared":
            return SharedMap(**common, **views, coefficients=coefficients[0])
        gains = coefficients.reshape(*self._target.grid, *coefficients.shape[1:])
        return SitewiseMap(**common, **views, unit=CELL, gains=gains)

    @property
    def _target(self) -> View:
        assert self.window.target is not None
        return self.window.target

    def _own_series(self) -> np.ndarray:
        """(input series, outputs): 1 where the output goes on from that series."""
        sources = self.window.chosen or range(self.window.source.sites)
        marks = torch.eye(self.window.source.sites, dtype=torch.float64)[:, list(sources), None]
        return self._target.unfold(marks.expand(-1, -1, self._target.channels)).numpy()

    def _name(self) -> str:
        if self.pooling == "separate":
            name = "one map per channel"
        elif self.pooling == "joint" and self.window.source.axes:
            name = "one map across channels"
        elif self.pooling == "shared" and self._target.sites > 1:
            name = f"shared by {self._target.sites:,} channels"
        elif self.window.chosen:
            name = "dense on one input channel"
        else:
            name = "dense on the window" if self.window.continues else "dense on ordered inputs"
        traits = []
        if self.level is not None:
            traits.append(f"each window's {self.level} taken off")
        if self.trend:
            traits.append("a trend")
        if self.smooth:
            traits.append("smooth weights")
        if self.memory is not None:
            traits.append(f"a memory of {self.memory} step{'s' if self.memory > 1 else ''}")
        if not traits:
            return name
        *others, last = traits
        return f"{name}, with {', '.join(others)} and {last}" if others else f"{name}, with {last}"


def _poolings(window: Window) -> list[Pooling]:
    """Those that differ for so many series."""
    if window.target is None:
        return ["joint"]
    if window.source.sites == 1:
        return ["shared"]
    return ["shared", "joint"] if window.target.sites == 1 else ["shared", "separate", "joint"]


def _affordable_steps(window: Window, pooling: Pooling, context: Context) -> int:
    """The latest steps matter most, so a costly form keeps to those."""
    series, outputs = window.source.sites, context.shapes.target_size
    if pooling == "shared":
        most = min(settings.LARGE, int(context.max_elements**0.5))
    elif pooling == "separate":
        numbers = min(settings.JOINT_FEATURES**2, context.max_elements)
        most = int((numbers / series) ** 0.5)
    else:
        features = min(context.max_elements // outputs, int(context.max_elements**0.5))
        most = min(max(settings.JOINT_FEATURES, series), settings.LARGE, features) // series
    return min(window.steps, most, context.max_elements // outputs)
