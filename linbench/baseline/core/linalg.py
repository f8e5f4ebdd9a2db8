"""Leading singular vectors, by the cheapest method that is accurate for the given matrix."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh, lapack, qr, svd

from linbench.baseline import settings
from linbench.baseline.core.samples import EPS64

Operator = Callable[[np.ndarray], np.ndarray]  # a symmetric matrix, applied to columns


def worth_iterating(side: int, rank: int) -> bool:
    return side > settings.LARGE and 8 * rank <= side


def row_products(rows: np.ndarray) -> np.ndarray:
    """`rows @ rows.T`, in column order. Only its lower triangle is sure to be filled.

    Some columns of a pivoted Cholesky factor make an upper triangular matrix U. With V for the
    other columns, the result is UUᵀ + VVᵀ, and LAPACK's `dlauum` gives UUᵀ for a third of the work.
    """
    count, width = rows.shape
    if np.count_nonzero(rows[-1]) > width - count + 1:
        return (rows @ rows.T).T
    last_row = np.full(width, -1)  # in which each column is not zero
    for place, row in enumerate(rows):
        last_row[row != 0] = place
    ends, columns = np.unique(last_row, return_index=True)
    triangle = columns[ends >= 0]
    if len(triangle) < count:
        return (rows @ rows.T).T
    products = lapack.dlauum(rows.take(triangle, axis=1).T, lower=True, overwrite_c=True)[0]
    if width > count:
        others = np.delete(rows, triangle, axis=1)
        products += (others @ others.T).T
    return products


def gram_eigenpairs(
    matrix: np.ndarray, count: int, *, faint: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """The leading eigenpairs of `matrix @ matrix.T`, or None where an SVD should be taken.

    Squaring is several times faster than an SVD but halves the digits of small singular values.
    It is used when no wanted value is small, when an SVD would take minutes, or when the `faint`
    directions do not matter.
    """
    work = len(matrix) * matrix.size
    if work < 1e7:
        return None
    values, vectors = eigenpairs(matrix @ matrix.T, count)
    any_faint = len(values) < min(count, len(matrix)) or values[-1] <= 1e-8 * values[0]
    return None if faint and any_faint and work < 1e11 else (values, vectors)


def eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading ones of a positive semi-definite matrix, without the null space."""
    side = len(gram)
    if 8 * count < side:
        values, vectors = eigh(gram, subset_by_index=(side - count, side - 1), check_finite=False)
    else:
        values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    real = values > 4 * np.sqrt(side) * EPS64 * values[0]
    return values[real], vectors[:, real]


def singular_triplets(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Left vectors, squared singular values and right vectors, without the null space."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices; QR is more robust
        left, values, right = svd(matrix, full_matrices=False, lapack_driver="gesvd")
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
    apply: Operator, size: int, count: int, total: float, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenpairs of a positive semi-definite operator, by block Lanczos.

    The error left is `total` less the sum of the eigenvalues. The basis grows until a step, and
    all later steps at the observed rate, lower that error by under a small share of itself. A flat
    spectrum takes more steps; at worst the basis fills the space, which is exact. `start` holds a
    guess at the vectors.
    """
    width = min(count + 16, size)
    blocks: list[np.ndarray] = []
    projected = np.empty((0, 0))
    image = np.random.default_rng(0).standard_normal((size, width))
    known = 0 if start is None else min(start.shape[1], width)
    image[:, known:] = apply(image[:, known:])
    if start is not None:
        image[:, :known] = start[:, :known]
    captured, last_gain = 0.0, np.inf
    while len(projected) < size:
        block = image[:, : size - len(projected)]
        for _ in range(2 if blocks else 1):  # once is not enough when the block has collapsed
            for earlier in blocks:
                block = block - earlier @ (earlier.T @ block)
            block = qr(block, mode="economic", check_finite=False)[0]
        blocks.append(block)
        image = apply(block)
        projected = np.pad(projected, (0, block.shape[1]))
        projected[-block.shape[1] :] = np.hstack([image.T @ earlier for earlier in blocks])
        values, vectors = eigh(
            projected, subset_by_index=(len(projected) - count, len(projected) - 1)
        )
        gain, captured = values.sum() - captured, values.sum()
        allowed = settings.ITERATION_TOLERANCE * (total - captured) + 1e-14 * total
        if gain <= allowed * (1 - min(gain / last_gain, 0.99)):
            break
        last_gain = gain
    real = np.flatnonzero(values > 4 * np.sqrt(size) * EPS64 * values[-1])[::-1]
    return values[real], np.hstack(blocks) @ vectors[:, real]


def quadrature(apply: Operator, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for each column z, so that zᵀf(A)z is about Σ weight·f(node).

    This is Gauss quadrature by Lanczos steps (Golub and Meurant). It holds for any smooth f.
    """
    tiny, squares = np.finfo(float).tiny, (columns**2).sum(axis=0)
    vectors, carried = columns / np.sqrt(squares + tiny), 0.0
    tridiagonal = np.zeros((len(squares), settings.QUADRATURE_NODES + 1, settings.QUADRATURE_NODES))
    for step in range(settings.QUADRATURE_NODES):
        image = apply(vectors) - carried
        tridiagonal[:, step, step] = along = (image * vectors).sum(axis=0)
        image -= along * vectors
        tridiagonal[:, step + 1, step] = across = np.linalg.norm(image, axis=0)
        vectors, carried = image / (across + tiny), across * vectors
    nodes, rotations = np.linalg.eigh(tridiagonal[:, :-1])
    return nodes, squares[:, None] * rotations[:, 0] ** 2
