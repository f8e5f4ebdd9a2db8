import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA

import linbench
from linbench import LinbenchError
from linbench.baseline import settings
from linbench.baseline.core import linalg
from linbench.baseline.exact import routes
from tests.reference import assert_close, from_pairs, pairs

SHAPES = [(60, 8, 5), (20, 50, 30), (3000, 12, 40), (1500, 260, 250), (240, 400, 300), (9, 1, 1)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize("ridge", [0.0, 0.05])
@pytest.mark.parametrize("autoencode", [True, False])
def test_every_route_matches_the_svd(shape, affine, ridge, autoencode):
    x, y = pairs(0, *shape)
    y = x if autoencode else y
    rank = min(4, *shape)
    fitted = linbench.fit(x, y, rank=rank, affine=affine, ridge=ridge)
    matrix, bias, mse = from_pairs(x, y, rank, affine, ridge)
    assert_close(fitted.matrix, matrix)
    assert_close(fitted(x), x @ matrix.T + bias)
    np.testing.assert_allclose(fitted.bias, bias, atol=1e-7)
    assert fitted.train_mse == pytest.approx(mse, rel=1e-8, abs=1e-20)


@pytest.mark.parametrize("seed", range(40))
def test_random_rank_deficient_problems(seed):
    rng = np.random.default_rng(seed)
    n, p, q = int(rng.choice([3, 12, 80, 1400])), *rng.integers(2, 40, 2)
    x, y = pairs(seed, n, p, q, data_rank=rng.integers(1, p + 1))
    options = {"affine": bool(seed % 2), "ridge": float(rng.choice([0, 0, 0.01]))}
    full = linbench.fit(x, y, **options)
    for rank in {1, int(rng.integers(1, min(p, q) + 1)), int(min(p, q))}:
        matrix, _, mse = from_pairs(x, y, rank, **options)
        for fitted in (full.truncate(rank), linbench.fit(x, y, rank=rank, **options)):
            assert fitted.rank == rank
            assert_close(fitted.matrix, matrix, 1e-7)
            assert fitted.train_mse == pytest.approx(mse, rel=1e-7, abs=1e-18)


@pytest.mark.parametrize("shape", [(300, 400, 350), (1500, 200, 300)])
@pytest.mark.parametrize("case", ["ridge", "exact", "singular", "flat", "autoencode"])
def test_the_iterative_route_reaches_the_optimum(monkeypatch, shape, case):
    monkeypatch.setattr(settings, "LARGE", 100)
    calls = []
    iterate = linalg.iterate
    monkeypatch.setattr(linalg, "iterate", lambda *a: calls.append(1) or iterate(*a))
    x, y = pairs(1, *shape, data_rank=150 if case == "singular" else None)
    y = {"flat": np.random.default_rng(2).normal(size=y.shape), "autoencode": x}.get(case, y)
    ridge = 0.02 if case in ("ridge", "flat") else 0.0
    fitted = linbench.fit(x, y, rank=10, ridge=ridge)
    assert calls
    assert fitted.train_mse == pytest.approx(from_pairs(x, y, 10, ridge=ridge)[2], rel=2e-5)
    assert np.mean((fitted(x).numpy() - y) ** 2) == pytest.approx(fitted.train_mse, rel=1e-9)


@pytest.mark.parametrize("shape", [(520, 700, 800), (520, 700, 90), (1500, 520, 600)])
@pytest.mark.parametrize("data_rank", [None, 200])
def test_one_factor_gives_the_exact_map_at_a_given_ridge(shape, data_rank):
    x, y = pairs(1, *shape, data_rank=data_rank)
    matrix, _, mse = from_pairs(x, y, 10, ridge=0.02)
    fitted = linbench.fit(x, y, rank=10, ridge=0.02)
    assert_close(fitted.matrix, matrix, 1e-7)
    assert fitted.train_mse == pytest.approx(mse, rel=1e-9)


def test_iteration_ends_on_targets_of_exactly_low_rank(monkeypatch):
    monkeypatch.setattr(settings, "LARGE", 100)
    x, y = pairs(1, 300, 400, 3)
    y = y @ np.random.default_rng(0).normal(size=(3, 200))
    assert_close(linbench.fit(x, y, rank=10).matrix, from_pairs(x, y, 10)[0], 1e-6)


def test_the_iterative_route_refuses_a_singular_gram_matrix():
    rows = pairs(0, 30, 40, 1, data_rank=5)[0]
    with pytest.raises(np.linalg.LinAlgError):
        routes.Factored(rows, rows, np.zeros(40)).regress(np.eye(40), 0.0)


def test_the_affine_autoencoder_is_pca():
    x = pairs(0, 200, 12, 1)[0]
    pca = PCA(3).fit(x)
    assert_close(linbench.fit(x, rank=3)(x), pca.inverse_transform(pca.transform(x)))


def test_full_rank_autoencoding_recovers_the_identity():
    assert_close(linbench.fit(pairs(0, 50, 7, 1)[0]).matrix, np.eye(7))


def test_uniqueness_is_a_gap_in_the_spectrum():
    axes = np.diag([3.0, 2.0, 2.0, 1.0, 0.0])
    full = linbench.fit(np.vstack([axes, -axes]))
    assert [full.truncate(rank).unique for rank in range(1, 6)] == [True, False, True, True, True]


@pytest.mark.parametrize("n", [15, 2000])
def test_weights_give_the_optimum_of_the_weighted_loss(n):
    x, y = pairs(0, n, 20, 6)
    weights = np.array([1, 100, 0.01, 3, 1, 0])
    fitted = linbench.fit(x, y, rank=2, weights=weights, ridge=0.01)
    root = np.sqrt(weights / weights.mean())
    matrix, _, mse = from_pairs(x, y * root, 2, ridge=0.01)
    assert_close(fitted.matrix.numpy() * root[:, None], matrix)
    assert fitted.train_mse == pytest.approx(mse)
    assert_close(fitted.rank_curve(x, y), fitted.rank_curve())


def test_rank_curves_and_the_matching_rank():
    x, y = pairs(0, 300, 10, 8)
    full = linbench.fit(x[:200], y[:200], ridge=0.1)
    for data, curve in [
        (slice(200), full.rank_curve()),
        (slice(200, None), full.rank_curve(x[200:], y[200:])),
    ]:
        assert curve[0] == pytest.approx(np.mean((y[data] - y[:200].mean(0)) ** 2))
        for rank in range(1, 9):
            error = full.truncate(rank)(x[data]).numpy() - y[data]
            assert curve[rank] == pytest.approx(np.mean(error**2))
    curve = full.rank_curve()
    assert full.matching_rank(curve[3]) == 3
    assert full.matching_rank(curve[3] * 0.999) == 4
    assert full.matching_rank(curve[-1] / 2) is None


def test_shapes_and_dtypes_follow_the_data():
    x, y = torch.rand(30, 2, 4, 4), torch.rand(30, 3, 2)
    fitted = linbench.fit(x, y.numpy(), rank=3)
    assert (fitted(x).shape, fitted(x).dtype) == (y.shape, torch.float32)
    assert (fitted.encoder.shape, fitted.decoder.shape) == ((3, 32), (6, 3))
    assert linbench.fit(x, y[:, 0, 0])(x).shape == (30,)
    assert_close(fitted.float()(x), fitted.double()(x), 1e-5)
    with pytest.raises(LinbenchError, match="takes samples of shape"):
        fitted(y)


def test_wide_data_needs_no_features_by_features_matrix():
    x = np.random.default_rng(0).normal(size=(20, 3, 224, 224)).astype(np.float32)
    values = np.linalg.svd((x - x.mean(0, dtype=float)).reshape(20, -1), compute_uv=False)
    fitted = linbench.fit(x, rank=5, memory_gb=0.1)
    assert fitted.train_mse == pytest.approx((values[5:] ** 2).sum() / x.size)


def test_a_fit_past_the_budget_is_refused_before_any_work(monkeypatch):
    huge = np.broadcast_to(np.float32(1), (200_000, 150_000))
    with pytest.raises(LinbenchError, match=r"needs about .* GB.*memory_gb"):
        linbench.fit(huge, rank=5)
    monkeypatch.setenv("LINBENCH_MEMORY_GB", "0.001")
    with pytest.raises(LinbenchError, match=r"budget of 0\.001 GB"):
        linbench.fit(np.ones((500, 500)))


GOOD = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        *[((GOOD,), {"rank": rank}, "from 1 to 3") for rank in (0, -1, 4, 1.5, True, "2")],
        *[((GOOD,), {"ridge": ridge}, "ridge") for ridge in (-1, np.nan, "best")],
        ((GOOD, GOOD[:3]), {}, "4 inputs but 3 targets"),
        ((GOOD[:0],), {}, "empty"),
        ((np.where(GOOD == 7, np.nan, GOOD),), {}, "inputs hold NaN.*sample 2"),
        ((np.ones((2000, 2)), np.append(np.ones(1999), np.inf)), {}, "targets.*sample 1999"),
        ((GOOD * 1e200,), {}, "overflow"),
        ((GOOD + 1j,), {}, "complex"),
        ((torch.ones(3, 2, dtype=torch.cfloat),), {}, "complex"),
        ((np.ma.masked_equal(GOOD, 3),), {}, "masked"),
        (([["a", "b"]],), {}, "numbers"),
        (([[1], [1, 2]],), {}, "not an array"),
        ((GOOD,), {"weights": [1, 2]}, "weights have shape"),
        ((GOOD,), {"weights": [1, 2, -1]}, "0 or more"),
        ((GOOD,), {"precision": "half"}, "precision"),
        ((GOOD,), {"memory_gb": -1}, "positive"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises(LinbenchError, match=message):
        linbench.fit(*arguments, **options)


def test_truncating_upwards_is_refused():
    with pytest.raises(LinbenchError, match="rank=None"):
        linbench.fit(pairs(0, 20, 5, 1)[0], rank=2).truncate(3)
