"""The dense map's sums and products, each against the plain formula."""

import numpy as np
import pytest

from linbench.baseline import all_finite, as_pair, settings
from linbench.baseline.core.linalg import row_products
from linbench.baseline.exact.scatter import Scatter
from linbench.memory import Budget
from tests.reference import assert_close


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("count", "width", "kind"),
    [
        (9, 9, "triangle"),
        (6, 11, "triangle"),
        (10, 9, "triangle"),
        (6, 11, "dense"),
        (1, 4, "dense"),
        (9, 9, "sparse"),
        (5, 12, "sparse"),
    ],
)
def test_row_products(count, width, kind, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, width))
    if kind == "triangle":
        rows = np.triu(rows, -int(count > width))[:, rng.permutation(width)]
    if kind == "sparse":
        rows *= rng.random(rows.shape) < 0.25
    before = rows.copy()
    assert np.allclose(np.tril(row_products(rows)), np.tril(rows @ rows.T), atol=1e-12)
    assert np.array_equal(rows, before)


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("autoencodes", [False, True])
@pytest.mark.parametrize("deferred", [0, 7, 20])
def test_the_moments_do_not_depend_on_when_rows_are_summed(
    monkeypatch, deferred, autoencodes, merged
):
    for name, value in {"SUMMED_ROWS": 64, "SUMMED_NUMBERS": 1, "UNSUMMED_SAMPLES": 10}.items():
        monkeypatch.setattr(settings, name, value)
    rng = np.random.default_rng(deferred)
    x = 5 + rng.normal(size=(700, 6))
    y = x if autoencodes else x @ rng.normal(size=(6, 4)) + rng.normal(size=(700, 4))
    sums = Scatter(Budget(1))
    ends = np.sort(rng.choice(np.arange(1, 700), 19, replace=False))
    for place, rows in enumerate(np.split(np.arange(700), ends)):
        sums.add(*as_pair(x[rows], None if autoencodes else y[rows]), in_memory=place < deferred)
    if merged:
        state, sums = sums.state(), Scatter(Budget(1))
        sums.merge(state)
    problem = sums.problem()
    assert sums.count == 700
    assert_close(problem.inputs.T @ problem.inputs, x.T @ x / 700, 1e-12)
    assert_close(problem.inputs.T @ problem.targets, x.T @ y / 700, 1e-12)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_all_finite(dtype):
    huge = np.full((3, 4, 5), np.finfo(dtype).max, dtype)
    assert all_finite(huge)
    for bad in (np.nan, np.inf, -np.inf):
        values = np.ones((3, 4, 5), dtype)
        values[2, 1, 3] = bad
        assert not all_finite(values)
        assert all_finite(values[:, ::2])
