"""Data that breaks a naive solver, through each way of feeding it."""

import numpy as np
import pytest
import torch

import linbench
from tests.reference import assert_close, from_pairs, pairs


def streamed(x, y=None, **options):
    moments = linbench.Moments()
    for start in range(0, len(x), 100):
        moments.update(x[start : start + 100], None if y is None else y[start : start + 100])
    return moments.solve(**options)


pytestmark = [
    pytest.mark.parametrize("solve", [linbench.fit, streamed]),
    pytest.mark.parametrize(("n", "p"), [(200, 12), (3000, 12), (20, 60), (1500, 230), (230, 300)]),
]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_mean_of_a_million(solve, n, p, dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    y = (x @ rng.normal(size=(p, 8)) + rng.normal(size=(n, 8)) + 1e6).astype(dtype)
    x = (x + 1e6).astype(dtype)
    for targets in (y, x):
        mse = from_pairs(x, targets, 3, rcond=1e-8)[2]
        assert solve(x, targets, rank=3).train_mse == pytest.approx(mse, rel=1e-7)


def test_a_mean_of_a_million_without_a_bias(solve, n, p):
    x, y = (a + 1e6 for a in pairs(0, n, p, 8))
    mse = from_pairs(x, y, 3, affine=False)[2]
    assert solve(x, y, rank=3, affine=False).train_mse == pytest.approx(mse, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scales_a_million_apart(solve, n, p, dtype):
    x, y = pairs(0, n, p, 8)
    x = (x * np.where(np.arange(p) < 3, 1e3, 1e-3)).astype(dtype)
    for targets in (y, x):
        matrix, bias, mse = from_pairs(x, targets, 6)
        fitted = solve(x, targets, rank=6)
        assert fitted.train_mse == pytest.approx(mse, rel=1e-6)
        assert_close(fitted(x.astype(float)), x @ matrix.T + bias, 1e-6)


def test_constant_and_duplicated_columns(solve, n, p):
    x, y = pairs(0, n, p, 8)
    x[:, 0], x[:, 1], x[:, 2] = 0.1, 0, x[:, 3]
    assert_close(solve(x, y, rank=5).matrix, from_pairs(x, y, 5)[0], 1e-7)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.bfloat16, torch.bool])
def test_narrow_types(solve, n, p, dtype):
    x = torch.randint(256, (n, p), generator=torch.Generator().manual_seed(0))
    x = x > 127 if dtype == torch.bool else x.to(dtype)
    y = pairs(0, n, p, 8)[1]
    assert_close(solve(x, y, rank=3).matrix, from_pairs(x.double(), y, 3)[0], 1e-7)


@pytest.mark.parametrize("offset", [0, 100])
def test_float32_rounding_is_not_inverted(solve, n, p, offset):
    rng = np.random.default_rng(0)
    codes, mixing = (rng.normal(size=s).astype(np.float32) for s in [(n, 4), (4, p)])
    x, exact = codes @ mixing + offset, codes.astype(float) @ mixing + offset
    y = rng.normal(size=(n, 8))
    fitted = solve(x, y)
    assert fitted.rank == 4
    assert_close(fitted.matrix, from_pairs(exact, y)[0], 1e-4)
    assert solve(x).rank == 4


def test_constant_data_gives_the_mean(solve, n, p):
    y = pairs(0, n, p, 3)[1]
    for ridge in (0.0, "auto"):
        fitted = solve(np.full((n, p), 0.3), y, rank=2, ridge=ridge)
        assert_close(fitted(np.ones((1, p)))[0], y.mean(0))
        assert fitted.train_mse == pytest.approx(y.var(0).mean())
    assert solve(np.full((n, p), 0.3)).rank == 0


def test_a_fit_survives_an_svd_that_does_not_converge(monkeypatch, solve, n, p):
    """LAPACK's fast driver fails on rare matrices, and which those are depends on the machine."""
    x, y = pairs(0, n, p, 3)
    expected = solve(x, y, rank=2).matrix

    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    assert_close(solve(x, y, rank=2).matrix, expected)
