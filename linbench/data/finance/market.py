"""Daily returns of real stocks."""

import datetime
import functools
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import pandas as pd
from typing_extensions import override

from linbench.data.finance import universe
from linbench.data.finance.daily import DailyDataModule
from linbench.data.finance.prices import read_prices
from linbench.data.finance.returns import daily_returns, given_returns, report_clipping
from linbench.data.finance.yahoo import yahoo_prices
from linbench.errors import LinbenchError, whole_number
from linbench.files.messages import listed
from linbench.storage import PathLike, data_folder

_PAPER_FILE = "prices_paper194.csv"

Holds = Literal["prices", "returns", "percent returns", "log returns"]


class MarketDataModule(DailyDataModule):
    """A sample is one day's returns of every ticker, and is its own target.

    The defaults are the paper's: 194 stocks and 787 days, of which the last 158 are for testing.

    Args:
        prices: A file, folder or frame that `read_prices` takes. Without it, the paper's market
            is read from `prices_paper194.csv` in the data folder if that is there; otherwise
            prices come from Yahoo Finance, through a cache in the data folder.
        returns: The kind of return that the samples are.
        holds: What the numbers in `prices` are. "returns" are simple ones, with 0.01 for 1%.
        column: The heading of those numbers, as in `read_prices`.
        tickers: By default all of `prices`, or the paper's.
        exclude: Tickers to leave out.
        start: The day of the first price, as YYYY-MM-DD. Returns begin a day later.
        end: The day of the last price. Both default to those of `prices`, or to the paper's.
        max_fill: For how many days a missing price is replaced by the last known one.
        clip: The largest size of a return, or None.
        val_fraction: Of all days, taken from the end of the training period. 0 leaves it out.
        seed: Fixes each epoch's shuffle.
    """

    def __init__(
        self,
        prices: PathLike | pd.DataFrame | None = None,
        returns: Literal["log", "simple"] = "log",
        *,
        holds: Holds = "prices",
        column: str | None = None,
        tickers: Iterable[str] | None = None,
        exclude: Iterable[str] = (),
        start: str | datetime.date | None = None,
        end: str | datetime.date | None = None,
        max_fill: int = 5,
        clip: float | None = 0.5,
        val_fraction: float = 0.1,
        test_fraction: float = 0.2,
        data_dir: PathLike | None = None,
        progress: bool = True,
        batch_size: int = 64,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(
            val_fraction=val_fraction,
            test_fraction=test_fraction,
            batch_size=batch_size,
            seed=seed,
            num_workers=num_workers,
        )
        if returns not in ("log", "simple"):
            raise LinbenchError(f"returns is {returns!r}; pass 'log' or 'simple'.")
        if holds not in get_args(Holds):
            raise LinbenchError(f"holds is {holds!r}; pass one of {get_args(Holds)}.")
        if prices is None and (holds != "prices" or column is not None):
            raise LinbenchError("holds= and column= describe your own file or frame. Pass it too.")
        if clip is not None and not (isinstance(clip, numbers.Real) and clip > 0):
            raise LinbenchError(f"clip is {clip!r}; pass a number above 0, or None.")
        self.returns, self.clip = returns, clip
        self.holds, self.column = holds, column
        self.max_fill = whole_number("max_fill", max_fill, 0)
        self.data_dir, self.progress = data_folder(data_dir), progress
        self._source = prices
        self._wanted = None if tickers is None else _symbols("tickers", tickers)
        self._excluded = _symbols("exclude", exclude)
        self.start, self.end = _day("start", start), _day("end", end)
        if prices is None:
            self.start, self.end = self.start or universe.START, self.end or universe.END
        if self.start and self.end and self.start >= self.end:
            raise LinbenchError(f"start is {self.start} and end is {self.end}; pass a later end.")

    @functools.cached_property
    def prices(self) -> pd.DataFrame:
        """Dates × tickers, before any filling: whatever `holds` says they are."""
        source = self._paper_file() if self._source is None else self._source
        if source is None:
            assert self.start
            assert self.end
            tickers = self._choose(self._wanted or universe.SECTORS)
            return yahoo_prices(tickers, self.start, self.end, self.data_dir, self.progress)
        prices = read_prices(source, column=self.column)
        tickers = self._choose(universe.SECTORS if self._is_paper else self._wanted or prices)
        name = "prices" if isinstance(source, pd.DataFrame | pd.Series) else source
        if absent := [ticker for ticker in tickers if ticker not in prices]:
            raise LinbenchError(
                f"{name} lacks {listed(absent)}. Add them, or choose from {listed(prices)}."
            )
        first, last = (day and pd.Timestamp(day) for day in (self.start, self.end))
        prices = prices.loc[first:last, tickers]
        if self._is_paper and len(prices) != universe.TRADING_DAYS:
            warnings.warn(
                f"{name} has {len(prices)} of the paper's {universe.TRADING_DAYS} days, so results "
                "are not comparable with the paper's.",
                stacklevel=3,
            )
        return prices

    @property
    def tickers(self) -> list[str]:
        """The ticker of each column."""
        return list(self.prices.columns)

    @property
    def sectors(self) -> list[str]:
        """The paper's sector for each column, or 'Unknown'."""
        return [universe.SECTORS.get(ticker, "Unknown") for ticker in self.tickers]

    def dates(self, name: str) -> pd.DatetimeIndex:
        """The day on which each return of a split ends."""
        return self._returns.index[self._rows(name)]

    @override
    def prepare_data(self) -> None:
        self._all_days()

    @override
    def _all_days(self) -> np.ndarray:
        return self._returns.to_numpy()

    @functools.cached_property
    def _returns(self) -> pd.DataFrame:
        log = self.returns == "log"
        if self.holds == "prices":
            returns = daily_returns(self.prices, log=log, max_fill=self.max_fill)
        else:
            returns = given_returns(self.prices, self.holds, log=log)
        if self.clip is None:
            return returns
        if not self._is_paper:  # there, clipping is part of the published experiment
            report_clipping(returns, self.clip)
        return returns.clip(-self.clip, self.clip)

    @property
    def _is_paper(self) -> bool:
        return (
            self._source is None
            and self._wanted in (None, list(universe.SECTORS))
            and (self.start, self.end) == (universe.START, universe.END)
        )

    def _paper_file(self) -> Path | None:
        places = (self.data_dir / _PAPER_FILE, self.data_dir / "finance" / _PAPER_FILE)
        return next((path for path in places if self._is_paper and path.is_file()), None)

    def _choose(self, tickers: Iterable[str]) -> list[str]:
        if unknown := [ticker for ticker in self._excluded if ticker not in tickers]:
            raise LinbenchError(f"Cannot exclude {listed(unknown)}; choose from {listed(tickers)}.")
        if not (chosen := [ticker for ticker in tickers if ticker not in self._excluded]):
            raise LinbenchError("Every ticker is excluded. Keep at least one.")
        return chosen


def _symbols(name: str, given: Iterable[str]) -> list[str]:
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    symbols = [str(symbol).strip() for symbol in words]
    if not all(symbols) or len(set(symbols)) < len(symbols) or (name == "tickers" and not symbols):
        raise LinbenchError(f"{name} is [{listed(symbols)}]; pass a list that names each one once.")
    return symbols


def _day(name: str, value: str | datetime.date | None) -> datetime.date | None:
    try:
        return None if value is None else datetime.datetime.fromisoformat(str(value)).date()
    except ValueError as error:
        raise LinbenchError(f"{name} is {value!r}; pass a date as YYYY-MM-DD.") from error
