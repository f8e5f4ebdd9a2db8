"""With few samples, the baseline keeps up with the method that a field would use."""

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import linbench
from linbench.baseline import BaselineFitter, FitOptions, as_pair
from tests.baseline.planted import mse


def split(x, y, train, val):
    """Training, validation and test pairs, in the given order."""
    return zip(*(np.split(side, [train, train + val]) for side in (x, y)), strict=True)


def baseline_mse(train, val, test):
    return mse(linbench.fit(*train, form="auto", val=val)(test[0]), test[1])


def windows(series, lookback, horizon):
    cut = series[
        np.arange(len(series) - lookback - horizon + 1)[:, None] + np.arange(lookback + horizon)
    ]
    return cut[:, :lookback], cut[:, lookback:]


@pytest.mark.parametrize("seed", range(2))
def test_a_few_inputs_among_many(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(700, 300))
    y = x[:, rng.choice(300, 4, replace=False)] @ [1, -1, 1, 1] + 0.5 * rng.normal(size=700)
    train, val, test = split(x, y, 90, 90)
    lasso = LassoCV().fit(*train)
    assert baseline_mse(train, val, test) < 1.05 * mse(lasso.predict(test[0]), test[1])


def test_few_samples_in_unlike_units():
    ours, theirs = 0, 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(1050, 20))
        y = values @ rng.normal(size=(20, 1)) / 3 + rng.normal(size=(1050, 1))
        train, val, test = split(values * np.geomspace(1e-3, 1e3, 20), y, 40, 10)
        ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-2, 1e3, 20))).fit(*train)
        ours += baseline_mse(train, val, test)
        theirs += mse(ridge.predict(test[0]), test[1])
    assert ours < 1.05 * theirs


def test_a_map_on_a_graph():
    rng = np.random.default_rng(0)
    graph = np.zeros((120, 120))
    graph[rng.integers(120, size=(4, 120)), np.arange(120)] = rng.uniform(0.3, 1, (4, 120))
    x = rng.normal(size=(700, 120))
    train, val, test = split(x, x @ graph + 0.2 * rng.normal(size=x.shape), 250, 100)
    assert baseline_mse(train, val, test) < 1.1 * mse(test[0] @ graph, test[1])


def test_scattered_points_of_a_smooth_field():
    rng = np.random.default_rng(0)
    points = rng.random((150, 2))
    covariance = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 0.2)
    clean = rng.multivariate_normal(np.zeros(150), covariance, 600)
    train, val, test = split(clean + 0.4 * rng.normal(size=clean.shape), clean, 200, 100)
    wiener = np.linalg.solve(covariance + 0.16 * np.eye(150), covariance)
    assert baseline_mse(train, val, test) < 1.1 * mse(test[0] @ wiener, test[1])


def test_inputs_that_are_fourier_modes_of_the_target():
    rng = np.random.default_rng(0)
    images = rng.normal(size=(260, 1, 12, 12))
    modes = np.fft.fft2(images, norm="ortho")
    x = np.concatenate([modes.real, modes.imag], axis=1)
    train, val, test = split(x, images + 0.1 * rng.normal(size=images.shape), 120, 40)
    assert baseline_mse(train, val, test) < 1.1 * 0.1**2


@pytest.mark.parametrize(("back", "ahead"), [(300, 0), (100, 100)])
def test_a_long_filter(back, ahead):
    rng = np.random.default_rng(0)
    taps = rng.normal(size=back + ahead + 1) / np.sqrt(back + ahead)
    dry = rng.normal(size=(100, 1, 700))
    wet = lfilter(taps, 1, np.pad(dry, [(0, 0), (0, 0), (0, ahead)]))[..., ahead:]
    train, val, test = split(dry, wet + 0.1 * rng.normal(size=wet.shape), 60, 20)
    assert baseline_mse(train, val, test) < 1.05 * 0.1**2


def test_an_impulse_response_that_fades():
    rng = np.random.default_rng(0)
    drive = rng.normal(size=1500)
    response = np.exp(-np.arange(150) / 15) * np.sin(np.arange(150) / 6)
    x = windows(drive[:, None], 150, 0)[0]
    y = x[:, ::-1, 0] @ response + rng.normal(size=len(x))
    train, val, test = split(x, y[:, None], 300, 200)
    assert baseline_mse(train, val, test) < 1.1 * mse(test[0][:, ::-1, 0] @ response, test[1])


def test_series_that_drive_each_other():
    rng = np.random.default_rng(0)
    step, series = np.array([[0.4, 0.5, 0], [0, 0.4, 0.5], [-0.5, 0, 0.4]]), [np.zeros(3)]
    for shock in rng.normal(size=(4000, 3)):
        series.append(series[-1] @ step + shock)
    parts = np.split(np.array(series), [1500, 1900])
    train, val, test = (windows(part, 48, 2) for part in parts)
    best = np.stack([test[0][:, -1] @ step, test[0][:, -1] @ step @ step], axis=1)
    assert baseline_mse(train, val, test) < 1.05 * mse(best, test[1])


def test_many_short_series_whose_level_drifts():
    series = np.exp(0.04 * np.random.default_rng(0).normal(size=(300, 60)).cumsum(axis=1))
    series /= series[:, :40].mean(axis=1, keepdims=True)
    parts = zip(*(windows(row[:40], 20, 10) for row in series), strict=True)
    train = tuple(map(np.concatenate, parts))
    val, test = ((series[:, end - 30 : end - 10], series[:, end - 10 : end]) for end in (50, 60))
    persistence = mse(test[0][:, -1:].repeat(10, axis=1), test[1])
    assert baseline_mse(train, val, test) < 1.05 * persistence


def test_a_trend_of_one_short_period_is_not_followed():
    rng = np.random.default_rng(0)
    drift = np.where(np.arange(1500) < 1000, 0.04, -0.04)[:, None]
    parts = np.split((rng.normal(size=(1500, 4)) + drift).cumsum(axis=0), [850, 1000])
    train, val, test = (windows(part, 48, 48) for part in parts)
    persistence = mse(test[0][:, -1:].repeat(48, axis=1), test[1])
    assert baseline_mse(train, val, test) < 1.02 * persistence


@pytest.mark.parametrize("blank", [0, 30])
def test_a_known_operator_with_fewer_signals_than_cells(blank):
    rng, inside = np.random.default_rng(0), np.arange(100) >= blank
    signals, operator = rng.normal(size=(260, 100)).cumsum(axis=1) / 5, rng.normal(size=(90, 100))
    signals, operator = signals * inside, operator * inside
    seen = signals @ operator.T + 0.1 * rng.normal(size=(260, 90))
    train, val, test = split(seen, signals, 30, 30)
    fitter = BaselineFitter(FitOptions.checked(True, "auto", operator, "inverse", 0.1, None))
    fitter.update(*as_pair(*train))
    fitter.update_validation(*as_pair(*val))
    covariance = np.minimum.outer(*2 * [np.arange(1, 101)]) / 25 * np.outer(inside, inside)
    gram = operator @ covariance @ operator.T + 0.01 * np.eye(90)
    best = mse(test[0] @ np.linalg.solve(gram, operator @ covariance), test[1])
    assert mse(fitter.solve(90).held_out(test[0]), test[1]) < 1.5 * best
    assert (
        mse(linbench.fit_operator(train[1], operator, noise_std=0.1)(test[0]), test[1]) > 5 * best
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_baseline_is_never_clearly_behind_the_dense_map(seed):
    rng = np.random.default_rng(seed)
    shape, outputs = [(24,), (3, 8), (1, 6, 6), (20, 2)][seed], int(rng.integers(1, 30))
    x = rng.normal(size=(1400, *shape))
    y = x.reshape(1400, -1) @ rng.normal(size=(x[0].size, outputs)) + rng.normal(
        size=(1400, outputs)
    )
    train, val, test = split(x, y, 80 * (seed + 1), 15)
    dense = linbench.fit(*train, ridge="auto")
    assert baseline_mse(train, val, test) < 1.03 * mse(dense(test[0]), test[1])


def test_no_limit_on_memory():
    x = np.random.default_rng(0).normal(size=(60, 4))
    baseline = linbench.fit(x, x[:, :2] - x[:, 2:], form="auto", memory_gb=np.inf)
    assert mse(baseline(x), x[:, :2] - x[:, 2:]) < 1e-20
