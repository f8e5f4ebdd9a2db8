"""What the columns of a price table are called: which ticker, and which of its figures."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from linbench.files import cells
from linbench.files.names import DATE_NAMES
from linbench.files.sheets import Row

# In order of preference, and spelled as `cells.word` gives them.
_PRICES = (
    "adjclose adjustedclose adjusted closeadj closeadjusted adjprice adjustedprice adjcloseprice "
    "adjustedcloseprice adjustedclosingprice adjschluss",
    "close closelast closeprice closingprice closing schluss schlusskurs cloture cierre chiusura "
    "fechamento zamkniecie slotkoers 終値 收盘 收盘价",
    "price last lastprice pxlast prc nav kurs zuletzt dernier cours ultimo precio",
)
_OTHER_FIGURES = (
    "open high low volume vol openprice highprice lowprice adjopen adjhigh adjlow adjvolume change "
    "chg dividends dividend dividendamount divcash exdividend stocksplits splitcoefficient "
    "splitfactor splitratio capitalgains openint vwap bid ask prevclose turnover trades eroffnung "
    "erster hoch tief volumen umsatz stucke ouverture apertura maximo minimo"
)
_RANKS = {
    name: rank for rank, names in enumerate((*_PRICES, _OTHER_FIGURES)) for name in names.split()
}
_TICKER_ROW_NAMES = ["ticker", "symbol", "tickers", "symbols"]
TICKER_NAMES = [*_TICKER_ROW_NAMES, "tic", "ric", "isin", "code", "permno"]
TICKER_NAMES += ["stock", "asset", "security", "instrument", "name", "company"]


class Heading(NamedTuple):
    """Either part is empty where the table does not give it."""

    ticker: str
    figure: str


def is_figure(name: str) -> bool:
    """Whether a name is that of a price, a volume or the like."""
    return cells.word(name) in _RANKS


def price_rank(name: str) -> int | None:
    """0 for an adjusted close, 1 for a close, 2 for another price; None for anything else."""
    rank = _RANKS.get(cells.word(name), len(_PRICES))
    return rank if rank < len(_PRICES) else None


def header_rows(above: Sequence[Row], labels: Sequence[int]) -> tuple[list[Row], list[Row]]:
    """The last rows that name value columns, and a row under them that names only `labels`."""

    def names_values(row: Row) -> bool:
        return any(cell != "" for place, cell in enumerate(row.cells) if place not in labels)

    def names_only_figures(row: Row) -> bool:
        return all(is_figure(str(c)) for place, c in enumerate(row.cells) if place not in labels)

    rows = [row for row in above if names_values(row)]
    if len(rows) > 2 and all(map(names_only_figures, rows[-2:])):  # 'Last Price' over 'PX_LAST'
        del rows[-2]
    rows = rows[-2:]
    return rows, [row for row in above[-1:] if rows and not names_values(row)]


def read_headings(
    rows: list[Row], columns: Sequence[int], day_column: int
) -> tuple[list[Heading], list[Row]]:
    """The heading of each of `columns`, and which of the one or two `rows` gave them.

    `day_column` is the column of dates.
    """
    written = [[str(row.cells[column]) for column in columns] for row in rows]
    if len(rows) == 2:
        # A merged cell of the upper row spans the empty ones to its right.
        upper = written[0][:1]
        for name in written[0][1:]:
            upper.append(name or upper[-1])
        levels = [upper, written[1]]
        for level in (1, 0):
            figures, tickers = levels[level], levels[1 - level]
            if not (_names_figures(figures) and all(tickers) and all(figures)):
                continue
            one_ticker = len(set(written[1 - level])) == 1
            if len(set(figures)) < len(figures) or one_ticker or _is_ticker_row(rows[1 - level]):
                return list(map(Heading, tickers, figures)), rows
        if _is_ticker_row(rows[0]) and all(written[0]):
            return [Heading(name, "") for name in written[0]], rows[:1]
        dated = [cells.word(row.cells[day_column]) in DATE_NAMES for row in rows] == [True, False]
        names_figures = _names_figures(written[0]) and not _names_figures(written[1])
        if all(written[0]) and (names_figures or (dated and len(set(written[0])) == len(columns))):
            # The lower row holds units or full names.
            return read_headings(rows[:1], columns, day_column)
    names = written[-1]
    joined = [_split(name) for name in names]
    if all(heading.ticker for heading in joined):
        return joined, rows[-1:]
    figures_named = _names_figures(names)
    return [Heading("", n) if figures_named else Heading(n, "") for n in names], rows[-1:]


def _names_figures(names: Sequence[str]) -> bool:
    tickers = ("LOW", "OPEN", "NAV", "BID", "low", "open")  # unless other figures are beside them
    return any(is_figure(name) and name not in tickers for name in names)


def _is_ticker_row(row: Row) -> bool:
    return cells.word(row.cells[0]) in _TICKER_ROW_NAMES


def _split(name: str) -> Heading:
    """Split a name such as 'AAPL.Adjusted' or "('Close', 'AAPL')" into ticker and figure."""
    if pair := re.fullmatch(r"\('(.*)', '(.*)'\)", name):
        parts = [(pair[1], pair[2])]
    else:
        parts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[ ._:|]+", name)]
    options = [Heading(*pair) for part in parts for pair in (part, part[::-1])]
    options = [each for each in options if is_figure(each.figure) and not is_figure(name)]
    return max(
        options,
        key=lambda each: (_names_figures([each.figure]), len(each.figure)),
        default=Heading("", name),
    )
