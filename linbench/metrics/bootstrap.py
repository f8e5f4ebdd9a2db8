"""How far the gap could move with other held-out samples."""

import math

import numpy as np
from scipy.special import ndtr, stdtrit

_DRAWS = 2000
_MOST_UNITS = 2000
_FEWEST_UNITS = 5


def gap_interval(
    model_errors: np.ndarray, baseline_errors: np.ndarray, block_size: int = 1
) -> tuple[float, float] | None:
    """A paired 95% bootstrap interval of mean(model) / mean(baseline) − 1; None if too few.

    With `block_size` over 1, runs of that many neighbours are drawn, wrapping at the end. The
    percentiles are widened as Student's t widens a normal interval, since plain ones are too
    narrow for few samples. The same errors always give the same interval.
    """
    errors, rng = np.stack([model_errors, baseline_errors]), np.random.default_rng(0)
    count = errors.shape[1]
    units = count // block_size
    if units < _FEWEST_UNITS:
        return None
    if block_size == 1:
        # Sorting makes the result independent of the order, and so of the number of processes.
        errors = errors[:, np.lexsort(errors[::-1])[rng.permutation(count)]]
    if units > _MOST_UNITS:
        # Sums over groups are as independent as their members, and far cheaper to resample.
        units = _MOST_UNITS
        sums = np.add.reduceat(errors, np.arange(units) * count // units, axis=1)
    else:
        sums = np.sum([np.roll(errors, -shift, axis=1) for shift in range(block_size)], axis=0)
    drawn = rng.integers(sums.shape[1], size=(_DRAWS, units))
    model, baseline = (row.take(drawn).sum(axis=1) for row in sums)
    tail = ndtr(math.sqrt(units / (units - 1)) * stdtrit(units - 1, 0.025))
    ratios = model / np.maximum(baseline, 1e-300)
    low, high = np.quantile(ratios - 1, [tail, 1 - tail])
    return float(low), float(high)
