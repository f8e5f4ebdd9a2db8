"""From prices to daily returns. A day's return depends on that day and earlier ones only."""

import warnings

import numpy as np
import pandas as pd

from linbench.errors import LinbenchError
from linbench.files.tables import listed


def daily_returns(prices: pd.DataFrame, *, log: bool, max_fill: int) -> pd.DataFrame:
    """Returns on the days when every ticker has one, after carrying prices `max_fill` days on."""
    if (bad := prices <= 0).any(axis=None):
        raise LinbenchError(
            f"Prices of zero or less have no return: {_days_by_ticker(bad)}. Pass prices, not "
            "returns, and leave missing ones empty."
        )
    filled = prices.ffill(limit=max_fill) if max_fill else prices
    ratios = (filled / filled.shift()).iloc[1:]
    absent = ratios.isna()
    lost, void = absent.any(axis=1), absent.all(axis=1)
    if (lost & ~void).sum() > (~lost).sum():
        raise LinbenchError(
            f"Only {(~lost).sum()} of {len(lost)} days have a return for every ticker. Missing: "
            f"{_days_by_ticker(absent[~void])}. Pass exclude= to leave tickers out, or start= and "
            "end= for a period that all of them cover."
        )
    if (carried := filled.notna() & prices.isna()).any(axis=None):
        warnings.warn(
            f"Missing prices were filled with the last known one: {_days_by_ticker(carried)}.",
            stacklevel=2,
        )
    if lost.any():
        warnings.warn(
            f"{lost.sum()} of {len(lost)} days are left out, for want of a return: "
            f"{_days_by_ticker(absent)}. Pass exclude= to leave out the tickers instead.",
            stacklevel=2,
        )
    return np.log(ratios[~lost]) if log else ratios[~lost] - 1


def report_clipping(returns: pd.DataFrame, clip: float) -> None:
    """Warn of the returns that clipping will change."""
    if (extreme := returns.abs() > clip).any(axis=None):
        warnings.warn(
            f"Returns are clipped to ±{clip}: {_days_by_ticker(extreme)}. Check that the prices "
            "are adjusted for splits; clip=None keeps the returns as they are.",
            stacklevel=2,
        )


def _days_by_ticker(marked: pd.DataFrame) -> str:
    counts = marked.sum().sort_values(ascending=False, kind="stable")
    return listed(
        f"{ticker} ({f'{count} days, first ' if count > 1 else ''}{marked[ticker].idxmax().date()})"
        for ticker, count in counts[counts > 0].items()
    )
