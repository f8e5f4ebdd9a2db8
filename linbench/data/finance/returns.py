"""From prices to daily returns. A day's return depends on that day and earlier ones only."""

import warnings

import numpy as np
import pandas as pd

from linbench.errors import LinbenchError
from linbench.files.messages import listed

MISSING_CODES = (-99.99, -999.0)  # in the files of the Kenneth R. French Data Library
_MAX_TYPICAL_RETURN = 0.2  # a larger median move in a day means percentages or prices


def daily_returns(prices: pd.DataFrame, *, log: bool, max_fill: int) -> pd.DataFrame:
    """Returns on the days when every ticker has one, after carrying prices `max_fill` days on."""
    if (bad := prices <= 0).any(axis=None):
        raise LinbenchError(
            f"Prices of zero or less have no return: {_days_by_ticker(bad)}. Leave missing "
            "prices empty. If these are not prices but returns, pass holds='returns'."
        )
    filled = prices.ffill(limit=max_fill) if max_fill else prices
    ratios = _whole_days((filled / filled.shift()).iloc[1:])
    if (carried := filled.notna() & prices.isna()).any(axis=None):
        warnings.warn(
            f"Missing prices were filled with the last known one: {_days_by_ticker(carried)}.",
            stacklevel=2,
        )
    return np.log(ratios) if log else ratios - 1


def given_returns(values: pd.DataFrame, holds: str, *, log: bool) -> pd.DataFrame:
    """Returns as a file has them, on the days when every ticker has one. None is filled in."""
    if holds == "percent returns":
        values = values.mask(values.isin(MISSING_CODES)) / 100
    if (typical := values.abs().stack().median()) > _MAX_TYPICAL_RETURN:
        raise LinbenchError(
            f"With holds={holds!r}, a typical day's return would be {typical:.0%}. Pass column= "
            "to name the returns, or holds='percent returns' or holds='prices' if they are those."
        )
    if holds != "log returns" and (ruin := values <= -1).any(axis=None):
        raise LinbenchError(
            f"Returns of -100% or less: {_days_by_ticker(ruin)}. Leave missing ones empty, or "
            "pass holds='percent returns' if they are percentages."
        )
    values = _whole_days(values)
    if log == (holds == "log returns"):
        return values
    return np.log1p(values) if log else np.expm1(values)


def _whole_days(returns: pd.DataFrame) -> pd.DataFrame:
    """Keep the days on which every ticker has a return. Refuse if that loses most of them."""
    absent = returns.isna()
    lost, closed = absent.any(axis=1), absent.all(axis=1)
    if (lost & ~closed).sum() > (~lost).sum():
        raise LinbenchError(
            f"Only {(~lost).sum()} of {len(lost)} days have a return for every ticker. Missing: "
            f"{_days_by_ticker(absent[~closed])}. Pass exclude= to leave tickers out, or start= "
            "and end= for a period that all of them cover."
        )
    if lost.any():
        warnings.warn(
            f"{lost.sum()} of {len(lost)} days are left out, for want of a return: "
            f"{_days_by_ticker(absent)}. Pass exclude= to leave out the tickers instead.",
            stacklevel=2,
        )
    return returns[~lost]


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
