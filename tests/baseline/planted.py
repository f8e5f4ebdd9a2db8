"""Random linear maps of each structure, written with NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.fft import dctn, idctn


class Planted(NamedTuple):
    draw: object  # count -> inputs
    apply: object
    fewest: int  # samples that are enough to estimate it
    form: str  # words that the chosen form's name holds

    def pairs(self, rng, count, noise=0.1):
        x = self.draw(count)
        y = self.apply(x)
        return x, y + noise * rng.normal(size=y.shape)


def fields(rng, shape, axes):
    """Smooth, with some roughness and a mean."""
    sigma = [0] + [0.8 * (axis in axes) for axis in range(len(shape))]

    def draw(count):
        rough = rng.normal(size=(count, *shape))
        return 2 * ndimage.gaussian_filter(rough, sigma) + 0.5 * rough + 1

    return draw


def correlate(x, kernel, edges):
    """Channels first."""
    return np.stack(
        [
            sum(ndimage.correlate(x[:, i], taps[None], mode=edges) for i, taps in enumerate(row))
            for row in kernel
        ],
        axis=1,
    )


def convolution(rng, axes=None, last=None):
    axes = axes or int(rng.integers(1, 4))
    last = rng.random() < 0.5 if last is None else last
    grid = {1: (96,), 2: (14, 18), 3: (6, 8, 9)}[axes]
    inputs, outputs = map(int, rng.integers(1, 4, 2))
    width = 3 if axes == 3 else int(rng.choice([3, 5]))
    edges = rng.choice(["constant", "wrap", "mirror", "nearest"])
    kernel, bias = rng.normal(size=(outputs, inputs, *[width] * axes)) / 3, rng.normal()
    draw = fields(rng, (inputs, *grid), range(1, axes + 1))
    if not last:
        return Planted(draw, lambda x: correlate(x, kernel, edges) + bias, 24, "convolution")
    return Planted(
        lambda count: np.moveaxis(draw(count), 1, -1),
        lambda x: np.moveaxis(correlate(np.moveaxis(x, -1, 1), kernel, edges), 1, -1) + bias,
        24,
        "convolution",
    )


def strided(rng):
    kernel = rng.normal(size=(2, 1, 3, 3))
    draw = fields(rng, (1, 16, 16), (1, 2))
    return Planted(draw, lambda x: correlate(x, kernel, "constant")[..., ::2, ::2], 40, "blocks")


def enlarging(rng):
    kernel = rng.normal(size=(1, 1, 3, 3))

    def apply(x):
        return correlate(x.repeat(2, 2).repeat(2, 3), kernel, "constant")

    return Planted(fields(rng, (1, 8, 8), (1, 2)), apply, 20, "blocks")


def cropping(rng):
    kernel = rng.normal(size=(1, 2, 5, 5)) / 3
    draw = fields(rng, (2, 16, 16), (1, 2))
    return Planted(draw, lambda x: correlate(x, kernel, "wrap")[..., 2:-2, 2:-2], 20, "convolution")


def flattened(rng):
    kernel, draw = rng.normal(size=(1, 1, 3, 3)), fields(rng, (1, 12, 12), (1, 2))

    def apply(x):
        return correlate(x.reshape(-1, 1, 12, 12), kernel, "constant").reshape(x.shape)

    return Planted(lambda count: draw(count).reshape(count, -1), apply, 12, "3×3 convolution")


def fourier(rng):
    gains = np.fft.rfft2(rng.normal(size=(16, 16))) / 16
    draw = fields(rng, (1, 16, 16), (1, 2))
    return Planted(draw, lambda x: np.fft.irfft2(np.fft.rfft2(x) * gains), 80, "Fourier")


def cosine(rng):
    gains = rng.normal(size=(12, 20))

    def apply(x):
        return idctn(dctn(x, axes=(1, 2), norm="ortho") * gains, axes=(1, 2), norm="ortho")

    return Planted(fields(rng, (12, 20), (0, 1)), apply, 80, "cosine")


def second_difference(size, end):
    """Minus the second difference, with each end's condition written into its corner."""
    matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    if end == "periodic":
        matrix[0, -1] = matrix[-1, 0] = -1
    elif end == "free on the grid":
        matrix[0, 1] = matrix[-1, -2] = -2
    else:
        matrix[0, 0] = matrix[-1, -1] = {"free": 1, "fixed off the grid": 2, "fixed": 3}[end]
    return matrix


def walls(rng, ends=("fixed on the grid", "fixed on the grid")):
    """A screened Poisson equation on a box, by finite differences and a dense solve."""
    on_grid = [end == "fixed on the grid" for end in ends]
    inner = (..., *(slice(1, -1) if on else slice(None) for on in on_grid))
    rows, columns = (
        second_difference(size - 2, "fixed off the grid") if on else second_difference(size, end)
        for size, end, on in zip((14, 18), ends, on_grid, strict=True)
    )
    matrix = np.kron(rows, np.eye(len(columns))) + np.kron(np.eye(len(rows)), columns)
    inverse = np.linalg.inv(matrix + 0.05 * np.eye(len(matrix)))

    def apply(x):
        y = np.zeros_like(x)
        y[inner] = (x[inner].reshape(len(x), -1) @ inverse.T).reshape(x[inner].shape)
        return y

    return Planted(fields(rng, (14, 18), (0, 1)), apply, 60, "standing wave")


def banded(rng):
    matrix = np.triu(np.tril(rng.normal(size=(60, 60)), 3), -3)
    return Planted(fields(rng, (60,), (0,)), lambda x: x @ matrix, 240, "7 wide")


def patches(rng):
    side = int(rng.choice([3, 4]))
    matrix = rng.normal(size=(side,) * 4)

    def apply(x):
        blocks = x.reshape(len(x), 12 // side, side, 12 // side, side)
        return np.einsum("naibj,ijkl->nakbl", blocks, matrix).reshape(x.shape)

    return Planted(fields(rng, (1, 12, 12), (1, 2)), apply, 60, f"blocks of {side}×{side}")


def shared(rng):
    matrix, levels = rng.normal(size=(24, 6)) / 5, rng.normal(size=9)
    if rng.random() < 0.5:
        return Planted(fields(rng, (9, 24), (1,)), lambda x: x @ matrix, 120, "shared by 9")
    draw = fields(rng, (24, 9), (0,))
    return Planted(lambda n: draw(n) + levels, lambda x: matrix.T @ x, 120, "shared by 9")


def one_of_the_series(rng):
    """The target goes on from one input series."""
    matrix = rng.normal(size=(24, 4)) / 20
    matrix[-1] += 1
    draw = fields(rng, (24, 6), (0,))
    return Planted(draw, lambda x: matrix.T @ x[..., 4:5], 800, "one input channel")


def pointwise(rng):
    matrix = rng.normal(size=(3, 2))
    return Planted(fields(rng, (150, 3), ()), lambda x: x @ matrix + 1, 8, "shared by 150 points")


def gains(rng):
    each = rng.normal(size=60)
    return Planted(fields(rng, (60,), ()), lambda x: x * each, 80, "per cell")


def separable(rng):
    left, right = rng.normal(size=(10, 14)) / 4, rng.normal(size=(6, 9)) / 2
    return Planted(fields(rng, (14, 6), (0,)), lambda x: left @ x @ right, 100, "along each axis")


def changing(rng):
    kernel, gains = rng.normal(size=(1, 1, 3, 3)), rng.uniform(0.5, 1.5, (8, 8))
    draw = fields(rng, (1, 8, 8), (1, 2))
    return Planted(draw, lambda x: gains * correlate(x, kernel, "wrap"), 400, "place to place")


def near_identity(rng):
    left, right = rng.normal(size=(50, 1)) / 8, rng.normal(size=(1, 50)) / 4
    return Planted(fields(rng, (50,), ()), lambda x: x + x @ left @ right, 150, "then dense")


def low_rank(rng):
    left, right = rng.normal(size=(40, 3)) / 6, rng.normal(size=(3, 50))
    return Planted(fields(rng, (40,), ()), lambda x: x @ left @ right, 300, "rank 3")


def unlike_units(rng):
    units, matrix = 10 ** rng.uniform(-3, 3, 10), rng.normal(size=(10, 4))
    draw = fields(rng, (10,), ())
    return Planted(lambda n: draw(n) * units, lambda x: x / units @ matrix, 500, "dense")


KINDS = {
    kind.__name__: kind
    for kind in (
        convolution,
        strided,
        enlarging,
        cropping,
        flattened,
        fourier,
        cosine,
        walls,
        banded,
        patches,
        shared,
        one_of_the_series,
        pointwise,
        gains,
        separable,
        changing,
        near_identity,
        low_rank,
        unlike_units,
    )
}


def mse(predictions, targets):
    return float(np.mean((np.asarray(predictions).reshape(targets.shape) - targets) ** 2))
