"""Missing values: finding them, saying what becomes of them, and filling them for a fit."""

import dataclasses
import re
import warnings
from collections.abc import Sequence

import numpy as np

from linbench.errors import LinbenchError
from linbench.files.labelled import Labelled
from linbench.files.tables import listed

# Undeclared marks of a missing value: nines, the end of a type's range, or a vast size.
_CODE = re.compile(r"-9\.99+|-99+(\.9+|\.25)?|999+(\.9+)?|99\.9+|-?3276[78]|65535|.*e\+[23]\d+")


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
    for extreme in np.unique([low, high]):
        code = f"{extreme:.7g}"
        if _CODE.fullmatch(code) and _is_outlier(
            values, extreme, (low == extreme) | (high == extreme)
        ):
            sample = np.argwhere(values == extreme)[0, 0]
            warnings.warn(
                f"{data.source}, {data.where(sample)} holds {code}, which is far from the other "
                f"values and often marks a missing one. If it does, pass --missing={extreme!s}.",
                stacklevel=2,
            )
    return dataclasses.replace(data, values=values)


def _is_outlier(values: np.ndarray, code: float, cells: np.ndarray) -> bool:
    """Whether `code` is further from the other values of `cells` than they are from each other."""
    for part in (values[:, cells], values):  # the second, if those cells hold nothing else
        others = part[(part != code) & ~np.isnan(part)].astype(float)
        if len(others):
            low, high = np.quantile(others, [0.01, 0.99])
            return bool(max(low - code, code - high) > high - low)
    return False


def without_blank_samples(*sides: Labelled) -> list[Labelled]:
    """Without the samples of which some side, input or target, is missing altogether."""
    kept = np.ones(len(sides[0].values), bool)
    for side in sides:
        if has_gaps(side.values):
            blank = kept & np.isnan(side.values).reshape(len(kept), -1).all(axis=1)
            if blank.any():
                warnings.warn(
                    f"{side.source}: left out, because every value is missing: "
                    f"{listed(map(side.where, np.flatnonzero(blank).tolist()))}.",
                    stacklevel=2,
                )
            kept &= ~blank
    if not kept.any():
        raise LinbenchError("Every sample has a missing input or target. Check the files.")
    return list(sides) if kept.all() else [side.take(np.flatnonzero(kept)) for side in sides]


def has_gaps(values: np.ndarray) -> bool:
    """Whether any value is NaN. It takes no copy of the values."""
    return values.dtype.kind == "f" and bool(np.isnan(values.min()))


def report_gaps(data: Labelled) -> None:
    """Say which cells are always missing, and how many other values are."""
    if not has_gaps(data.values):
        return
    missing = np.isnan(data.values).reshape(len(data.values), -1)
    always = missing.all(axis=0)
    if always.any():
        warnings.warn(
            f"{data.source}: cells that are always missing are left out: {always.sum():,} of "
            f"{len(always):,}.",
            stacklevel=2,
        )
    if (gaps := missing[:, ~always]).any():
        warnings.warn(
            f"{data.source}: {gaps.sum():,} of {gaps.size:,} values are missing, first in "
            f"{data.where(int(gaps.any(axis=1).argmax()))}. In a target they count for no error, "
            "and in an input the training mean takes their place.",
            stacklevel=2,
        )


def filled(
    values: np.ndarray, training: slice | np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values with each gap filled by its cell's mean over the samples `training`; and a mask.

    The mask is true for the values that count, and is None if all do. A cell that is missing from
    every training sample is 0 throughout, and never counts: nothing could be learnt about it.
    """
    if not has_gaps(values):
        return values, None
    present = ~np.isnan(values)
    counts = present[training].sum(axis=0)
    if not counts.any():
        raise LinbenchError("Every training value is missing. Hold out less, or check the file.")
    means = np.nansum(values[training], axis=0, dtype=float) / np.maximum(counts, 1)
    present &= counts > 0
    return np.where(present, values, means.astype(values.dtype)), present
