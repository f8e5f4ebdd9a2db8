"""The daily factor files of the Kenneth R. French Data Library."""

import re
import warnings

import numpy as np
import pandas as pd

from linbench.data.finance.days import read_days
from linbench.data.finance.layouts import date_column
from linbench.data.finance.prices import combine
from linbench.data.finance.returns import MISSING_CODES
from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.messages import listed
from linbench.files.tables import read_table
from linbench.storage import PathLike

_NAMES = {cells.word(name): name for name in ("Mkt-RF", "SMB", "HML", "RMW", "CMA", "RF")}
# In any month of trading days, some factor moves by more than 0.2% in a day.
_MONTH_DAYS, _QUIETEST_MONTH = 20, 0.002


def read_fama_french(
    path: PathLike,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read `F-F_Research_Data_Factors_daily`, or the five-factor file, zipped or not.

    Returns ascending dates × (Mkt-RF, SMB, HML, ..., RF) as fractions: the file's percentages
    over 100. The library's codes for a missing value become NaN. The options are those of
    `read_prices`, for a file that a spreadsheet has saved again.
    """
    table = read_table(path, decimal=decimal, encoding=encoding)
    headers = [
        row for row in table.above if {"mktrf", "smb", "hml"} <= {*map(cells.word, row.cells)}
    ]
    if not headers or re.fullmatch(r"\d{4}|\d{6}", str(table.grid[0, 0])):
        raise LinbenchError(
            f"{table.source} does not hold Mkt-RF, SMB and HML by day. Use "
            "F-F_Research_Data_Factors_daily from the Kenneth R. French Data Library."
        )
    # The library's own preamble and copyright line are expected, and hold no data.
    table.above = [row for row in table.above if row.line >= headers[-1].line]
    table.notes = [row for row in table.notes if "copyright" not in str(row.cells[0]).lower()]
    table.report_unused(headers)

    day_column = date_column(table)
    dates = read_days(table, day_column, dayfirst)
    columns = [
        i
        for i in range(len(table.kinds))
        if i != day_column and headers[-1].cells[i] != "" and table.holds_numbers(i)
    ]
    if aside := [i + 1 for i in range(len(table.kinds)) if i not in (day_column, *columns)]:
        warnings.warn(f"{table.source}: not read as factors: column {listed(aside)}.", stacklevel=2)
    values = table.numbers(columns)
    signed = np.char.endswith(table.grid[:, columns].astype(str), "%")  # already over 100
    values = np.where(
        np.isin(values, MISSING_CODES), np.nan, np.where(signed, values, values / 100)
    )
    if len(values) >= _MONTH_DAYS and not (abs(values) > _QUIETEST_MONTH).any():
        raise LinbenchError(
            f"{table.source} seems to hold fractions, not percentages. Use the file as "
            "distributed, or pass its values to the factor functions as they are."
        )
    names = [_NAMES.get(cells.word(name := headers[-1].cells[i]), name) for i in columns]
    series = (pd.Series(each, dates, name=name) for name, each in zip(names, values.T, strict=True))
    return combine(series, table.source)
