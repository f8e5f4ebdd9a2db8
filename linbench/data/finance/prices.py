"""A user's own prices, from a file, a folder of files, or a frame."""

import collections
import functools
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from linbench.data.finance.layouts import price_series
from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.messages import listed
from linbench.files.sheets import SeveralSheetsError
from linbench.files.tables import existing, frame_table, read_table
from linbench.storage import PathLike

_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".zip", ".gz"}


def read_prices(
    path: PathLike | pd.DataFrame,
    *,
    column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read daily prices as ascending dates × tickers, in float64, with NaN where one is missing.

    Tables may be wide, long, or one ticker's history, which takes the name of its file. Nothing is
    filled in, and a warning names whatever is left out. The options settle what a table leaves
    open; an error asks for the one that is needed.

    Args:
        path: A CSV, TSV or xlsx file, a folder of them, or a frame.
        column: The heading of the prices. By default the adjusted close, else the close.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark, '.' or ','.
        encoding: Of a text file that has no byte-order mark and is not UTF-8.
        sheet: Of a workbook with several, unless each holds the history of one ticker.

    Example:
        >>> long = {"date": ["2024-01-03", "2024-01-02"], "symbol": "KO", "close": ["$61", "$60"]}
        >>> read_prices(pd.DataFrame(long))["KO"].tolist()
        [60.0, 61.0]
    """
    if isinstance(path, pd.DataFrame | pd.Series):
        table = frame_table(pd.DataFrame(path), decimal)
        return combine(price_series(table, "price", column=column, dayfirst=dayfirst), table.source)
    if not isinstance(path, str | os.PathLike):
        raise LinbenchError(f"Prices are a {type(path).__name__}; pass a path or a pandas frame.")
    path = existing(path, folder=True)

    def read(file: Path, sheet: str | None, name: str) -> list[pd.Series]:
        table = read_table(file, sheet=sheet, encoding=encoding, decimal=decimal)
        return list(price_series(table, name, column=column, dayfirst=dayfirst))

    series: list[pd.Series] = []
    for file in _files(path) if path.is_dir() else [path]:
        try:
            series += read(file, sheet, _stem(file))
        except SeveralSheetsError as several:
            series += _ticker_per_sheet(several, functools.partial(read, file))
    return combine(series, str(path))


def _ticker_per_sheet(
    several: SeveralSheetsError, read: Callable[[str, str], list[pd.Series]]
) -> list[pd.Series]:
    """Read each sheet as one ticker's history. Refuse sheets that may be periods of one."""
    try:
        series = [each for sheet in several.sheets for each in read(sheet, sheet)]
    except LinbenchError as error:
        raise LinbenchError(f"{several} Not all can be read as prices: {error}") from error
    named = bool(series) and [each.name for each in series] == several.sheets
    if not named or series[0].index.intersection(series[1].index).empty:
        raise several
    return series


def combine(series: Iterable[pd.Series], source: str) -> pd.DataFrame:
    """Join series named by ticker. A price may be given twice only if it is the same."""
    parts: dict[str, list[pd.Series]] = {}
    for each in series:
        parts.setdefault(each.name, []).append(each)
    spellings = collections.Counter(map(cells.word, parts))
    if alike := [repr(ticker) for ticker in parts if spellings[cells.word(ticker)] > 1]:
        warnings.warn(
            f"{source}: read as different tickers: {listed(alike)}. Correct any misspelt one.",
            stacklevel=3,
        )
    columns, repeated = {}, []
    for ticker, pieces in parts.items():
        prices = pd.concat(pieces)
        if prices.index.has_duplicates:
            days = prices.groupby(level=0)
            if (clash := days.nunique() > 1).any():
                day = clash.idxmax()
                raise LinbenchError(
                    f"{source} gives {ticker} several prices on {day.date()}: "
                    f"{listed(prices[day], 3)}. Keep one for each ticker and day; in a long "
                    "table, name the column of tickers 'Ticker'."
                )
            repeated.append(f"{ticker} (first {days.size().gt(1).idxmax().date()})")
            prices = days.first()
        columns[ticker] = prices
    if repeated:
        warnings.warn(f"{source}: repeated days are read once: {listed(repeated)}.", stacklevel=3)
    frame = pd.DataFrame(columns).sort_index()
    return frame.set_axis(pd.DatetimeIndex(frame.index, freq=None, name="date"))


def _files(folder: Path) -> list[Path]:
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    files = [path for path in entries if path.is_file() and path.suffix.lower() in _SUFFIXES]
    if not files:
        raise LinbenchError(f"{folder} holds no CSV, TSV or xlsx files. Name a folder that does.")
    if others := [path.name for path in entries if path not in files]:
        warnings.warn(f"{folder}: not read: {listed(others)}.", stacklevel=3)
    return files


def _stem(file: Path) -> str:
    while file.suffix.lower() in _SUFFIXES:
        file = file.with_suffix("")
    return file.name
