import numpy as np
import pytest
import torch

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
