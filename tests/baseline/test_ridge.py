import numpy as np
import pytest

import linbench
from linbench.baseline import settings
from linbench.baseline.exact import routes
from linbench.data import MedMNISTDataModule
from tests.reference import assert_close, pairs


def held_out(fitted, x, y):
    return fitted.rank_curve(x, y)[-1]


def best_on_a_grid(train, test, rank):
    ridges = np.geomspace(1e-6, 1e2, 25)
    return min(held_out(linbench.fit(*train, rank=rank, ridge=ridge), *test) for ridge in ridges)


def split(x, y, n):
    return (x[:n], y[:n]), (x[n:], y[n:])


@pytest.mark.parametrize("n", [60, 100, 130, 1200])
@pytest.mark.parametrize("rank", [3, 20, None])
@pytest.mark.parametrize("noise", [0.3, 3.0])
def test_auto_is_near_the_best_ridge(n, rank, noise):
    train, test = split(*pairs(n, n + 2000, 100, 40, noise=noise), n)
    tuned = linbench.fit(*train, rank=rank, ridge="auto")
    assert held_out(tuned, *test) < 1.05 * best_on_a_grid(train, test, rank)


@pytest.mark.parametrize("rank", [2, 20])
def test_auto_suits_a_low_rank_map_under_heavy_noise(rank):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2200, 100))
    y = x @ rng.normal(size=(100, 2)) @ rng.normal(size=(2, 200)) / 14 + rng.normal(
        size=(2200, 200)
    )
    train, test = split(x, y, 200)
    tuned = linbench.fit(*train, rank=rank, ridge="auto")
    assert held_out(tuned, *test) < 1.05 * best_on_a_grid(train, test, rank)


@pytest.mark.parametrize("n", [70, 110])
def test_repeated_samples_do_not_pass_for_more_data(n):
    train, _ = split(*pairs(0, n, 100, 40, noise=2.0), n)
    once = linbench.fit(*train, rank=10, ridge="auto")
    for times in (2, 20):
        repeated = linbench.fit(*(np.tile(a, (times, 1)) for a in train), rank=10, ridge="auto")
        assert repeated.ridge == pytest.approx(once.ridge, rel=0.02)


@pytest.mark.parametrize("shape", [(200, 300, 100), (1100, 200, 100)])
def test_auto_on_the_iterative_route(monkeypatch, shape):
    n, p, q = shape
    train, test = split(*pairs(0, n + 1000, p, q, noise=3.0), n)
    exact = linbench.fit(*train, rank=10, ridge="auto")
    monkeypatch.setattr(settings, "LARGE", 100)
    iterated = linbench.fit(*train, rank=10, ridge="auto")
    assert iterated.ridge != exact.ridge
    assert held_out(iterated, *test) == pytest.approx(held_out(exact, *test), rel=0.005)


@pytest.mark.parametrize("data_rank", [None, 5])
@pytest.mark.parametrize("n", [50, 2000])
def test_auto_leaves_noiseless_data_alone(n, data_rank):
    train, test = split(*pairs(0, n + 100, 20, 10, data_rank, noise=0), n)
    assert held_out(linbench.fit(*train, ridge="auto"), *test) < 1e-11


def test_an_autoencoder_keeps_its_whole_rank_for_held_out_data():
    x = pairs(0, 10, 30, 1)[0]
    tuned = linbench.fit(x, rank=30, ridge="auto")
    assert tuned.ridge == 0
    assert_close(tuned.matrix, np.eye(30))
    assert_close(tuned.truncate(4).matrix, linbench.fit(x, rank=4).matrix)


@pytest.mark.parametrize(
    ("name", "rank", "train_mse", "test_mse", "plain", "best", "known"),
    [
        ("retinamnist", 25, 3.930695e-4, 4.045312e-4, 9.37e-4, 5.84e-4, 5.45e-4),
        ("retinamnist", 100, 9.795033e-5, 1.285132e-4, 1.47e-3, 5.49e-4, 4.67e-4),
        ("breastmnist", 25, 3.274444e-3, 3.703605e-3, 4.19e-3, 3.88e-3, 3.84e-3),
        ("breastmnist", 100, 7.920943e-4, 1.293326e-3, 5.21e-3, 2.75e-3, 2.33e-3),
    ],
)
def test_medmnist_reference_values(real_data, name, rank, train_mse, test_mse, plain, best, known):
    data = MedMNISTDataModule(name, task="inverse", data_dir=real_data / "medmnist")
    train, test = data.split("train"), data.split("test")
    autoencoder = linbench.fit(train.targets, rank=rank)
    assert autoencoder.train_mse == pytest.approx(train_mse, rel=1e-5)
    assert held_out(autoencoder, test.targets, None) == pytest.approx(test_mse, rel=1e-5)
    assert held_out(linbench.fit(*train, rank=rank), *test) == pytest.approx(plain, rel=0.05)
    physics = linbench.fit_operator(train.targets, data.operator, noise_std=0.05, rank=rank)
    assert held_out(physics, *test) == pytest.approx(known, rel=0.02)
    moments = linbench.Moments()
    for batch in data.train_dataloader():
        moments.update(*batch)
    for tuned in (linbench.fit(*train, rank=rank, ridge="auto"), moments.solve(rank, ridge="auto")):
        assert held_out(tuned, *test) < 1.05 * best


@pytest.mark.parametrize("noise", [0, 1e-3, 3.0, 300.0])
@pytest.mark.parametrize("shape", [(200, 300, 40), (200, 300, 250), (1100, 200, 40)])
def test_a_factor_finds_the_whole_map_that_a_decomposition_finds(monkeypatch, shape, noise):
    n, p, q = shape
    train, test = split(*pairs(0, n + 1000, p, q, noise=noise), n)
    exact = linbench.fit(*train, ridge="auto")
    monkeypatch.setattr(settings, "LARGE", 100)
    factored = linbench.fit(*train, ridge="auto")
    assert held_out(factored, *test) == pytest.approx(held_out(exact, *test), rel=0.002, abs=1e-14)
    assert factored.train_mse == pytest.approx(held_out(factored, *train), rel=1e-6, abs=1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_quadrature_gives_each_columns_residual_at_nearby_ridges(seed):
    x, y = pairs(seed, 150, 200, 6, noise=1.0)
    gram = x @ x.T
    smoothing = routes.Factored(x, y, np.zeros(200)).smoothing(None)
    for ridge in np.trace(gram) / len(gram) * np.array([0.3, 1, 3]):
        residual = ridge * np.linalg.solve(gram + ridge * np.eye(150), y)
        assert smoothing(ridge).residual == pytest.approx((residual**2).sum(axis=0), rel=1e-5)
