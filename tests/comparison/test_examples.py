"""The samples that are picked for pictures."""

import gc

import numpy as np
import pytest
import torch

from linbench.comparison.examples import ExamplePicker
from linbench.comparison.observation import Observation
from linbench.metrics.errors import tally


def picker_of(batches):
    """The baseline predicts zero."""
    picker = ExamplePicker()
    for seen in batches:
        sides = seen.predictions, torch.zeros_like(seen.targets)
        picker.add(seen, *(tally(side, seen.targets, seen.weights).squared for side in sides))
    return picker


def picked(batches):
    examples = picker_of(batches).examples(lambda seen: torch.zeros_like(seen.targets), None, 1)
    return examples, {example.kind: example for example in examples.unlike}


def with_errors(errors, batch_size):
    """Sample i holds the number i, and the model is wrong by errors[i]."""
    x = torch.arange(len(errors), dtype=torch.float64)[:, None].repeat(1, 3)
    whole = Observation(x, x, x + torch.as_tensor(errors)[:, None])
    return [whole.rows(slice(at, at + batch_size)) for at in range(0, len(x), batch_size)]


@pytest.mark.parametrize("batch_size", [1, 7, 1000])
@pytest.mark.parametrize("drifting", [False, True])
def test_the_samples_come_from_the_whole_split(batch_size, drifting):
    errors = np.random.default_rng(batch_size).lognormal(size=500)
    errors = np.sort(errors) if drifting else errors
    examples, found = picked(with_errors(errors, batch_size))
    assert (found["best"].position, found["worst"].position) == (errors.argmin(), errors.argmax())
    assert 0.4 < (errors < errors[found["typical"].position]).mean() < 0.6
    assert examples.samples == 500
    assert examples.targets[0, 0] == 0
    for example in found.values():
        assert example.input.tolist() == [example.position] * 3
        assert example.model_mse == pytest.approx(errors[example.position] ** 2)
        assert example.baseline_mse == example.position**2


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ([1.0], {"typical": 0}),
        ([0.0, 0.0, 0.0], {"typical": 0}),
        ([2.0, 1.0], {"best": 1, "worst": 0}),
        ([2.0, np.nan, 1.0], {"typical": 0, "best": 2, "worst": 1}),
    ],
)
def test_no_sample_comes_twice_and_nan_is_the_worst(errors, expected):
    _, found = picked(with_errors(np.array(errors), 2))
    assert {kind: example.position for kind, example in found.items()} == expected


def test_what_is_masked_out_does_not_rank_a_sample():
    targets = torch.zeros(3, 2)
    predictions = torch.tensor([[0.0, 0.0], [1.0, 99.0], [2.0, 2.0]])
    weights = torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0]])
    examples, found = picked([Observation(targets, targets, predictions, weights=weights)])
    assert examples.samples == 2
    assert (found["best"].position, found["best"].model_mse) == (1, 1)
    assert found["best"].counted.tolist() == [True, False]


def test_samples_may_differ_in_size_and_a_loader_may_reuse_its_memory():
    def batches():
        for size in (4, 9, 6):
            x = torch.ones(1, size)
            yield Observation(x, x, x + size)
            x.zero_()

    _, found = picked(batches())
    sizes = {kind: int(example.target.sum()) for kind, example in found.items()}
    assert sizes == {"typical": 6, "best": 4, "worst": 9}


def test_few_samples_are_kept_even_if_each_batch_is_the_worst_so_far():
    picker = picker_of(with_errors(np.arange(2000.0), 4))
    gc.collect()
    held = [it for it in gc.get_objects() if type(it) is Observation and it.sizes == (3, 3)]
    assert 3 <= sum(len(it.inputs) for it in held) < 100
    del picker
