"""How far the correlation between neighbouring samples' errors reaches."""

import numpy as np
from scipy.stats import rankdata

from linbench.errors import whole_number

FEWEST_BLOCKS = 5
SUSPECTED, CERTAIN = 2.0, 3.5  # standard errors of a correlation
_MARGIN = 6  # a correlation reaches well beyond the last distance at which it can be detected
_GROWTH = 1.4  # from one length of run to the next: two are tried for each doubling


def checked_block_size(block_size: int | None) -> int | None:
    """A user's argument. None asks for the size to be chosen."""
    return None if block_size is None else whole_number("block_size", block_size, 1)


def influence(model_errors: np.ndarray, baseline_errors: np.ndarray) -> np.ndarray:
    """Each sample's influence on log(mean(m) / mean(b)), which is mᵢ / mean(m) − bᵢ / mean(b)."""
    model, baseline = (errors / (errors.mean() or 1) for errors in (model_errors, baseline_errors))
    pulls = model - baseline
    return pulls - pulls.mean()


def block_sums(values: np.ndarray, size: int) -> np.ndarray:
    """The sum of the `size` values from each position on, wrapping at the end."""
    totals = np.cumsum(np.concatenate([[0.0], values, values[: size - 1]]))
    return totals[size:] - totals[:-size]


def choose_block_size(
    model_errors: np.ndarray, baseline_errors: np.ndarray, evidence: float = SUSPECTED
) -> int:
    """1 for independent errors; otherwise as long as their correlation needs and they allow."""
    pulls = influence(model_errors, baseline_errors)
    # Ranks show a correlation that outliers hide, and the values show one among the outliers.
    ranks = rankdata(pulls) - (len(pulls) + 1) / 2
    reach = max(_reach(pulls, evidence), _reach(ranks, evidence))
    return max(min(_MARGIN * reach, len(pulls) // FEWEST_BLOCKS), 1)


def _reach(centred: np.ndarray, evidence: float) -> int:
    """The longest run whose sum is clearly correlated with that of the next run; 0 if none is.

    Long runs also reveal a correlation that is weak and lasting, or that skips the next sample, as
    it does when several series take turns.
    """
    count, reach, size = len(centred), 0, 1
    while count >= size * FEWEST_BLOCKS:
        sums = block_sums(centred, size)
        together = np.sum(sums[size:] * sums[:-size])
        by_chance = np.sqrt((2 * size + 1 / size) / (3 * count)) * np.sum(sums**2)
        if together > evidence * by_chance:
            reach = size
        size = max(size + 1, round(_GROWTH * size))
    return reach
