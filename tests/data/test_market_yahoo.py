"""The installed yfinance runs in full; only its HTTP client's requests are replaced."""

import datetime
import json
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from linbench.data import MarketDataModule
from linbench.data.finance import universe, yahoo
from linbench.errors import LinbenchError

yfinance = pytest.importorskip("yfinance")
http = pytest.importorskip("curl_cffi.requests")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ZONE = "America/New_York"
PERIOD = {"start": "2024-01-02", "end": "2024-03-28", "progress": False}
DAYS = pd.bdate_range(PERIOD["start"], PERIOD["end"]).drop(["2024-01-15", "2024-02-19"])


def closes(ticker, days):
    return 50 + ord(ticker[0]) + np.sin(days.day_of_year.to_numpy())


class Yahoo:
    """Serves charts. `faults[ticker]` lists what goes wrong with its next price requests."""

    def __init__(self):
        self.faults, self.delisted, self.listed, self.asked, self.pauses = {}, set(), {}, [], []

    def reply(self, url, params):
        if "/chart/" not in url:
            return (200, "crumb") if "getcrumb" in url else (401, "{}")
        ticker = url.rsplit("/", 1)[1]
        if ticker in self.delisted:
            error = {"code": "Not Found", "description": "No data found, symbol may be delisted"}
            return 404, json.dumps({"chart": {"result": None, "error": error}})
        first = pd.Timestamp(self.listed.get(ticker, "1990-01-02"), tz=ZONE)
        meta = {"exchangeTimezoneName": ZONE, "instrumentType": "EQUITY", "currency": "USD"}
        chart = {"meta": meta | {"firstTradeDate": int(first.timestamp()) + 34200}}
        chart["indicators"] = {"quote": [{}]}
        if "period1" in params:
            self.asked.append(ticker)
            fault = (self.faults.get(ticker) or [None]).pop(0)
            if fault == "offline":
                raise http.exceptions.ConnectionError("no route")
            if fault in ("limit", "down"):
                return (
                    (429, "Too Many Requests") if fault == "limit" else (200, "Will be right back")
                )
            if fault != "empty":
                chart |= self.prices(ticker, params, first, fault)
        return 200, json.dumps({"chart": {"result": [chart], "error": None}})

    def prices(self, ticker, params, first, fault):
        start, end = (pd.Timestamp(params[f"period{i}"], unit="s", tz="UTC") for i in (1, 2))
        days = pd.bdate_range(max(start, first).date(), end.date(), inclusive="left")
        days = days.drop(["2024-01-15", "2024-02-19"], errors="ignore")
        days = {"short": days[:-20], "late": days[20:], "hole": days.delete(9)}.get(fault, days)
        adjusted = closes(ticker, days).tolist()
        quote = dict.fromkeys(["open", "high", "low", "close", "volume"], [999] * len(days))
        if fault == "null":
            adjusted[9] = None
        return {
            "timestamp": (days.tz_localize(ZONE).as_unit("s").asi8 + 34200).tolist(),
            "indicators": {"quote": [quote], "adjclose": [{"adjclose": adjusted}]},
        }


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    fake = Yahoo()

    def request(session, method, url, params=None, **options):
        response = http.Response()
        response.status_code, text = fake.reply(url, params or {})
        response.url, response.content, response.ok = url, text.encode(), response.status_code < 400
        return response

    monkeypatch.setattr(http.Session, "request", request)
    monkeypatch.setattr(yahoo, "time", types.SimpleNamespace(sleep=fake.pauses.append))
    yfinance.set_tz_cache_location(str(tmp_path / "yfinance"))
    return fake


def download(*tickers, **options):
    return MarketDataModule(tickers=tickers, **PERIOD | options).prices


def cached():
    return sorted(path.stem for path in Path("data-dir").rglob("*.json"))


def test_adjusted_closes_include_the_last_day_and_a_second_run_is_offline(server, monkeypatch):
    prices = download("PG", "BRK-B", "^GSPC")
    assert list(prices.index) == list(DAYS)
    np.testing.assert_array_equal(prices.T, [closes(t, DAYS) for t in ("PG", "BRK-B", "^GSPC")])
    assert yfinance.config.debug.hide_exceptions
    monkeypatch.setattr(yahoo, "import_extra", None)
    pd.testing.assert_frame_equal(download("PG", "BRK-B", "^GSPC"), prices)
    assert len(server.asked) == 3


def test_the_default_is_the_papers_market(server):
    data = MarketDataModule(exclude=list(universe.SECTORS)[2:], progress=False)
    assert data.tickers == server.asked == ["AAPL", "MSFT"]
    assert (data.dates("train")[0].date(), data.dates("test")[-1].date()) == (
        datetime.date(2021, 11, 11),
        datetime.date(2024, 12, 30),
    )


@pytest.mark.parametrize(
    "fault", ["limit", "empty", "offline", "down", "short", "late", "hole", "null"]
)
def test_a_passing_fault_is_retried(server, fault):
    server.faults["KO"] = [fault] * 2
    np.testing.assert_array_equal(download("PG", "KO", "XOM")["KO"], closes("KO", DAYS))
    assert cached() == ["KO", "PG", "XOM"]
    assert server.asked.count("PG") == 1
    assert sum(server.pauses) > 0


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("limit", "KO: refused by Yahoo's rate limit; XOM: not requested"),
        ("empty", "KO: an empty reply"),
        ("offline", "KO: the request failed .*no route"),
        ("down", "KO: the request failed .*DOWN"),
    ],
)
def test_a_lasting_fault_is_named_and_the_next_run_resumes(server, fault, message):
    server.faults["KO"] = [fault] * 99
    with pytest.raises(LinbenchError, match=message):
        download("PG", "KO", "XOM")
    assert "KO" not in cached()
    server.faults.clear()
    assert download("PG", "KO", "XOM").notna().all(axis=None)
    assert server.asked.count("PG") == 1


@pytest.mark.parametrize(("peers", "fault"), [([], "short"), ([], "late"), (["PG"], "hole")])
def test_a_reply_that_stays_partial_is_named_and_not_cached(server, peers, fault):
    server.faults["KO"] = [fault] * 99
    with pytest.warns(UserWarning, match="not cached: KO: a partial reply"):
        assert download("KO", *peers)["KO"].count() < len(DAYS)
    assert cached() == peers


def test_delisted_tickers_are_named_and_can_be_excluded(server):
    server.delisted = {"TWTR", "WRK", "PXD", "DISH"}
    tickers = ["TWTR", "WRK", "PXD", "DISH", "PG"]
    with pytest.raises(LinbenchError, match=r"TWTR, WRK, PXD, DISH: unknown.*delisted.*exclude="):
        download(*tickers)
    assert list(download(*tickers, exclude=server.delisted)) == cached() == server.asked == ["PG"]


def test_a_late_listing_is_whole(server):
    server.listed["NEW"] = "2024-02-01"
    assert download("PG", "NEW")["NEW"].first_valid_index() == pd.Timestamp("2024-02-01")
    assert cached() == ["NEW", "PG"]


def test_without_a_network_not_every_ticker_waits_its_turn(server):
    server.faults = {ticker: ["offline"] * 99 for ticker in universe.SECTORS}
    with pytest.raises(LinbenchError, match="AAPL, MSFT, GOOGL: the request failed"):
        MarketDataModule(progress=False).prepare_data()
    assert len(server.asked) == 9


def test_a_rate_limit_on_every_request_is_not_taken_for_a_delisting(server):
    server.reply = lambda url, params: (429, "Too Many Requests")
    with pytest.raises(LinbenchError, match="PG: refused by Yahoo's rate limit; KO: not requested"):
        download("PG", "KO")
    assert not cached()


def test_a_ticker_delisted_since_an_earlier_download_is_named(server):
    download("PG", "KO")
    server.delisted = {"KO"}
    with pytest.raises(LinbenchError, match=r"KO: [^.]*delisted"):
        download("PG", "KO", end="2024-03-27")
    assert cached() == ["KO", "PG", "PG"]


def test_an_unfinished_day_is_never_asked_for():
    today = datetime.datetime.now(datetime.UTC).date()
    with pytest.warns(UserWarning, match="the last finished day"):
        prices = download("PG", start=today - datetime.timedelta(30), end="2200-01-01")
    assert prices.index[-1].date() < today


def test_a_damaged_cache_file_is_named():
    download("PG")
    (path,) = Path("data-dir").rglob("PG.json")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(LinbenchError, match=r"PG\.json is truncated"):
        download("PG")


def test_a_folder_that_cannot_be_written_costs_only_the_cache():
    Path("file").touch()
    with pytest.warns(UserWarning, match="Cannot write"):
        assert download("PG", "KO", data_dir="file").shape == (len(DAYS), 2)
