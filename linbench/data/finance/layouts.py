"""Each ticker's prices in a table, whether it is wide, long, or the history of one ticker."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from linbench.data.finance.days import read_days
from linbench.data.finance.headings import (
    TICKER_NAMES,
    Heading,
    header_rows,
    is_figure,
    price_rank,
    read_headings,
)
from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.dates import from_digits
from linbench.files.messages import listed
from linbench.files.names import DATE_NAMES, INDEX_NAMES
from linbench.files.tables import Table

# Columns are taken for one stock's figures if some keep their order and lie close together.
_MOST_FIGURES = 12  # among more columns, some tickers are in order by chance
_ORDERED_SHARE = 0.98  # of the days; files have a few faulty ones
_MAX_HIGH_TO_LOW = 1.15  # on a typical day


def price_series(
    table: Table, name: str, *, column: str | None, dayfirst: bool | None
) -> Iterator[pd.Series]:
    """Prices by date, named by ticker, in the table's order. `name` is for a lone, unnamed one."""
    words = _column_words(table)
    day_column = date_column(table)
    dates = read_days(table, day_column, dayfirst)
    ticker_column = _ticker_column(table, words, dates)

    def holds_values(place: int, word: str) -> bool:
        if place in (day_column, ticker_column) or not table.holds_numbers(place):
            return False
        # DAY and TIME are tickers too, but prices are seldom all whole numbers.
        if word in DATE_NAMES and "".join(map(str, [0, *table.grid[:, place]])).isdigit():
            return False
        is_row_number = place < day_column and word in INDEX_NAMES
        is_second_ticker = ticker_column is not None and word in TICKER_NAMES
        return not is_row_number and not is_second_ticker

    values = [place for place, word in enumerate(words) if holds_values(place, word)]
    if not values:
        raise LinbenchError(
            f"{table.source} has no column of prices. Check that it is the right one."
        )

    rows, index_row = header_rows(table.above, [i for i in range(len(words)) if i not in values])
    headings, used = (
        read_headings(rows, values, day_column) if rows else ([Heading("", "")] * len(values), [])
    )
    if ticker_column is not None or (
        column is not None and not any(each.figure for each in headings)
    ):
        headings = [Heading("", " ".join(filter(None, each))) for each in headings]
    if len(values) > 1 and ("", "") in headings:
        raise LinbenchError(
            f"{table.source}: column {values[headings.index(Heading('', ''))] + 1} has no name. "
            "Add a header that gives each column's ticker, or names the Close column."
        )
    chosen = _price_columns(table, dict(zip(values, headings, strict=True)), column)

    table.report_unused(used + index_row)
    # Row numbers, and the figures that were passed over for the price, are no loss.
    known = [
        p for p, each in zip(values, headings, strict=True) if column or is_figure(each.figure)
    ]
    known += [p for p in range(day_column) if p not in values and cells.count_up(table.grid[:, p])]
    known += [
        p for p, word in enumerate(words) if word in TICKER_NAMES and ticker_column is not None
    ]
    if aside := sorted({*range(len(words))} - {day_column, ticker_column, *chosen, *known}):
        shown = listed(
            f"{i + 1} ({used[-1].cells[i] if used else ''})".removesuffix(" ()") for i in aside
        )
        warnings.warn(f"{table.source}: not read as prices: column {shown}.", stacklevel=3)

    prices = table.numbers(list(chosen))
    if len(bad := np.argwhere(np.isinf(prices))):
        where = table.where(bad[0, 0], list(chosen)[bad[0, 1]])
        raise LinbenchError(f"{where} is infinite. Correct it, or leave it empty.")
    if ticker_column is None:
        if not any(each.figure for each in headings):
            _warn_of_one_stock(table.source, list(chosen.values()), prices)
        for ticker, each in zip(chosen.values(), prices.T, strict=True):
            yield pd.Series(each, dates, name=ticker or name)
        return
    tickers = table.grid[:, ticker_column].astype(str)
    if len(blank := np.flatnonzero(tickers == "")):
        raise LinbenchError(f"{table.where(blank[0], ticker_column)} names no ticker. Fill it in.")
    for ticker, each in pd.Series(prices[:, 0], dates).groupby(tickers, sort=False):
        yield each.rename(str(ticker))


def _warn_of_one_stock(source: str, names: list[str], prices: np.ndarray) -> None:
    """Warn if the columns look like one stock's high and low, with its other prices between."""
    prices = prices[(prices > 0).all(axis=1)]
    if len(names) > _MOST_FIGURES or len(prices) < 2:
        return
    above = (prices[:, :, None] >= prices[:, None, :]).mean(axis=0) >= _ORDERED_SHARE
    np.fill_diagonal(above, False)
    between = above.astype(int) @ above  # [i, j]: how many columns lie between i and j
    for high, low in sorted(map(tuple, np.argwhere(between)), key=lambda pair: -between[pair]):
        if np.median(prices[:, high] / prices[:, low]) < _MAX_HIGH_TO_LOW:
            warnings.warn(
                f"{source}: its columns are read as tickers, but {names[high]} and {names[low]} "
                "look like the high and low of one stock. If so, pass column= with the name of "
                f"its close, one of: {listed(names)}.",
                stacklevel=4,
            )
            return


def _column_words(table: Table) -> list[str]:
    """Each column's lowest heading, reduced for comparison."""
    rows = [row.cells for row in table.above[-1:]] or [[""] * table.grid.shape[1]]
    if len(table.above) > 1 and 2 * rows[0].count("") >= len(rows[0]):
        rows.append(table.above[-2].cells)
    return [
        cells.word(next((c for c in column if c != ""), "")) for column in zip(*rows, strict=True)
    ]


def date_column(table: Table) -> int:
    """The column that holds dates, is named for them, or is first or unnamed and holds YYYYMMDD."""
    words = _column_words(table)
    dated = [place for place, kind in enumerate(table.kinds) if kind == "date"]
    named = [place for place, word in enumerate(words) if word in DATE_NAMES]
    both = [place for place in named if place in dated]
    if len(dated) > 1 and not both:
        raise LinbenchError(
            f"{table.source} has dates in columns {listed(place + 1 for place in dated)}. Name "
            "the one that the prices belong to 'Date'."
        )
    if len({tuple(table.grid[:, place]) for place in both if words[place] == words[both[0]]}) > 1:
        raise LinbenchError(
            f"{table.source} has several date columns that differ. Give it one, or put each "
            "ticker in a file of its own and pass the folder."
        )
    if found := both or dated or named:
        return found[0]
    middle_row = np.array([cells.number(c, ".") for c in table.grid[len(table.grid) // 2]], float)
    for place in np.flatnonzero(~np.isnat(from_digits(middle_row, 8))).tolist():
        if place == 0 or not words[place]:
            return place
    raise LinbenchError(
        f"{table.source} has no column of dates. Give it one, named 'Date', with a day on each row."
    )


def _ticker_column(table: Table, words: list[str], dates: pd.DatetimeIndex) -> int | None:
    """The column that names each row's ticker in a long table; None in a wide one."""

    def rows_told_apart(place: int) -> int:
        return len(set(zip(dates, table.grid[:, place], strict=True)))

    for place in (words.index(name) for name in TICKER_NAMES if name in words):
        # CODE or TIC over numbers may be a ticker of a wide table, with one price a day.
        if table.kinds[place] != "number" or rows_told_apart(place) > dates.nunique():
            return place
    if dates.has_duplicates:
        for place, kind in enumerate(table.kinds):
            if kind == "text" and rows_told_apart(place) == len(dates):
                return place
    return None


def _price_columns(
    table: Table, headings: dict[int, Heading], column: str | None
) -> dict[int, str]:
    """The ticker of each column that holds the prices to use."""
    figures: dict[str, dict[int, str]] = {}
    for place, heading in headings.items():
        figures.setdefault(heading.ticker, {})[place] = heading.figure
    if not any(heading.figure for heading in headings.values()) and column is None:
        return {place: heading.ticker for place, heading in headings.items()}

    # A lower rank is a better price. `lesser` gets the tickers that must make do with a worse one.
    chosen, best, lesser = {}, {}, []
    for ticker, names in figures.items():
        if column is not None:
            exact = {place: 0 for place, name in names.items() if name == column}
            ranks = exact or {p: 0 for p, n in names.items() if cells.word(n) == cells.word(column)}
        elif len(names) == 1 and not is_figure(*names.values()):
            ranks = dict.fromkeys(names, 0)
        else:
            ranks = {p: rank for p, n in names.items() if (rank := price_rank(n)) is not None}
        order = {place: (table.kinds[place] == "missing", rank) for place, rank in ranks.items()}
        places = [place for place in order if order[place] == min(order.values())]
        if len(places) != 1:
            raise LinbenchError(
                f"{table.source}: which column is the price{ticker and f' of {ticker}'}? Pass "
                f"column= with one of: {listed(names.values())}. Each needs a name of its own."
            )
        chosen[places[0]], best[ticker] = ticker, ranks[places[0]]
        if best[ticker] > min(ranks.values()):
            lesser.append(ticker)
    lesser += [t for t, rank in best.items() if rank > min(best.values()) and t not in lesser]
    if lesser:
        shown = listed(" ".join(headings[p]).strip() for p, t in chosen.items() if t in lesser)
        warnings.warn(f"{table.source}: for want of adjusted closes, read {shown}.", stacklevel=4)
    return chosen
