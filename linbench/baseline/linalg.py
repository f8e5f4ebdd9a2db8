"""Leading singular vectors, by the cheapest method that is accurate for the matrix at hand."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from linbench.baseline.samples import EPS64

LARGE = 3000  # past this side, a full eigendecomposition costs more than iterating
TOLERANCE = 1e-5  # of the iteration, as a share of the error that its answer leaves


def worth_iterating(side: int, rank: int) -> bool:
    return side > LARGE and 8 * rank <= side


def gram_eigenpairs(
    matrix: np.ndarray, count: int, *, faint: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """The leading eigenpairs of `matrix @ matrix.T`, or None where an SVD should be taken.

    Squaring is several times faster than an SVD but halves the digits of small singular values.
    It is used when no wanted value is small, when an SVD would take minutes, or when the `faint`
    directions do not matter.
    """
    side = len(matrix)
    work = side * matrix.size
    if work < 1e7:
        return None
    gram = matrix @ matrix.T
    if 8 * count < side:
        values, vectors = eigh(gram, subset_by_index=(side - count, side - 1), check_finite=False)
    else:
        values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    if faint and values[-1] <= 1e-8 * values[0] and work < 1e11:
        return None
    real = values > 4 * np.sqrt(side) * EPS64 * values[0]
    return values[real], vectors[:, real]


def singular_triplets(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Left vectors, squared singular values and right vectors, without the null space."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    real = values > 4 * np.sqrt(max(matrix.shape)) * EPS64 * values.max(initial=0)
    return left[:, real], values[real] ** 2, right[real].T


def leading_directions(
    matrix: np.ndarray, count: int, *, faint: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` squared singular values, descending, and their right vectors as columns."""
    count = min(count, *matrix.shape)
    few = not faint and 20 * (count + 16) <= min(matrix.shape)
    if few or worth_iterating(min(matrix.shape), count):
        total = float(np.vdot(matrix, matrix))
        return iterate(lambda block: matrix.T @ (matrix @ block), matrix.shape[1], count, total)
    wide = len(matrix) < matrix.shape[1]
    pairs = gram_eigenpairs(matrix if wide else matrix.T, count, faint=faint)
    if pairs is None:
        _, values, vectors = singular_triplets(matrix)
        return values[:count], vectors[:, :count]
    values, vectors = pairs
    return values, matrix.T @ (vectors / np.sqrt(values)) if wide else vectors


def iterate(
    apply: Callable[[np.ndarray], np.ndarray], size: int, count: int, total: float
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenpairs of a positive semi-definite operator, by block Lanczos.

    The error left is `total` less the sum of the eigenvalues. The basis grows until a step, and
    all later steps at the observed rate, lower that error by under `TOLERANCE` of itself. A flat
    spectrum takes more steps; at worst the basis fills the space, which is exact.
    """
    width = min(count + 16, size)
    blocks: list[np.ndarray] = []
    projected = np.empty((0, 0))
    image = apply(np.random.default_rng(0).standard_normal((size, width)))
    captured, last_gain = 0.0, np.inf
    while len(projected) < size:
        block = image[:, : size - len(projected)]
        for _ in range(2 if blocks else 1):  # once is not enough when the block has collapsed
            for earlier in blocks:
                block = block - earlier @ (earlier.T @ block)
            block = np.linalg.qr(block)[0]
        blocks.append(block)
        image = apply(block)
        projected = np.pad(projected, (0, block.shape[1]))
        projected[-block.shape[1] :] = np.hstack([image.T @ earlier for earlier in blocks])
        values, vectors = eigh(
            projected, subset_by_index=(len(projected) - count, len(projected) - 1)
        )
        gain, captured = values.sum() - captured, values.sum()
        allowed = TOLERANCE * (total - captured) + 1e-14 * total
        if gain <= allowed * (1 - min(gain / last_gain, 0.99)):
            break
        last_gain = gain
    real = np.flatnonzero(values > 4 * np.sqrt(size) * EPS64 * values[-1])[::-1]
    return values[real], np.hstack(blocks) @ vectors[:, real]
