"""One small regression for each Fourier mode, cosine mode, cell or neighbourhood."""

import math
from functools import partial

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from linbench.baseline.cosine import cosine
from linbench.baseline.forms.axes import Reading, View
from linbench.baseline.forms.base import Attempt, Data, Form, Map, Picture, Solved, row_weights
from linbench.baseline.forms.regression import Regression, Sums, standardising
from linbench.baseline.forms.shared import common_sites
from linbench.baseline.pairs import Pairs, chunks

_POOLS = (1, 3, 7, 15)  # neighbouring modes that share their sums, along each axis
_NEAR = 3  # cells across a neighbourhood
_WORK = 4e10  # samples × inputs × channels, at most


class SpectralMap(Map):
    unit: str  # "Fourier mode", "cosine mode", "cell" or "neighbourhood"
    gains: Tensor  # (*modes, input channels, target channels), and then (real, imaginary)

    def forward(self, inputs: Tensor) -> Tensor:
        modes, gains = _features(self.source.fold(inputs), self.unit), self.gains.to(inputs)
        gains = torch.view_as_complex(gains) if modes.is_complex() else gains
        if gains.shape[-2] == 1:
            modes = modes * gains.squeeze(-2)
        else:
            modes = (modes.movedim(0, -2) @ gains).movedim(-2, 0)
        return self.target.unfold(_from_modes(modes, self.unit, self.target.grid))

    def picture(self) -> Picture:
        """The size of the gain between the most strongly coupled channels."""
        gains = self.gains.norm(dim=-1) if self.unit == "Fourier mode" else self.gains
        gains = gains.flatten(-2).movedim(-1, 0).cpu()
        values = gains[gains.flatten(1).norm(dim=1).argmax()]
        values = values[0] if values.ndim == 3 else values
        origin = [0] * values.ndim
        if self.unit == "Fourier mode" and values.ndim == 2:
            values, origin[0] = torch.fft.fftshift(values, 0), -(len(values) // 2)
        return Picture(self.words, values.numpy(), tuple(origin), (self.unit, self.unit))


class Spectral(Form):
    def __init__(self, data: Data, *, reading: Reading, unit: str) -> None:
        super().__init__(data)
        self._source, self._target, self._unit = *reading, unit
        self._width = _width(self._source, unit)

    def fit(self, targets: list[Tensor], setting: tuple[int, float] | None = None) -> Solved:
        train, *val = map(self._sums, self.data.splits, targets)
        pool, ridge = setting or self._tune(train, *val)
        regression, pooled = self._pooled(train, pool)
        gains = torch.from_numpy(regression.fit(pooled, [], ridge)[0])
        fitted = SpectralMap(
            words=self._words(*gains.shape[-2:]),
            ridge=ridge,
            source=self._source,
            target=self._target,
            unit=self._unit,
            gains=torch.view_as_real(gains) if gains.is_complex() else gains,
        )
        return Solved(fitted, (pool, ridge))

    def _words(self, inputs: int, outputs: int) -> str:
        if self._unit == "neighbourhood":
            return f"a kernel {_NEAR} wide that changes from place to place"
        what, per = "gain" if inputs == outputs == 1 else f"{outputs}×{inputs} map", self._unit
        if per == "cell" and inputs > 16:
            per = "channel" if len(self._target.shape) == 2 else "line"
        return f"one {what} per {per}"

    def _sums(self, pairs: Pairs, targets: Tensor) -> Sums:
        roots = torch.ones(len(pairs))
        if pairs.weights is not None:
            roots = row_weights(self.sites, pairs.weights)[0].sqrt()
        xx, xy, yy = 0, 0, 0.0
        for part in chunks(len(pairs), min(math.prod(self._source.grid) * self._width, 2**18)):
            inputs = _features(
                self._source.fold(pairs.inputs[part] * roots[part, None]), self._unit
            )
            outputs = _to_modes(self._target.fold(targets[part] * roots[part, None]), self._unit)
            x, y = _by_mode(inputs), _by_mode(outputs)
            adjoint = x.conj().swapaxes(-1, -2)
            xx += adjoint @ x
            xy += adjoint @ y
            yy += float(np.vdot(y, y).real)
        return Sums(np.divide(xx, len(pairs)), np.divide(xy, len(pairs)), yy / len(pairs))

    def _tune(self, train: Sums, val: Sums) -> tuple[int, float]:
        """Pooling pays where the samples are few for the channels."""
        best, least = (1, 0.0), math.inf
        scarce = len(self.data.train) < 300 * self._width
        for pool in _POOLS if scarce and self._width <= 64 else _POOLS[:1]:
            regression, pooled = self._pooled(train, pool)
            ridge, error = regression.tune(regression.scores(pooled.xy), regression.rotated(val))
            if error >= least:
                break
            best, least = (pool, ridge), error
        return best

    def _pooled(self, sums: Sums, pool: int) -> tuple[Regression, Sums]:
        if pool > 1:
            axes = sums.xx.ndim - 2
            edge = "wrap" if self._unit == "Fourier mode" else "mirror"
            options = {"size": pool, "mode": [edge] * (axes - 1) + ["nearest"], "axes": range(axes)}
            sums = Sums(
                uniform_filter(sums.xx, **options), uniform_filter(sums.xy, **options), sums.yy
            )
        variances = np.einsum("...ii->...i", sums.xx).real.reshape(-1, self._width)
        return Regression(sums.xx, standardising(variances.mean(axis=0))), sums


def _width(source: View, unit: str) -> int:
    """The inputs of one small regression."""
    return source.channels * (_NEAR ** len(source.axes) if unit == "neighbourhood" else 1)


def _by_mode(samples: Tensor) -> np.ndarray:
    """(*modes, samples, channels), in double precision."""
    rows = samples.movedim(0, -2).numpy()
    return rows.astype(np.promote_types(rows.dtype, np.float64), order="C")


def _features(folded: Tensor, unit: str) -> Tensor:
    if unit != "neighbourhood":
        return _to_modes(folded, unit)
    axes = range(1, folded.ndim - 1)
    for axis in axes:
        around = torch.arange(-(_NEAR // 2), folded.shape[axis] + _NEAR // 2, device=folded.device)
        folded = folded.index_select(axis, around % folded.shape[axis]).unfold(axis, _NEAR, 1)
    return folded.flatten(len(axes) + 1)


def _to_modes(folded: Tensor, unit: str) -> Tensor:
    axes = tuple(range(1, folded.ndim - 1))
    if unit == "Fourier mode":
        return torch.fft.rfftn(folded, dim=axes, norm="ortho")
    return cosine(folded, axes) if unit == "cosine mode" else folded


def _from_modes(modes: Tensor, unit: str, grid: tuple[int, ...]) -> Tensor:
    axes = tuple(range(1, modes.ndim - 1))
    if unit == "Fourier mode":
        return torch.fft.irfftn(modes, grid, axes, norm="ortho")
    return cosine(modes, axes, inverse=True) if unit == "cosine mode" else modes


def _affordable(data: Data, reading: Reading, unit: str = "cell") -> bool:
    source, target = reading
    inputs = _width(source, unit)
    size, width = math.prod(source.grid) * inputs, inputs + target.channels
    work = size * (len(data.train) * width + 10 * inputs**2)
    fits = size * max(width, 16) <= data.room / 2 and work <= _WORK
    return bool(target.axes) and source.grid == target.grid and fits


def search_modes(data: Data, attempt: Attempt, unit: str) -> None:
    for reading in data.grids:
        if _affordable(data, reading) and reading[0].channels <= 64:
            attempt(partial(Spectral, reading=reading, unit=unit))


def search_cells(data: Data, attempt: Attempt) -> None:
    """A cell with all its channels, or a channel with all its steps; not a row of an image."""
    found = [it for it in common_sites(data) if _affordable(data, it) and not it[0].chosen]
    for source, target in found:
        if source.channels <= 16 or source.channel_axes == 1 == len(source.axes):
            attempt(partial(Spectral, reading=(source, target), unit="cell"))


def search_neighbourhoods(data: Data, attempt: Attempt) -> None:
    for reading in data.grids:
        inputs = _width(reading[0], "neighbourhood")
        small = inputs <= 36 and 4 * inputs <= len(data.train)
        if small and _affordable(data, reading, "neighbourhood"):
            attempt(partial(Spectral, reading=reading, unit="neighbourhood"))
