"""The orthonormal cosine transform (DCT-II), and the axes along which it suits some data."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

_BY_MATRIX = 512  # up to this length a matrix product is faster than an FFT


def cosine(values: Tensor, axes: Iterable[int], *, inverse: bool = False) -> Tensor:
    for axis in axes if values.numel() else ():
        values = values.movedim(axis, -1)
        size = values.shape[-1]
        if size <= _BY_MATRIX:
            matrix = torch.from_numpy(_matrix(size)).to(values)
            values = values.contiguous() @ (matrix if inverse else matrix.T)
        else:
            values = _by_fft(values, inverse)
        values = values.movedim(-1, axis)
    return values


def cosine_rows(
    rows: Tensor, shape: tuple[int, ...], axes: tuple[int, ...], *, inverse: bool = False
) -> Tensor:
    """The same on flat samples of `shape`. `axes` count within one sample."""
    samples = rows.reshape(len(rows), *shape)
    return cosine(samples, [axis + 1 for axis in axes], inverse=inverse).reshape(rows.shape)


def smooth_axes(
    rows: Tensor, shapes: Iterable[tuple[int, ...]]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape and axes whose modes hold the rows' energy in the fewest numbers.

    That is measured by the mean logarithm of the modes' energies, as in transform coding.
    """
    rows = rows[:: max(len(rows) // max(2**20 // rows.shape[1], 8), 1)]
    floor = 1e-10 * float(rows.square().mean()) + torch.finfo(rows.dtype).tiny

    def spread(modes: Tensor) -> float:
        return float((modes.square().mean(dim=0) + floor).log().mean())

    found = []
    for shape in shapes:
        modes, axes = rows, list[int]()
        for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
            trial = cosine_rows(modes, shape, (axis,))
            if spread(trial) < spread(modes) - 0.02:
                modes, axes = trial, [*axes, axis]
        found.append((spread(modes), shape, tuple(axes)))
    return min(found)[1:]


@lru_cache(maxsize=8)
def _matrix(size: int) -> np.ndarray:
    return dct(np.eye(size), norm="ortho", axis=0)


def _by_fft(values: Tensor, inverse: bool) -> Tensor:
    size = values.shape[-1]
    modes = torch.arange(size, dtype=values.dtype, device=values.device)
    norms = ((2 - (modes == 0).to(modes)) / size).sqrt()
    turns = torch.polar(norms, math.pi / (2 * size) * modes)
    if inverse:
        return torch.fft.ifft(values * turns, 2 * size, norm="forward").real[..., :size]
    return (torch.fft.rfft(values, 2 * size)[..., :size] * turns.conj()).real
