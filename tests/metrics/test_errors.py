import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import bootstrap

from linbench.metrics.bootstrap import gap_interval
from linbench.metrics.errors import PairedErrors, sample_errors


@pytest.mark.parametrize("batch_size", [1, 7, 50])
def test_errors_do_not_depend_on_the_batches(batch_size):
    targets, first, second = np.random.default_rng(0).normal(size=(3, 50, 2, 3))
    metric = PairedErrors()
    batches = (torch.tensor(a).split(batch_size) for a in (targets, first, second))
    for wanted, *guesses in zip(*batches, strict=True):
        metric.update(*(sample_errors(guess, wanted) for guess in guesses))
    expected = [((guess - targets) ** 2).mean((1, 2)) for guess in (first, second)]
    np.testing.assert_allclose(metric.compute(), expected)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float16, torch.float32])
def test_narrow_types_neither_wrap_nor_overflow(dtype):
    targets = torch.full((1, 1000), 200, dtype=dtype)
    assert sample_errors(targets + 2, targets) == 4
    assert sample_errors(0 * targets, targets) == 40_000


@pytest.mark.parametrize("count", [400, 5000])
def test_the_interval_is_scipys(count):
    rng = np.random.default_rng(0)
    baseline = rng.gamma(2, size=count)
    model = baseline * rng.gamma(9, 0.1, size=count)
    expected = bootstrap(
        (model, baseline),
        lambda a, b, axis: a.mean(axis) / b.mean(axis) - 1,
        paired=True,
        n_resamples=2000,
        method="percentile",
        rng=rng,
    ).confidence_interval
    assert gap_interval(model, baseline) == pytest.approx(expected, abs=0.08 * np.ptp(expected))


def coverage(count, memory, block_size):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        wander = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count + 50))[50:]
        baseline = rng.gamma(4, size=count)
        low, high = gap_interval(baseline * (1 + 0.2 * wander), baseline, block_size)
        covered += low <= 0 <= high
    return covered / 300


@pytest.mark.parametrize("count", [10, 100])
def test_the_interval_covers_the_true_gap(count):
    assert 0.91 <= coverage(count, 0, 1) <= 0.98


def test_time_series_need_blocks():
    assert coverage(158, 0.7, 1) < 0.75
    assert coverage(158, 0.7, 10) > 0.88


def test_too_few_samples_give_no_interval():
    assert gap_interval(np.ones(4), np.ones(4)) is None
    assert gap_interval(np.ones(40), np.ones(40), block_size=10) is None
