"""A long filter along one axis: y[t] = Σ h[lag] · x[t − lag], for −ahead ≤ lag ≤ back.

It suits echoes and impulse responses. Its rows would be too many to write out, so its sums come
from correlations, by FFT. Beyond its ends a signal is zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.fft import irfft, next_fast_len, rfft
from torch.nn.functional import pad

from linbench.baseline import settings
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.readings import Reading
from linbench.baseline.core.ridge import Prior, RidgePath, Setting
from linbench.baseline.core.sums import Sums
from linbench.baseline.forms.base import Context, Form, Path
from linbench.baseline.maps.convolution import ConvolutionMap
from linbench.baseline.maps.linear import LinearMap


@dataclass(frozen=True)
class Filter(Form):
    """If `fading`, the prior expects the taps to die away towards the longest lag."""

    reading: Reading
    back: int
    ahead: int
    fading: bool = False

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        for reading in context.grids:
            source, target = reading
            if len(source.axes) > 1 or source.grid != target.grid:
                continue
            affordable = settings.KERNEL_WEIGHTS // 2 // source.channels
            if affordable > settings.WIDTHS[-1]:
                longest = min(source.sites - 1, affordable)
                forms = [cls(reading, longest, 0), cls(reading, longest // 2, longest // 2)]
                yield from (form for form in forms if form._fits(context))

    def variations(self, context: Context, chosen: Setting) -> Iterator[Form]:
        longest = self.reading.source.sites - 1
        forms = [replace(self, fading=not self.fading)]
        for factor in (2, 1 / 2, 3 / 2, 3 / 4):
            forms.append(replace(self, back=min(round(self.back * factor), longest)))
            forms.append(replace(self, ahead=min(round(max(self.ahead, 4) * factor), longest)))
        return (form for form in forms if form._fits(context))

    def work(self, context: Context) -> float:
        return (self.reading.source.channels * self.taps) ** 3

    @property
    def taps(self) -> int:
        return self.back + 1 + self.ahead

    def path(self, train: Pairs, context: Context) -> Path:
        weights = None
        if self.fading:
            lags = np.abs(np.arange(-self.back, self.ahead + 1))
            fade = np.exp(-settings.FILTER_FADE * lags / max(lags.max(), 1))
            weights = np.tile(fade, self.reading.source.channels)
        return _FilterPath(self, RidgePath(self.sums(train), Prior(weights=weights)))

    def sums(self, pairs: Pairs) -> Sums:
        """With u the padded signal, the row at time t is u[t], …, u[t + taps − 1]."""
        pairs = pairs.thinned(settings.HELD_OUT_NUMBERS)
        source, target = self.reading
        signals = source.fold(pairs.inputs).transpose(1, 2).double()
        padded = pad(signals, (self.back, self.ahead)).numpy()
        targets = target.fold(pairs.targets).transpose(1, 2).double().numpy()
        steps, features = source.sites, source.channels * self.taps
        xy = _correlations(targets, padded, self.taps).reshape(target.channels, features)
        xx = _lagged_products(padded, steps, self.taps).reshape(features, features)
        return Sums(xx[None], xy.T[None], float(np.vdot(targets, targets)), len(pairs) * steps)

    def _fits(self, context: Context) -> bool:
        features = self.reading.source.channels * self.taps
        most = min(2 * settings.KERNEL_WEIGHTS, context.max_elements**0.5)
        return self.taps > settings.WIDTHS[-1] // 2 and features <= most


@dataclass(frozen=True)
class _FilterPath:
    form: Filter
    solved: RidgePath

    def errors(self, held_out: Pairs) -> np.ndarray:
        return self.solved.errors(self.form.sums(held_out))

    def map(self, setting: Setting) -> LinearMap:
        (source, target), back, ahead = self.form.reading, self.form.back, self.form.ahead
        taps = torch.from_numpy(self.solved.coefficients(setting)[0].T)
        reach = max(back, ahead)
        kernel = taps.reshape(target.channels, source.channels, -1)
        return ConvolutionMap(
            words=f"{'causal ' if not ahead else ''}convolution of {self.form.taps:,} taps",
            ridge=self.solved.ridge(setting),
            source=source,
            target=target,
            edges=("zero",),
            kernel=pad(kernel, (reach - back, reach - ahead)),
        )


def _correlations(short: np.ndarray, long: np.ndarray, lags: int) -> np.ndarray:
    """result[a, b, k] = Σ over samples and t of short[:, a, t] · long[:, b, t + k]."""
    size = next_fast_len(long.shape[2], real=True)
    spectra = np.einsum("naf,nbf->abf", rfft(short, size).conj(), rfft(long, size))
    return irfft(spectra, size)[..., :lags]


def _lagged_products(padded: np.ndarray, steps: int, taps: int) -> np.ndarray:
    """result[a, i, b, j] = Σ over samples and t < steps of u[:, a, t + i] · u[:, b, t + j].

    Moving both i and j on by one drops the first term of that sum, and adds one at its end.
    """
    samples, channels, _ = padded.shape
    first = _correlations(padded[..., :steps], padded, taps)
    dropped = padded[..., : taps - 1].reshape(samples, -1)
    added = padded[..., steps:].reshape(samples, -1)
    changes = (added.T @ added - dropped.T @ dropped).reshape((channels, taps - 1) * 2)
    products = np.empty((channels, taps) * 2)
    products[:, 0] = first
    products[..., 0] = first.transpose(1, 2, 0)
    for lag in range(1, taps):
        products[:, lag, :, 1:] = products[:, lag - 1, :, :-1] + changes[:, lag - 1]
    return products
