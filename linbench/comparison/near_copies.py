"""Notice held-out samples that are near copies of training ones, as neighbouring frames are.

A sample's *isolation* is its distance to the nearest training input, over its distance to the
training input that is nearer than nine in ten. In few dimensions chance alone makes that small. So
it is compared with the isolation of independent samples, which are made up in two ways: Gaussian
ones with the inputs' covariance, and ones with the inputs' own values, shuffled in each column.

Independent samples of a curved surface also lie closer than those. They are told apart by their
spacing: in D dimensions, the mean of log(d_{j+1} / d_j) is 1 / (j·D) for every j-th neighbour.
Frames are evenly spaced, or come in clumps, and so break that rule.
"""

import numpy as np

from linbench.baseline import as_samples
from linbench.comparison.observation import Observation

TRAINING_ROWS, HELD_OUT_ROWS = 4096, 256  # at least so many are kept, if there are so many

_COLUMNS = 128  # a random choice of so many gives a distance to within about 10%
_FEWEST_TRAINING = 50  # with fewer, the neighbourhood holds under five
_NEIGHBOURHOOD = 0.1  # of the training samples. With more, separate classes would pass for copies
_BY_CHANCE = 0.02  # the quantile of the independent samples' isolation that sets the limit
_MARGIN = 0.4  # a near copy is at most this share of that limit away
_SURFACE_SLACK = 1.25  # how far independent samples stray from that rule, by uneven density
_NOTABLE_SHARE, _NOTABLE_COUNT = 0.15, 3  # of the held-out samples; fewer may be chance


class InputSample:
    """Some columns of some of the inputs. It holds under twice `limit` rows, drawn evenly."""

    def __init__(self, limit: int) -> None:
        self._limit, self._share = limit, 1.0
        self._rng = np.random.default_rng(0)
        self._width, self._columns = 0, np.empty(0, int)
        self._parts: list[np.ndarray] = []
        self._count = 0

    def add(self, seen: Observation) -> None:
        """Samples of another size than the first are left out, as are wholly masked ones."""
        width = seen.sizes[0]
        if not self._width:
            self._width = width
            self._columns = np.random.default_rng(0).permutation(width)[:_COLUMNS]
        if width != self._width or not len(seen.inputs):
            return
        chosen = self._rng.random(len(seen.inputs)) < self._share
        if seen.weights is not None:
            chosen &= seen.weights.reshape(len(chosen), -1).any(dim=1).cpu().numpy()
        rows = as_samples(seen.inputs, "inputs").rows
        self._parts.append(rows[np.ix_(chosen, self._columns)].astype(np.float64))
        self._count += int(chosen.sum())
        while self._count >= 2 * self._limit:
            kept = self.rows()[self._rng.permutation(self._count)[: self._count // 2]]
            self._parts, self._count, self._share = [kept], len(kept), self._share / 2

    def rows(self) -> np.ndarray:
        """(samples, columns)."""
        return np.concatenate(self._parts) if self._parts else np.empty((0, 0))

    def is_like(self, other: "InputSample") -> bool:
        return self._width == other._width


def near_copies(train: InputSample, held_out: InputSample, split: str) -> tuple[str, ...]:
    """A caution, if many of the held-out samples are near copies."""
    if not train.is_like(held_out):
        return ()
    share = near_copy_share(train.rows(), held_out.rows())
    if share < _NOTABLE_SHARE or share * len(held_out.rows()) < _NOTABLE_COUNT:
        return ()
    return (
        f"Caution: about {share:.0%} of the {split} samples are near copies of training samples. "
        "A model that memorises gains from that. If neighbouring frames were split at random, "
        "split by trajectory or by time instead.",
    )


def near_copy_share(train: np.ndarray, held_out: np.ndarray) -> float:
    """The share of the held-out rows that are near copies. Both arrays are (samples, columns).

    Exact copies do not count. Inputs with few values have them by chance, and a sample that is
    repeated whole gets a note of its own.
    """
    train, held_out = (rows[np.isfinite(rows).all(axis=1)] for rows in (train, held_out))
    if len(train) < _FEWEST_TRAINING or not len(held_out):
        return 0.0
    varies = np.ptp(train, axis=0) > 0
    if not varies.any():
        return 0.0
    mean, spread = train[:, varies].mean(axis=0), train[:, varies].std(axis=0)
    train, held_out = ((rows[:, varies] - mean) / spread for rows in (train, held_out))
    distances = _distances(held_out, train)
    first, second, around = distances[:, distances[0] > 0]
    isolation = first / around
    if not (isolation < _MARGIN).any():  # an isolation is at most 1, and so is the limit
        return 0.0
    inverse_dimension = np.log(second / first).mean()
    expected = inverse_dimension * np.sum(1 / np.arange(1, _NEIGHBOURHOOD * len(train)))
    if inverse_dimension < _SURFACE_SLACK and -np.log(isolation).mean() < _SURFACE_SLACK * expected:
        return 0.0  # they are spaced as independent samples of a surface are
    return float(np.sum(isolation < _MARGIN * _isolation_by_chance(train))) / len(held_out)


def _isolation_by_chance(train: np.ndarray) -> float:
    """A low quantile of the isolation of made-up independent samples that resemble these."""
    rng = np.random.default_rng(0)
    variances = np.linalg.eigvalsh(train.T @ train / len(train))
    gaussian = rng.normal(size=train.shape) * np.sqrt(variances.clip(0))
    count = min(HELD_OUT_ROWS, len(train) // 4)
    limits = []
    for made_up in (gaussian, rng.permuted(train, axis=0)):
        first, _, around = _distances(made_up[:count], made_up[count:])
        isolation = np.divide(first, around, out=np.zeros(count), where=around > 0)
        limits.append(np.quantile(isolation, _BY_CHANCE))
    return float(min(limits))


def _distances(samples: np.ndarray, train: np.ndarray) -> np.ndarray:
    """(3, samples): to the nearest in `train`, to the next, and to the neighbourhood's edge."""
    nearness = np.square(train).sum(axis=1) - 2 * samples @ train.T
    places = [0, 1, int(_NEIGHBOURHOOD * len(train))]
    neighbours = train[np.argpartition(nearness, places, axis=1)[:, places]]
    return np.linalg.norm(neighbours - samples[:, None], axis=2).T
