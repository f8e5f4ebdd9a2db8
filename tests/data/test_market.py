import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.decomposition import PCA

import linbench
from linbench.data import MarketDataModule, read_fama_french
from linbench.data.finance.universe import SECTORS
from linbench.errors import LinbenchError
from linbench.metrics.factors import compare_with_fama_french, explained_variance

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def walk(days=101, tickers=("KO", "PG", "ZZZ"), start="2023-01-02"):
    steps = np.random.default_rng(0).normal(0, 0.02, (days, len(tickers)))
    return pd.DataFrame(50 * np.exp(steps.cumsum(0)), pd.bdate_range(start, periods=days), tickers)


def joined(data, names=None):
    dates = np.concatenate([data.dates(name) for name in names or data.split_names])
    values = torch.cat([data.split(name).inputs for name in names or data.split_names])
    return pd.DataFrame(values.double().numpy(), dates, data.tickers)


def test_returns_follow_in_time_order_and_are_their_own_targets():
    prices = walk()
    data = MarketDataModule(prices[::-1])
    assert [len(data.dates(name)) for name in data.split_names] == [70, 10, 20]
    assert list(joined(data).index) == list(prices.index[1:])
    np.testing.assert_allclose(joined(data), np.diff(np.log(prices), axis=0), rtol=1e-6)
    simple = joined(MarketDataModule(prices, returns="simple"))
    np.testing.assert_allclose(simple, prices.pct_change()[1:], rtol=1e-6)
    assert data.split("test").inputs is data.split("test").targets
    assert data.sectors == ["Consumer Staples", "Consumer Staples", "Unknown"]


def test_tickers_dates_and_splits_can_be_chosen():
    walk().to_csv("prices.csv")
    period = {"start": "2023-02-01", "end": pd.Timestamp("2023-03-01")}
    data = MarketDataModule("prices.csv", tickers=["ZZZ", "KO"], val_fraction=0, **period)
    assert data.split_names == ("train", "test")
    expected = np.log(walk()).diff().loc["2023-02-02":"2023-03-01", ["ZZZ", "KO"]]
    np.testing.assert_allclose(joined(data), expected, rtol=1e-6)
    assert MarketDataModule("prices.csv", exclude="PG").tickers == ["KO", "ZZZ"]


def test_later_prices_change_no_earlier_return():
    prices = walk()
    prices.iloc[78:81, 0] = np.nan  # a gap that runs up to the first test day
    changed = prices.copy()
    changed.iloc[81:] *= 1.2
    with pytest.warns(UserWarning, match="Missing prices"):
        before, after = joined(MarketDataModule(prices)), joined(MarketDataModule(changed))
    assert before[:80].equals(after[:80])
    assert (before.iloc[80] != after.iloc[80]).all()


def test_gaps_are_filled_forward_for_five_days_and_the_rest_reported():
    prices = walk()
    prices.iloc[10:17, 0] = prices.iloc[:3, 1] = np.nan
    with (
        pytest.warns(UserWarning, match=r"filled .* KO \(5 days, first 2023-01-16\)"),
        pytest.warns(UserWarning, match=r"6 of 100 days are left out.* KO \(3 days.* PG \(3 days"),
    ):
        returns = joined(MarketDataModule(prices))
    assert list(prices.index.difference(returns.index)) == list(prices.index[np.r_[:4, 15:18]])
    assert not returns["KO"][prices.index[10:15]].any()


def test_a_ticker_that_would_cost_most_days_is_named():
    prices = walk()
    prices.iloc[:60, 2] = np.nan
    with pytest.raises(LinbenchError, match=r"Only 40 of 100 days.* ZZZ \(60 days.*exclude="):
        MarketDataModule(prices).setup()


def test_clipping_is_reported():
    prices = walk()
    prices.iloc[50:, 1] /= 4
    with pytest.warns(UserWarning, match=r"clipped to ±0.5: PG \(2023-03-13\)"):
        assert joined(MarketDataModule(prices)).min(axis=None) == -0.5
    assert joined(MarketDataModule(prices, clip=None)).min(axis=None) < -1.3


@pytest.mark.parametrize("folder", [".", "finance"])
def test_the_papers_file_is_found_in_the_data_folder(tmp_path, folder):
    (tmp_path / folder).mkdir(exist_ok=True)
    prices = walk(30, sorted(SECTORS), "2021-11-10")
    prices.to_csv(tmp_path / folder / "prices_paper194.csv")
    data = MarketDataModule(data_dir=tmp_path)
    with pytest.warns(UserWarning, match="30 of the paper's 788 days"):
        assert data.tickers == list(SECTORS)
    np.testing.assert_allclose(data.prices, prices[data.tickers])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"returns": "percent"}, "'log' or 'simple'"),
        ({"tickers": ["KO", "KO"]}, "each one once"),
        ({"tickers": []}, "each one once"),
        ({"tickers": ["IBM"]}, "lacks IBM"),
        ({"exclude": ["IBM"]}, "Cannot exclude IBM"),
        ({"exclude": "KO, PG, ZZZ"}, "Every ticker"),
        ({"start": "01/02/2023"}, "YYYY-MM-DD"),
        ({"start": "2023-03-01", "end": "2023-02-01"}, "later end"),
        ({"start": "2030-01-01"}, "0 days of returns are too few"),
        ({"clip": 0}, "clip"),
        ({"max_fill": -1}, "max_fill"),
        ({"val_fraction": 0.8}, "sum below 1"),
        ({"prices": walk(3)}, "too few"),
        ({"prices": walk().diff()}, "zero or less"),
        ({"prices": np.ones((9, 2))}, "a path or a pandas frame"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(LinbenchError, match=message):
        MarketDataModule(**{"prices": walk()} | options).setup()


@pytest.fixture(scope="module")
def paper(real_data):
    return {kind: MarketDataModule(returns=kind, data_dir=real_data) for kind in ("log", "simple")}


def test_the_papers_market(paper, real_data):
    data = paper["log"]
    assert [len(data.dates(name)) for name in data.split_names] == [550, 79, 158]
    assert (data.dates("train")[0], data.dates("test")[-1]) == (
        pd.Timestamp("2021-11-11"),
        pd.Timestamp("2024-12-30"),
    )
    listed = pd.read_csv(real_data / "finance" / "tickers.csv", index_col="Ticker")["Sector"]
    listed = listed.drop(["WRK", "PXD*", "TWTR", "DISH*"])
    assert (data.tickers, data.sectors) == (list(listed.index), list(listed))


@pytest.mark.parametrize(
    ("returns", "fitted_on", "mse", "cev", "balance"),
    [
        ("log", ["train", "val"], 2.922923e-4, None, None),
        ("simple", ["train", "val"], 2.955739e-4, 0.3325, 0.5551),
        ("simple", ["train", "val", "test"], 2.876635e-4, 0.3423, 0.5857),
    ],
)
def test_the_papers_figures(paper, returns, fitted_on, mse, cev, balance):
    days, test = (joined(paper[returns], names).to_numpy() for names in (fitted_on, ["test"]))
    pca = PCA(3, svd_solver="full").fit(days)
    baseline = linbench.fit(days, rank=3)
    for rebuilt in (pca.inverse_transform(pca.transform(test)), baseline(test)):
        assert np.mean((np.asarray(rebuilt) - test) ** 2) == pytest.approx(mse, abs=5e-11)
    if cev is not None:
        for factors in (pca.transform(test), baseline.encode(test)):
            found = explained_variance(test, factors)
            assert (found.cev, found.balance) == pytest.approx((cev, balance), abs=5e-5)


def test_the_papers_fama_french_figures(paper, real_data):
    test = joined(paper["simple"], ["test"])
    three = read_fama_french(real_data / "finance" / "F-F_Research_Data_Factors_daily.CSV")
    found = compare_with_fama_french(test, PCA(3).fit_transform(test), three).fama_french
    assert (found.cev, found.balance) == pytest.approx((0.2476, 0.1463), abs=5e-5)


@pytest.mark.parametrize("kind", ["log", "simple"])
@pytest.mark.parametrize("holds", ["returns", "percent returns", "log returns"])
def test_returns_give_the_same_market_as_their_prices(holds, kind):
    logs = np.random.default_rng(0).normal(0, 0.02, (41, 2))
    prices = pd.DataFrame(np.exp(logs.cumsum(0)), pd.bdate_range("2024-01-02", periods=41), [*"AB"])
    simple = prices.pct_change()[1:]
    given = {"returns": simple, "percent returns": 100 * simple, "log returns": np.log1p(simple)}
    found, expected = (
        MarketDataModule(given[holds], kind, holds=holds),
        MarketDataModule(prices, kind),
    )
    for name in expected.split_names:
        assert found.dates(name).equals(expected.dates(name))
        np.testing.assert_allclose(found.split(name).inputs, expected.split(name).inputs, rtol=1e-5)


def test_returns_and_prices_are_not_mistaken_for_each_other():
    days = pd.bdate_range("2024-01-02", periods=20)
    long = pd.DataFrame({"PERMNO": 7, "date": days, "TICKER": "KO", "RET": [0.01, -0.02] * 10})
    with pytest.raises(LinbenchError, match="holds='returns'"):
        MarketDataModule(long).split("train")
    first = MarketDataModule(long, "simple", holds="returns").split("train").inputs[:2, 0]
    np.testing.assert_allclose(first, [0.01, -0.02])
    with pytest.raises(LinbenchError, match="column="), pytest.warns(UserWarning, match="RET"):
        MarketDataModule(long.assign(PRC=60.0), holds="returns").split("train")
    assert MarketDataModule(long.assign(PRC=60.0), holds="returns", column="RET").tickers == ["KO"]
