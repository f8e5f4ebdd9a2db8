"""The paper's formulas with nothing but a plain SVD, to test the package against."""

import numpy as np


def truncated(matrix, rank):
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return (u[:, :rank] * s[:rank]) @ vt[:rank]


def from_moments(gram, cross, rank):
    """(C L⁺ᵀ)ᵣ L⁺."""
    u, s, _ = np.linalg.svd(gram, hermitian=True)
    real = s > 1e-11 * s[0]
    inverse = (u[:, real] / np.sqrt(s[real])).T
    return truncated(cross @ inverse.T, rank) @ inverse


def from_pairs(x, y, rank=None, affine=True, ridge=0.0, rcond=1e-11):
    """The sample form (T V Vᵀ)ᵣ X⁺, with the ridge as extra samples. Returns A, b and the MSE."""
    x, y = (np.asarray(a, dtype=np.float64).reshape(len(a), -1) for a in (x, y))
    mean_x, mean_y = x.mean(0) * affine, y.mean(0) * affine
    inputs, targets = x - mean_x, y - mean_y
    if ridge:
        inputs = np.vstack([inputs, np.sqrt(ridge * len(x)) * np.eye(x.shape[1])])
        targets = np.vstack([targets, np.zeros((x.shape[1], y.shape[1]))])
    v, s, ut = np.linalg.svd(inputs, full_matrices=False)
    real = s > rcond * s[0]
    matrix = truncated(targets.T @ v[:, real], rank) / s[real] @ ut[real]
    mse = np.mean(((x - mean_x) @ matrix.T - (y - mean_y)) ** 2)
    return matrix, mean_y - matrix @ mean_x, mse


def pairs(seed, n, p, q, data_rank=None, noise=0.3):
    rng = np.random.default_rng(seed)
    k = data_rank or p
    x = (rng.normal(size=(n, k)) * np.geomspace(1, 0.1, k)) @ np.linalg.qr(rng.normal(size=(p, k)))[
        0
    ].T
    x += rng.normal(size=p)
    return x, x @ rng.normal(size=(p, q)) + noise * rng.normal(size=(n, q)) + rng.normal(size=q)


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(
        np.asarray(actual), expected, rtol=0, atol=tolerance * np.abs(expected).max()
    )
