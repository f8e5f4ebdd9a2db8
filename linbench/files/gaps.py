"""Missing values: finding them, saying what becomes of them, and filling them for a fit."""

import warnings

import numpy as np

from linbench.errors import LinbenchError
from linbench.files.labelled import Labelled
from linbench.files.messages import listed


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


def report_gaps(data: Labelled, *, series: bool) -> None:
    """Say which cells are always missing, how many other values are, and what fills them."""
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
        filler = "the last known value" if series else "the training mean"
        warnings.warn(
            f"{data.source}: {gaps.sum():,} of {gaps.size:,} values are missing, first in "
            f"{data.where(int(gaps.any(axis=1).argmax()))}. In a target they count for no error, "
            f"and in an input {filler} takes their place.",
            stacklevel=2,
        )


def filled(
    values: np.ndarray, training: slice | np.ndarray, runs: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values without gaps, and a mask that is true for those that count, or None if all do.

    In a series, a gap takes its cell's last known value in the same trajectory. The mean would be
    a spike, which a network learns to skip and a linear map cannot. Where there is no earlier
    value, and among samples that are no series, a gap takes its cell's training mean.

    A cell that is missing from every training sample is 0 throughout, and never counts: nothing
    could be learnt about it.

    Args:
        values: (samples, *cells), with NaN for a gap.
        training: Picks the training samples.
        runs: Each sample's trajectory, if the samples are steps in time order.
    """
    if not has_gaps(values):
        return values, None
    present = ~np.isnan(values)
    counts = present[training].sum(axis=0)
    if not counts.any():
        raise LinbenchError("Every training value is missing. Hold out less, or check the file.")
    present &= counts > 0
    result = np.where(present, values, training_mean(values, training).astype(values.dtype))
    if runs is not None:
        has_gap = ~(present | (counts == 0)).reshape(len(values), -1).all(axis=1)
        continues_run = np.append(False, runs[1:] == runs[:-1])
        for step in np.flatnonzero(has_gap & continues_run):
            result[step] = np.where(present[step], result[step], result[step - 1])
    return result, present


def training_mean(values: np.ndarray, training: slice | np.ndarray) -> np.ndarray:
    """Each cell's mean over the training values that are present, or 0 if none is."""
    part = values[training]
    if not has_gaps(part):
        return part.mean(axis=0, dtype=float)
    return np.nansum(part, axis=0, dtype=float) / np.maximum((~np.isnan(part)).sum(axis=0), 1)
