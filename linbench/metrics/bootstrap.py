"""How far the gap could move with other held-out samples."""

from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from linbench.metrics.blocks import CERTAIN, FEWEST_BLOCKS, choose_block_size, influence
from linbench.metrics.cosine import cosine_standard_error

_DRAWS = 2000  # which leaves 50 beyond each end
_MOST_UNITS = 500  # more are pooled at random: sums are as independent, and cheaper to resample
_LEVEL = 0.975  # of each end
# A sample understates its own skew. In theory this would be 1, which covers only 89% for errors
# with heavy tails in benchmarks/interval_coverage.py.
_SKEW_MARGIN = 3
_LEAST_SHARE = 0.01  # of a quantity that the formulas below divide by


def gap_interval(
    model_errors: np.ndarray,
    baseline_errors: np.ndarray,
    block_size: int | None = None,
    groups: np.ndarray | None = None,
) -> tuple[float, float] | None:
    """A paired 95% interval of mean(model) / mean(baseline) − 1; None with too little evidence.

    It is a studentised bootstrap over whole groups, or else over samples. Where neighbouring
    samples are correlated, it widens to a cosine t interval on the log ratio. The same errors
    always give the same interval.

    Args:
        baseline_errors: Single ones may be negative, if they are estimates. Their mean may not.
        block_size: How far the correlation reaches. By default that is found from the errors.
        groups: An id for each sample. Groups are taken to be independent of one another.
    """
    errors = np.stack([model_errors, baseline_errors])
    if groups is not None:
        errors, block_size = group_sums(errors, groups), 1
    size = block_size or choose_block_size(*errors)
    count = errors.shape[1]
    if count // size < FEWEST_BLOCKS:
        return None
    if not model_errors.any():
        return -1.0, -1.0
    means = errors.mean(axis=1, keepdims=True)
    ratio, pulls = float(means[0, 0] / means[1, 0]), influence(*errors)

    # The bootstrap takes a chance outlier on one side for skew, and would shorten the other side.
    # So neither end lies inside that of the t interval.
    half_width = stdtrit(count - 1, _LEVEL) * pulls.std(ddof=1) / np.sqrt(count)
    if size > 1:
        standard_error, degrees = cosine_standard_error(errors / means, size)
        half_width = max(half_width, stdtrit(degrees, _LEVEL) * standard_error)
    margin = _SKEW_MARGIN if groups is None else 1  # a group's sum has lighter tails
    down, up = np.maximum(_bootstrap_factors(errors / means, margin), np.exp(half_width))
    if baseline_errors.min() < 0:
        up = max(up, _factor_for_estimates(half_width, ratio))
    return float(ratio / down - 1), float(ratio * up - 1)


def group_sums(errors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """From (predictors, samples) to (predictors, groups)."""
    members = np.unique(groups, return_inverse=True)[1]
    return np.stack([np.bincount(members, weights=row) for row in errors])


def interval_note(
    model_errors: np.ndarray,
    baseline_errors: np.ndarray,
    block_size: int | None = None,
    groups: np.ndarray | None = None,
) -> str | None:
    """Why `gap_interval` gives no interval, or why it may be too narrow."""
    count, none = len(model_errors), "There is no interval, and so no verdict"
    if groups is not None:
        if (found := len(np.unique(groups))) >= FEWEST_BLOCKS:
            return None
        return (
            f"{none}: that needs at least {FEWEST_BLOCKS} held-out groups, such as trajectories, "
            f"and these samples have {found}."
        )
    if count < FEWEST_BLOCKS:
        return f"{none}: that needs at least {FEWEST_BLOCKS} held-out samples."
    if block_size is None:
        return None
    if count // block_size < FEWEST_BLOCKS:
        return (
            f"{none}: {count:,} samples make fewer than {FEWEST_BLOCKS} blocks of {block_size:,}. "
            "Hold out more samples, or leave block_size out."
        )
    if choose_block_size(model_errors, baseline_errors, CERTAIN) >= 2 * block_size:
        needed = choose_block_size(model_errors, baseline_errors)
        return (
            f"Caution: the errors stay correlated for longer than block_size={block_size}, so the "
            f"interval may be too narrow. Leave block_size out to get blocks of {needed:,}."
        )
    return None


def _factor_for_estimates(half_width: float, ratio: float) -> float:
    """How many times higher the ratio could be, if its denominator has noise of either sign.

    Such a mean can be near zero, which a log scale would rule out. If it can be zero itself, the
    ratio has no upper end, and the factor is one that at least takes the gap to zero.
    """
    if 1 - half_width > _LEAST_SHARE:
        return 1 / (1 - half_width)
    return max(1 / _LEAST_SHARE, 1 / ratio)


def _bootstrap_factors(errors: np.ndarray, margin: float) -> tuple[float, float]:
    """How many times lower and higher the ratio could be. Both rows have a mean of 1."""
    count = errors.shape[1]
    order, shares = _draws(count)
    # Sorting first gives the same interval for any order, as from a shuffled loader.
    units = errors[:, np.lexsort(errors[::-1])[order]]
    if count > _MOST_UNITS:
        units = np.add.reduceat(units, np.arange(_MOST_UNITS) * count // _MOST_UNITS, axis=1)
    # Errors are skewed upwards, so each end asks how much worse one of the two maps could be.
    return _upper_end(units[::-1], shares, margin), _upper_end(units, shares, margin)


@lru_cache(maxsize=2)
def _draws(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A random order of the samples, and each unit's share of each draw, (draws, units)."""
    rng, units = np.random.default_rng(0), min(count, _MOST_UNITS)
    order, drawn = rng.permutation(count), rng.integers(units, size=(_DRAWS, units))
    return order, np.stack([np.bincount(draw, minlength=units) for draw in drawn]) / units


def _upper_end(units: np.ndarray, shares: np.ndarray, margin: float) -> float:
    """How high the ratio of the two rows' means could be, given that here it is 1.

    It is 1 + s·(t + margin·(t* − t)), where s is the standard error, t is Student's quantile and
    t* is that of the studentised bootstrap.
    """
    count = units.shape[1]
    _, error = _excess(units, np.full(count, 1 / count))
    if not error:
        return 1.0
    excesses, errors = _excess(units, shares)
    studentised = np.quantile(-excesses / np.maximum(errors, _LEAST_SHARE * error), _LEVEL)
    student = stdtrit(count - 1, _LEVEL)
    return float(1 + error * (student + margin * (studentised - student)))


def _excess(units: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """e = mean(a) / mean(b) − 1 for the rows a and b, and its standard error, under each draw.

    With d = a − b, a unit's residual is d − e·b, so five weighted means give both.
    """
    d, b = units[0] - units[1], units[1]
    mean_d, mean_b, dd, db, bb = np.stack([d, b, d * d, d * b, b * b]) @ shares.T
    mean_b = np.maximum(mean_b, 1e-100)
    excess = mean_d / mean_b
    squares = np.maximum(dd - 2 * excess * db + excess**2 * bb, 0)
    return excess, np.sqrt(squares / (len(d) - 1)) / mean_b
