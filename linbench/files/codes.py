"""Numbers such as -999 that stand for a missing value, whether or not the user has said so."""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from linbench.errors import LinbenchError
from linbench.files.labelled import Labelled

# The usual codes: nines, the end of a type's range, or a vast size. One of them is enough.
_USUAL_CODE = re.compile(
    r"-9\.99+|-99+(\.9+|\.25)?|999+(\.9+)?|99\.9+|-?3276[78]|65535|.*e\+[23]\d+"
)
# Any other round number is suspect if it comes this often among this many distinct values,
_FEWEST_REPEATS, _FEWEST_DISTINCT = 3, 10
# and lies this share of their spread beyond them, or is the only negative one by so many steps.
_SHARE_OF_SPREAD, _STEPS_BELOW_ZERO = 0.5, 10
# A wider array is one field in one unit, and is judged as a whole, from a spread of its values.
_MOST_COLUMNS, _MOST_VALUES = 200, 1_000_000


def with_missing(data: Labelled, codes: Sequence[float]) -> Labelled:
    """With NaN in place of `codes`. Infinities are refused, and a likely code gets a warning."""
    values = data.values
    if values.dtype.kind == "b":
        return data
    if codes:
        exact = np.array(codes, values.dtype if values.dtype.kind == "f" else float)
        values = np.where(np.isin(values, exact), np.nan, values)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isinf(low).any() or np.isinf(high).any():
        sample = np.argwhere(np.isinf(values))[0, 0]
        raise LinbenchError(
            f"{data.source}, {data.where(sample)} holds an infinite value. Correct it, or pass "
            "--missing inf to count it as missing."
        )
    if np.isnan(low).all():
        raise LinbenchError(f"Every value of {data.source} is NaN or missing. Check the file.")

    for code in sorted({*_usual_codes(values, low, high), *_frequent_outliers(values)}):
        places = np.argwhere(values == code)
        warnings.warn(
            f"{data.source}, {data.where(places[0, 0])} holds {code:.7g}, which is far from the "
            f"other values and may mark a missing one ({len(places):,} in all). If it does, pass "
            f"--missing={str(code).removesuffix('.0')}, or put NaN in its place.",
            stacklevel=2,
        )
    return dataclasses.replace(data, values=values)


def _usual_codes(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> Iterator[float]:
    """The usual codes that lie further outside their cells' other values than those are spread.

    Args:
        low, high: The least and the greatest value of each cell.
    """
    for code in np.unique([low, high]):
        if not _USUAL_CODE.fullmatch(f"{code:.7g}"):
            continue
        in_its_cells = values[:, (low == code) | (high == code)] if values.ndim > 1 else values
        others = _others(in_its_cells, code)
        if not len(others):
            others = _others(values, code)
        if len(others):
            bottom, top = np.quantile(others, [0.01, 0.99])
            if max(bottom - code, code - top) > top - bottom:
                yield code


def _frequent_outliers(values: np.ndarray) -> Iterator[float]:
    """A column's least or greatest value, if it repeats and nothing else comes near it."""
    if values.ndim == 2 and values.shape[1] <= _MOST_COLUMNS:
        columns = list(values.T)
    else:
        columns = [values[:: values.size // _MOST_VALUES + 1].ravel()]
    for column in columns:
        for code in (np.fmin.reduce(column), np.fmax.reduce(column)):
            if not _is_round(code) or np.count_nonzero(column == code) < _FEWEST_REPEATS:
                continue
            others = _others(column, code)
            distinct = np.unique(others)
            if len(distinct) < _FEWEST_DISTINCT:
                continue
            distance = abs(distinct - code).min()
            far = distance > _SHARE_OF_SPREAD * np.ptp(np.quantile(others, [0.01, 0.99]))
            step = np.median(np.diff(distinct))
            if far or (code < -_STEPS_BELOW_ZERO * step and distinct[0] >= 0):
                yield code


def _is_round(value: float) -> bool:
    """Whether it has two decimals at most, as codes do. A peak that windows repeat seldom does."""
    return len(f"{value:.7g}".partition(".")[2]) <= 2


def _others(values: np.ndarray, code: float) -> np.ndarray:
    return values[(values != code) & ~np.isnan(values)].astype(float)
