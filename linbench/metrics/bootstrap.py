"""How far the gap could move with other held-out samples."""

import numpy as np
from scipy.special import stdtrit

from linbench.metrics.blocks import CERTAIN, FEWEST_BLOCKS, block_sums, choose_block_size, influence

_DRAWS = 2000
_MOST_BLOCKS = 500
_LEVEL = 0.975  # of each end
_LEAST_SHARE = 0.01  # of a spread that the formulas below divide by
# A small sample understates its own skew and correlation. In theory these two would be 1 and 0.5;
# they are raised until the intervals of benchmarks/interval_coverage.py hold.
_SKEW_MARGIN, _WIDENING_POWER = 3, 0.75


def gap_interval(
    model_errors: np.ndarray, baseline_errors: np.ndarray, block_size: int | None = None
) -> tuple[float, float] | None:
    """A paired 95% interval of mean(model) / mean(baseline) − 1; None with too few blocks.

    It is a studentised bootstrap over blocks of neighbouring samples, whose length is chosen from
    the errors unless it is given. The same errors always give the same interval.
    """
    size = block_size or choose_block_size(model_errors, baseline_errors)
    count = len(model_errors) // size
    if count < FEWEST_BLOCKS:
        return None
    if not model_errors.any():
        return -1.0, -1.0
    errors, rng = np.stack([model_errors, baseline_errors]), np.random.default_rng(0)
    means = errors.mean(axis=1, keepdims=True)
    blocks = _blocks(errors / means, size, rng)
    drawn = blocks[:, rng.integers(blocks.shape[1], size=(_DRAWS, min(count, _MOST_BLOCKS)))]
    widening = _widening(influence(*errors), size)
    # Errors are skewed upwards, so each end asks how much worse one of the two maps could be.
    up = _upper_end(blocks, drawn, widening)
    down = _upper_end(blocks[::-1], drawn[::-1], widening)
    ratio = means[0, 0] / means[1, 0]
    return float(ratio / down - 1), float(ratio * up - 1)


def interval_note(
    model_errors: np.ndarray, baseline_errors: np.ndarray, block_size: int | None = None
) -> str | None:
    """Why `gap_interval` gives no interval, or why it may be too narrow."""
    count, none = len(model_errors), "There is no interval, and so no verdict"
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


def _blocks(errors: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Both maps' summed errors in each block that can be drawn."""
    count = errors.shape[1]
    if size == 1:
        # Independent errors give the same interval in any order, as from a shuffled loader.
        errors = errors[:, np.lexsort(errors[::-1])[rng.permutation(count)]]
    if count // size > _MOST_BLOCKS:
        # Longer blocks are as independent as short ones, and far cheaper to resample.
        return np.add.reduceat(errors, np.arange(_MOST_BLOCKS) * count // _MOST_BLOCKS, axis=1)
    return np.stack([block_sums(row, size) for row in errors])


def _upper_end(blocks: np.ndarray, drawn: np.ndarray, widening: float) -> float:
    """How high the ratio of the two rows' means could be, given that here it is 1."""
    count = drawn.shape[-1]
    _, error = _ratio(blocks, count)
    if not error:
        return 1.0
    ratios, errors = _ratio(drawn, count)
    studentised = np.quantile((1 - ratios) / np.maximum(errors, _LEAST_SHARE * error), _LEVEL)
    student = stdtrit(count - 1, _LEVEL)
    skewed = 1 + widening * error * (student + _SKEW_MARGIN * (studentised - student))
    # The bootstrap takes a chance outlier on one side for skew, and would shorten the other side.
    return float(max(skewed, np.exp(widening * error * student)))


def _ratio(blocks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of the two rows' means, and its standard error over `count` blocks."""
    above, below = blocks.mean(axis=-1)
    below = np.maximum(below, 1e-100)
    ratio = above / below
    residuals = blocks[0] - ratio[..., None] * blocks[1]
    squares = np.einsum("...i,...i->...", residuals, residuals) / residuals.shape[-1]
    return ratio, np.sqrt(squares / (count - 1)) / below


def _widening(pulls: np.ndarray, size: int) -> float:
    """Makes up for the correlation between blocks, judged by how little varies within them."""
    if size == 1 or not pulls.any():
        return 1.0
    means, squares = (block_sums(p, size)[: 1 - size] / size for p in (pulls, pulls**2))
    within = np.mean(squares - means**2) * size / (size - 1)
    return float(np.clip(within / pulls.var(), _LEAST_SHARE, 1) ** -_WIDENING_POWER)
