"""The cosine transform, the sample of pairs, and time order, each against a plain reference."""

import numpy as np
import pytest
import torch
from scipy.fft import dctn

import linbench
from linbench.baseline import Shapes, pair_hashes
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.reservoir import Reservoir
from linbench.baseline.core.timeline import find_timeline
from linbench.baseline.core.transforms import cosine, hartley
from tests.baseline import planted
from tests.reference import assert_close


@pytest.mark.parametrize("shape", [(2, 7, 12), (2, 3, 601), (1, 1024, 2)])
def test_the_cosine_transform(shape):
    values = np.random.default_rng(0).normal(size=shape)
    modes = cosine(torch.tensor(values), (1, 2))
    assert_close(modes, dctn(values, axes=(1, 2), norm="ortho"), 1e-12)
    assert_close(cosine(modes, (1, 2), inverse=True), values, 1e-12)
    assert cosine(modes[:0], (1, 2), inverse=True).shape == (0, *shape[1:])


def test_the_hartley_transform_is_its_own_inverse():
    values = np.random.default_rng(0).normal(size=(2, 6, 7))
    modes, expected = hartley(torch.tensor(values), (1, 2)), np.fft.fft2(values, norm="ortho")
    assert_close(modes, expected.real - expected.imag, 1e-12)
    assert_close(hartley(modes, (1, 2)), values, 1e-12)


def sampled(rows, batches, seed):
    """100 of the rows, which come shuffled and in so many batches."""
    reservoir = Reservoir(capacity=100 * rows[0].nbytes)
    for part in np.array_split(np.random.default_rng(seed).permutation(len(rows)), batches):
        batch = rows[part]
        reservoir.add(pair_hashes(batch, batch), batch, batch)
    return reservoir.whole().inputs


@pytest.mark.parametrize("batches", [7, 1000])
@pytest.mark.parametrize("blank", [0, 300])
def test_the_sample_depends_on_neither_order_nor_batches(batches, blank):
    rows = np.random.default_rng(0).normal(size=(1000, 5))
    rows[:blank] = 0
    sample = sampled(rows, batches, seed=batches)
    assert np.array_equal(sample, sampled(rows, 1, seed=0))
    assert len(sample) == 100
    assert np.sum(~sample.any(axis=1)) == pytest.approx(blank / 10, abs=12)


def windows(series, lookback, horizon, stride=1):
    starts = np.arange(0, len(series) - lookback - horizon + 1, stride)
    cut = series[starts[:, None] + np.arange(lookback + horizon)]
    return cut[:, :lookback], cut[:, lookback:]


@pytest.mark.parametrize(("lookback", "stride"), [(24, 1), (24, 5), (1, 1)])
@pytest.mark.parametrize("channels", [1, 3])
def test_shuffled_windows_are_put_back_in_order(lookback, stride, channels):
    rng = np.random.default_rng(0)
    x, y = windows(rng.normal(size=(400, channels)), lookback, min(lookback, 4), stride)
    shuffled = rng.permutation(len(x))
    rows = (torch.tensor(side[shuffled]).flatten(1) for side in (x, y))
    pairs = Pairs(*rows, Shapes(x.shape[1:], y.shape[1:], x.shape[1:]))
    order, overlap, _ = find_timeline(pairs)
    assert np.array_equal(shuffled[order], np.arange(len(x)))
    assert overlap == (1 if lookback == 1 else max(4 / stride, 1))


def test_independent_samples_have_no_order():
    x = torch.randn(100, 24)
    assert find_timeline(Pairs(x, x + 1, Shapes((6, 4), (6, 4), (6, 4)))) is None


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_windows_of_a_random_walk_do_not_lose_to_persistence(seed):
    rng = np.random.default_rng(seed)
    walk = rng.normal(size=(2500, 4)).cumsum(axis=0)
    (x, y), (ahead, truth) = windows(walk[:600], 48, 24), windows(walk[600:], 48, 24)
    shuffled = rng.permutation(len(x))
    baseline = linbench.fit(x[shuffled], y[shuffled], form="auto")
    persistence = planted.mse(ahead[:, -1:].repeat(24, axis=1), truth)
    assert planted.mse(baseline(ahead), truth) < 1.05 * persistence
    assert planted.mse(linbench.fit(x, y, ridge="auto")(ahead), truth) > 1.5 * persistence
