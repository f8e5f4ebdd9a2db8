import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA

from linbench.data import SyntheticMarketDataModule
from linbench.errors import LinbenchError
from linbench.metrics.factors import aligned_correlations


def whole(data):
    returns = torch.cat([data.split(name).inputs for name in data.split_names])
    factors = torch.cat([data.factors(name) for name in data.split_names])
    return returns.double().numpy(), factors.double().numpy()


def lag_one(series):
    return np.corrcoef(series[1:], series[:-1])[0, 1]


def test_the_last_fifth_is_for_testing_and_later_days_change_no_earlier_one():
    data = SyntheticMarketDataModule()
    assert [len(data.factors(name)) for name in data.split_names] == [1400, 200, 400]
    for short, long in zip(whole(SyntheticMarketDataModule(n_days=50)), whole(data), strict=True):
        np.testing.assert_allclose(short, long[:50], rtol=1e-6)


def test_moments_are_those_of_the_stated_processes():
    data = SyntheticMarketDataModule(n_days=100_000)
    returns, factors = (part / 0.15 for part in whole(data))
    persistence = np.array([0.08, 0.6, 0.7])
    np.testing.assert_allclose([lag_one(each) for each in factors.T], persistence, atol=0.015)
    shocks = factors[1:] - persistence * factors[:-1]
    np.testing.assert_allclose(shocks.mean(0), [0.0008, 0, 0], atol=1.5e-4)
    np.testing.assert_allclose(shocks.std(0), [(1e-5 / 0.05) ** 0.5, 0.003, 0.004], rtol=0.03)
    np.testing.assert_allclose(
        np.corrcoef(shocks.T)[[0, 0, 1], [1, 2, 2]], [0.2, -0.4, -0.2], atol=0.025
    )

    noise = returns - factors @ data.loadings.numpy().T
    np.testing.assert_allclose(np.cov(noise.T), 1e-3 * np.eye(10), atol=4e-5)
    for squares, a, b in ((shocks[:, :1] ** 2, 0.1, 0.85), (noise**2, 0.05, 0.9)):
        clustering = a * (1 - a * b - b**2) / (1 - 2 * a * b - b**2)  # of a GARCH(1, 1)
        assert np.mean([lag_one(each) for each in squares.T]) == pytest.approx(clustering, rel=0.15)


def test_loadings_have_the_stated_distributions():
    drawn = np.stack([SyntheticMarketDataModule(n_days=9, seed=s).loadings for s in range(400)])
    means = [[1] * 10, [0.5] * 5 + [-0.3] * 5, [0.4] * 3 + [-0.2] * 3 + [0] * 4]
    np.testing.assert_allclose(drawn.mean(0).T, means, atol=0.05)
    np.testing.assert_allclose(
        drawn.std(0).T, [[0.3] * 10, [0.2] * 10, [0.2] * 3 + [0.1] * 7], rtol=0.15
    )
    assert drawn[..., 0].min() == np.float32(0.3)


def test_the_papers_figures_lie_among_those_of_twenty_seeds():
    errors, correlations = [], []
    for seed in range(20):
        returns, factors = whole(SyntheticMarketDataModule(seed=seed))
        pca, test = PCA(3).fit(returns[:1600]), returns[1600:]
        errors.append(np.mean((pca.inverse_transform(pca.transform(test)) - test) ** 2))
        correlations.append(aligned_correlations(pca.transform(test), factors[1600:])[0])
    assert np.mean(errors) == pytest.approx(1.6e-5, abs=0.05e-5)
    assert min(correlations) < 0.81 < max(correlations)


@pytest.mark.parametrize(("days", "message"), [(1, "n_days"), (2, "too few"), (10**13, "memory")])
def test_impossible_lengths_are_refused(days, message):
    with pytest.raises(LinbenchError, match=message):
        SyntheticMarketDataModule(n_days=days).setup()
