import numpy as np
import pytest
import torch
from torch import nn

from linbench import LinbenchError, compare, fit
from tests.callback.support import (
    TRAIN,
    VAL,
    System,
    assert_same,
    loader,
    mse,
    network,
    pca_mse,
    run,
)


@pytest.mark.parametrize(
    "form",
    [lambda x: x, lambda x: x.double().numpy(), lambda x: (x, x), loader, lambda x: loader(x, x)],
)
def test_it_gives_the_callbacks_report(form):
    module = System(network(3, nn.BatchNorm1d(3), nn.Dropout(0.5)))
    expected = run(module)[0].report.to_dict() | {"split": "test"}
    before = {name: value.clone() for name, value in module.train().state_dict().items()}
    assert_same(compare(module.net, form(TRAIN), form(VAL)).to_dict(), expected)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert module.net.training


def test_the_optimal_map_ties_with_itself():
    report = compare(fit(TRAIN, rank=4), TRAIN, VAL)
    assert (report.rank, report.verdict, report.matching_rank) == (4, "ties", 4)
    assert report.gap == pytest.approx(0, abs=1e-6)


def test_the_matching_rank_is_the_first_that_is_as_good():
    module = System(network(8))
    run(module, max_epochs=15)
    error = mse(module.net(VAL), VAL)
    expected = next(rank for rank in range(17) if pca_mse(TRAIN, VAL, rank) <= error)
    assert 0 < compare(module.net, TRAIN, VAL).matching_rank == expected < 8


def test_a_baseline_that_loses_to_the_input_itself_is_flagged():
    noisy = [(x + 0.001 * torch.randn_like(x), x) for x in (TRAIN[:5], VAL)]
    assert "the input itself" in str(compare(nn.Conv2d(1, 1, 1), *noisy))


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (TRAIN[:0], "empty"),
        ([], "empty"),
        ((TRAIN, TRAIN[:50]), "101 inputs but 50 targets"),
        (TRAIN * np.nan, "NaN"),
        ((TRAIN, torch.arange(101)), "class labels"),
        (3, "Pass arrays or a DataLoader"),
        ((TRAIN, TRAIN[:, 0, 0]), "The model gives shape"),
    ],
)
def test_bad_input(train, message):
    with pytest.raises(LinbenchError, match=message):
        compare(network(), train, VAL)
