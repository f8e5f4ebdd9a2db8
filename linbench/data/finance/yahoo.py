"""Adjusted closes from Yahoo Finance. Only a whole reply for a finished period is cached."""

import collections
import datetime
import time
import urllib.parse
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Literal

import numpy as np
import pandas as pd
import pydantic
from rich.progress import MofNCompleteColumn

from linbench.data.finance.prices import combine
from linbench.data.progress import progress_bar
from linbench.errors import LinbenchError, import_extra
from linbench.files.messages import listed
from linbench.storage import write_text

_PAUSES = (0, 3, 15)  # seconds before each attempt
_MOST_FAILURES = 3  # in a row end an attempt, since the rest would each wait for a timeout
_LONGEST_US_CLOSURE = 4  # weekdays, in September 2001
_LONGEST_CLOSURE = 9  # weekdays elsewhere, at the lunar new year
_DAY = datetime.timedelta(days=1)
_UNKNOWN = "unknown to Yahoo, so misspelt, renamed or delisted"


class _History(pydantic.BaseModel):
    """One ticker's reply, and the content of its cache file."""

    format_version: Literal[1] = 1
    ticker: str
    timezone: str
    first_traded: datetime.date | None
    closes: dict[datetime.date, pydantic.FiniteFloat] = pydantic.Field(min_length=1)


def yahoo_prices(
    tickers: list[str], start: datetime.date, end: datetime.date, root: Path, progress: bool
) -> pd.DataFrame:
    """Dates × tickers from `start` to `end`, both included. `root` is the data folder."""
    yesterday = datetime.datetime.now(datetime.UTC).date() - _DAY
    if start >= yesterday:
        raise LinbenchError(f"start is {start}, so no return is known yet. Pass an earlier day.")
    if end > yesterday:
        warnings.warn(f"Prices end on {yesterday}, the last finished day.", stacklevel=2)
    download = _Download(root, start, min(end, yesterday))
    download.fill(tickers, progress)
    closes = ((ticker, download.histories[ticker].closes) for ticker in tickers)
    return combine(
        (
            pd.Series(days.values(), pd.DatetimeIndex(list(days)).as_unit("us"), name=ticker)
            for ticker, days in closes
        ),
        "Yahoo Finance",
    )


class _Download:
    """The tickers' histories for one period, from the cache or from Yahoo."""

    def __init__(self, root: Path, start: datetime.date, end: datetime.date) -> None:
        self.start, self.end = start, end
        self.folder = root / "finance" / "yahoo-v1" / f"{start}_{end}"
        self.histories: dict[str, _History] = {}
        self.problems: dict[str, str] = {}  # of each ticker that has no whole history yet
        self.writable = True

    def fill(self, tickers: list[str], progress: bool) -> None:
        """Give every ticker a history: from the cache, else from Yahoo, in several attempts."""
        for ticker in tickers:
            self._load(ticker)
        for pause in _PAUSES:
            if not (pending := [t for t, why in self.problems.items() if why != _UNKNOWN]):
                break
            time.sleep(pause)
            try:
                with progress_bar(MofNCompleteColumn(), show=progress) as bar:
                    self._attempt(bar.track(pending, description="Downloading prices"))
            finally:
                self._keep_whole(pending)
        by_cause = collections.defaultdict(list)
        for ticker, cause in self.problems.items():
            by_cause[cause].append(ticker)
        report = "; ".join(f"{listed(names, 30)}: {cause}" for cause, names in by_cause.items())
        if len(self.histories) < len(tickers):
            raise LinbenchError(
                f"The download is incomplete. {report}. Whole replies are kept in {self.folder}. "
                "Try again later, pass exclude= to leave tickers out, or pass your own prices=."
            )
        if report:
            warnings.warn(f"Used as it came, and not cached: {report}.", stacklevel=3)

    def _attempt(self, tickers: Iterable[str]) -> None:
        yfinance = import_extra("yfinance", "finance")
        errors, failures = yfinance.exceptions, 0
        # yfinance remembers replies, bad ones too, and by default turns errors into empty frames.
        yfinance.data.YfData.cache_get.cache_clear()
        hidden, yfinance.config.debug.hide_exceptions = yfinance.config.debug.hide_exceptions, False
        try:
            for ticker in tickers:
                try:
                    self.histories[ticker] = self._request(yfinance, ticker)
                    failures = 0
                except errors.YFRateLimitError:
                    self._failed(ticker, "refused by Yahoo's rate limit")
                    return
                except errors.YFTzMissingError:
                    self._failed(ticker, _UNKNOWN)
                except (errors.YFPricesMissingError, pydantic.ValidationError):
                    self._failed(
                        ticker, "an empty reply, as for a ticker delisted or not yet listed"
                    )
                except Exception as error:  # whatever the HTTP client or the parser raises
                    self._failed(ticker, f"the request failed ({type(error).__name__}: {error})")
                    failures += 1
                    if failures == _MOST_FAILURES:
                        return
        finally:
            yfinance.config.debug.hide_exceptions = hidden

    def _failed(self, ticker: str, cause: str) -> None:
        if ticker not in self.histories:  # an earlier, partial reply stands
            self.problems[ticker] = cause

    def _request(self, yfinance: ModuleType, ticker: str) -> _History:
        source = yfinance.Ticker(ticker)
        frame = source.history(start=str(self.start), end=str(self.end + _DAY), auto_adjust=False)
        closes, about = frame["Adj Close"].dropna(), source.get_history_metadata()
        first = about.get("firstTradeDate")
        return _History(
            ticker=ticker,
            timezone=about["exchangeTimezoneName"],
            first_traded=first and first.date(),
            closes={t.date(): c for t, c in closes.items() if self.start <= t.date() <= self.end},
        )

    def _keep_whole(self, tickers: list[str]) -> None:
        """Cache the replies that lack no trading day, and note what the others lack."""
        zones = collections.defaultdict(list)
        for history in self.histories.values():
            zones[history.timezone].append(history.closes)
        calendars = {}  # a trading day is one that half the tickers of a time zone have
        for zone, peers in zones.items():
            counts = collections.Counter(day for closes in peers for day in closes)
            calendars[zone] = {day for day, count in counts.items() if 2 * count >= len(peers)}
        for history in [self.histories[ticker] for ticker in tickers if ticker in self.histories]:
            if gap := self._first_gap(history, calendars[history.timezone]):
                self.problems[history.ticker] = f"a partial reply, with prices missing from {gap}"
            else:
                del self.problems[history.ticker]
                self._save(history)

    def _first_gap(self, history: _History, calendar: set[datetime.date]) -> datetime.date | None:
        """The first day that its peers have and it lacks, or that begins too long a closure."""
        start = max(self.start, history.first_traded or self.start)
        gaps = [day for day in calendar - history.closes.keys() if day >= start]
        in_new_york = history.timezone == "America/New_York"
        closure = _LONGEST_US_CLOSURE if in_new_york else _LONGEST_CLOSURE
        days = np.array([start - _DAY, *sorted(history.closes), self.end + _DAY], "datetime64[D]")
        gaps += (days[:-1] + 1)[np.busday_count(days[:-1] + 1, days[1:]) > closure].tolist()
        return min(gaps, default=None)

    def _path(self, ticker: str) -> Path:
        return self.folder / f"{urllib.parse.quote(ticker, safe='')}.json"

    def _load(self, ticker: str) -> None:
        if not (path := self._path(ticker)).is_file():
            self.problems[ticker] = "not requested, after the failures before them"
            return
        try:
            self.histories[ticker] = _History.model_validate_json(path.read_bytes())
        except pydantic.ValidationError as error:
            raise LinbenchError(
                f"{path} is truncated or damaged. Delete it and it will be downloaded again."
            ) from error

    def _save(self, history: _History) -> None:
        try:
            if self.writable:
                write_text(self._path(history.ticker), history.model_dump_json())
        except OSError as error:
            self.writable = False
            warnings.warn(
                f"Cannot write to {self.folder} ({error.strerror or error}); the prices stay in "
                "memory. Pass a writable data_dir to keep them.",
                stacklevel=2,
            )
