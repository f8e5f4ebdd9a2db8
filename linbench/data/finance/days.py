"""The trading day of each row of a table. A date that could be read in two ways is refused."""

import warnings

import numpy as np
import pandas as pd

from linbench.errors import LinbenchError
from linbench.files import cells, dates
from linbench.files.tables import Table


def read_days(table: Table, column: int, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Each calendar day in a column as it is written, whatever its time and zone."""
    readings = _readings(table.grid[:, column])
    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    days = min((readings[order] for order in orders), key=lambda each: np.isnat(each).sum())

    if np.isnat(days).any():
        kind = "like the others" if dayfirst is None else f"with {dayfirst=}"
        raise LinbenchError(
            f"{table.where(int(np.isnat(days).argmax()), column)} is not a date {kind}. "
            "Write it as YYYY-MM-DD, or remove the row."
        )
    for other in (readings[order] for order in orders):
        if not np.isnat(other).any() and (other != days).any():
            raise LinbenchError(
                f"{table.where(int((other != days).argmax()), column)} may have the day or the "
                "month first, and no other date tells which. Pass dayfirst=True or dayfirst=False."
            )
    year_first = readings["ymd"]
    if dayfirst is None and not np.isnat(year_first).any() and np.ptp(year_first) < np.ptp(days):
        raise LinbenchError(
            f"{table.where(0, column)} may have the year first. If so, write years in "
            "full; if not, pass dayfirst=True or dayfirst=False."
        )
    as_yyyymmdd = int(str(days[0]).replace("-", ""))
    if cells.number(table.grid[0, column], ".") not in (None, as_yyyymmdd):
        warnings.warn(
            f"{table.where(0, column)} was read as {days[0]}, counting days as spreadsheets do "
            "or Unix time in UTC.",
            stacklevel=3,
        )
    return pd.DatetimeIndex(days).as_unit("us")


def _readings(written: np.ndarray) -> dict[str, np.ndarray]:
    """The days in each order of day, month and year. Cells that are numbers read alike in all."""
    numbers = np.array([cells.number(cell, ".") for cell in written], float)
    counted = dates.from_day_numbers(numbers)
    found = dates.readings(written, ["dmy", "mdy", "ymd"], utc=False)
    return {
        order: np.where(np.isnan(numbers), moments, counted).astype("datetime64[D]")
        for order, moments in found.items()
    }
