"""The orthonormal cosine (DCT-II) and Hartley transforms, and the axes that suit the first."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

from linbench.baseline import settings


def cosine(values: Tensor, axes: Iterable[int], *, inverse: bool = False) -> Tensor:
    """The transform along each of the axes."""
    if not values.numel():
        return values
    for axis in axes:
        if values.shape[axis] > settings.COSINE_BY_MATRIX:
            values = _by_fft(values.movedim(axis, -1), inverse).movedim(-1, axis)
        else:
            matrix = torch.from_numpy(_matrix(values.shape[axis])).to(values)
            values = along_axis(values, matrix if inverse else matrix.T, axis)
    return values


def along_axis(values: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Multiply by an (inputs, outputs) matrix along one axis."""
    axis %= values.ndim
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if math.prod(after) < settings.SHORT_STRIDE:
        return (values.movedim(axis, -1).contiguous() @ matrix).movedim(-1, axis)
    stacked = values.reshape(math.prod(before), len(matrix), math.prod(after))
    return (matrix.T @ stacked).reshape(*before, matrix.shape[1], *after)


def hartley(values: Tensor, axes: Iterable[int]) -> Tensor:
    """Real numbers for the Fourier modes: real part less imaginary. It is its own inverse."""
    if not values.numel():
        return values
    modes = torch.fft.fftn(values, dim=tuple(axes), norm="ortho")
    return modes.real - modes.imag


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
    rows = rows[:: max(len(rows) // max(settings.GLANCE // rows.shape[1], settings.FEWEST_KEPT), 1)]
    floor = 1e-10 * float(rows.square().mean()) + torch.finfo(rows.dtype).tiny

    def spread(modes: Tensor) -> float:
        return float((modes.square().mean(dim=0) + floor).log().mean())

    found = []
    for shape in shapes:
        modes, axes = rows, list[int]()
        for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
            trial = cosine_rows(modes, shape, (axis,))
            if spread(trial) < spread(modes) - settings.CODING_GAIN:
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
