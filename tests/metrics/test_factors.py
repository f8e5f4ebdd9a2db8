import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import orthogonal_procrustes
from scipy.stats import ortho_group
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score

from linbench.errors import LinbenchError
from linbench.metrics.factors import (
    aligned_correlations,
    compare_with_fama_french,
    explained_variance,
    varimax,
)

seeds = pytest.mark.parametrize("seed", range(5))


def market(seed, days=300):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(days, 3))
    return factors @ rng.normal(size=(3, 12)) + rng.normal(size=(days, 12)), factors


def criterion(loadings):
    return np.var(loadings**2, axis=0).sum()


@seeds
def test_varimax_reaches_the_maximum_found_by_trying_every_angle(seed):
    loadings = np.random.default_rng(seed).normal(size=(15, 2))
    angles = np.linspace(0, np.pi / 2, 2000)
    best = max(
        criterion(loadings @ [[c, -s], [s, c]])
        for c, s in zip(np.cos(angles), np.sin(angles), strict=True)
    )
    rotated, rotation = varimax(loadings, max_iterations=5000, tolerance=1e-14)
    assert criterion(rotated) == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(rotated, loadings @ rotation)


@seeds
def test_varimax_recovers_a_planted_simple_structure(seed):
    simple = np.kron(np.eye(3), np.linspace(0.2, 2, 5)[:, None])
    mixed = simple @ ortho_group.rvs(3, random_state=seed)
    rotated, _ = varimax(mixed, max_iterations=5000, tolerance=1e-14)
    np.testing.assert_allclose(np.sort(abs(rotated)), np.sort(simple), atol=1e-5)


@seeds
def test_shares_match_a_second_regression_on_the_rotated_factors(seed):
    returns, factors = market(seed)
    plain = LinearRegression(fit_intercept=False)
    rotated = factors @ varimax(plain.fit(factors, returns).coef_)[1]
    squares = np.sum(plain.fit(rotated, returns).coef_ ** 2, axis=0)
    shares = rotated.var(axis=0, ddof=1) * squares / returns.var(axis=0, ddof=1).sum()
    fitted = LinearRegression().fit(factors, returns).predict(factors)

    result = explained_variance(returns, factors)
    np.testing.assert_allclose(result.shares, sorted(shares, reverse=True))
    assert result.cev == pytest.approx(shares.sum())
    assert result.balance == pytest.approx(shares.min() / shares.max())
    assert result.r_squared == pytest.approx(
        r2_score(returns, fitted, multioutput="variance_weighted")
    )
    np.testing.assert_allclose(result.factors @ result.loadings.T, plain.predict(rotated))


@seeds
def test_units_and_containers_do_not_matter(seed):
    returns, factors = market(seed)
    activations = torch.tensor(factors * 1e3, requires_grad=True)
    scaled = explained_variance(pd.DataFrame(returns / 100), activations)
    np.testing.assert_allclose(scaled.shares, explained_variance(returns, factors).shares)


def test_correlated_factors_inflate_cev_with_a_warning_but_not_r_squared():
    # Two assets follow one factor each, and a third their difference, which varies little.
    apart = np.sqrt(2) * np.column_stack([f(np.arange(8) * np.pi / 4) for f in (np.sin, np.cos)])
    factors = apart @ [[1, 0.8], [0, 0.6]]  # unit variances, correlation 0.8
    returns = factors @ [[2, 0, 1], [0, 2, -1]]
    with pytest.warns(UserWarning, match="explain only"):
        result = explained_variance(returns, factors)
    assert result.cev == pytest.approx((4 + 4 + 2) / (4 + 4 + 2 * (1 - 0.8)))
    assert result.r_squared == pytest.approx(1)


def test_a_dead_unit_has_no_share():
    returns, factors = market(0)
    result = explained_variance(returns, factors * [1, 1, 0])
    assert result.r_squared == pytest.approx(explained_variance(returns, factors[:, :2]).r_squared)
    assert result.balance == pytest.approx(0, abs=1e-12)


@seeds
def test_aligned_correlations_match_scipy(seed):
    returns, truth = market(seed)
    found = returns[:, :3] + 5
    rotation, _ = orthogonal_procrustes(found - found.mean(0), truth - truth.mean(0))
    expected = np.diag(np.corrcoef((found @ rotation).T, truth.T), k=3)
    np.testing.assert_allclose(aligned_correlations(found, truth), expected)
    turned = found @ ortho_group.rvs(3, random_state=seed)
    np.testing.assert_allclose(aligned_correlations(turned, truth), expected)


def test_the_numbers_of_series_may_differ():
    _, truth = market(0, days=5000)
    np.testing.assert_allclose(aligned_correlations(truth, truth[:, 1]), [1], atol=1e-3)
    np.testing.assert_allclose(aligned_correlations(truth[:, 1], truth), [0, 1, 0], atol=0.05)


def test_fama_french_days_are_picked_by_date():
    returns, truth = market(0)
    days = pd.bdate_range("2020-01-01", periods=len(truth))
    three = pd.DataFrame(truth, days, ["Mkt-RF", "SMB", "HML"]).assign(RF=0.0)
    returns = pd.DataFrame(returns, days)[100:]
    result = compare_with_fama_french(returns, -truth[100:], three)
    np.testing.assert_allclose(result.correlations, 1)
    assert result.fama_french.cev == pytest.approx(result.model.cev)
    with pytest.raises(LinbenchError, match="lacks 2 of the days"):
        compare_with_fama_french(returns, truth[100:], three[:-2])
    with pytest.raises(LinbenchError, match=r"dates .* differ"):
        explained_variance(returns, three[:200])


@pytest.mark.parametrize("labels", [lambda days: days, lambda days: days.astype(str)])
def test_a_factor_with_its_days_in_another_order_is_refused(labels):
    returns, truth = market(0)
    days = labels(pd.bdate_range("2020-01-01", periods=len(truth)))
    with pytest.raises(LinbenchError, match="rows of factors are in another order"):
        explained_variance(pd.DataFrame(returns, days), pd.Series(truth[:, 0], days)[::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, f: (r, f[1:]), "days differ"),
        (lambda r, f: (r[:4], f[:4]), "more days"),
        (lambda r, f: (r, f * np.nan), "NaN"),
        (lambda r, f: (r, f * 0 + 0.1), "constant"),
        (lambda r, f: (r, f[:, None]), "shape"),
        (lambda r, f: ("returns", f), "not an array"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(LinbenchError, match=message):
        explained_variance(*change(*market(0)))
