"""Gaps in a series count for no error, and do not weaken the baseline."""

import numpy as np
import pytest
import torch

import linbench
from linbench.data import ArrayDataModule, SeriesDataModule

pytestmark = pytest.mark.filterwarnings("ignore:.*values are missing")

RNG = np.random.default_rng(0)
WALK = 50 + RNG.normal(size=(1500, 2)).cumsum(axis=0)
WALK[RNG.random(WALK.shape) < 0.05] = np.nan
OPTIONS = {"mask": True, "val_fraction": 0, "test_fraction": 0.3}

MODULES = {
    "series": lambda: SeriesDataModule(WALK, 4, **OPTIONS),
    "arrays": lambda: ArrayDataModule(
        WALK[:-1, None], WALK[1:, None], chronological=True, **OPTIONS
    ),
}
ROUTES = {
    "split": lambda data, name: data.split(name),
    "loader": lambda data, name: data.loader(name),
    "arrays": lambda data, name: tuple(
        p.numpy() for p in (*data.split(name), data.split(name).mask)
    ),
}


class Persistence(torch.nn.Module):
    def forward(self, x):
        return x[:, -1:]


def persistence_mse(steps):
    """Over the measured values among the last steps, each guessed by the last one measured."""
    errors = []
    for column in WALK.T:
        measured = np.flatnonzero(~np.isnan(column))
        errors += list(np.diff(column[measured])[measured[1:] >= len(WALK) - steps])
    return np.mean(np.square(errors))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("module", MODULES)
def test_the_mask_travels_into_compare(module, route):
    data = MODULES[module]()
    train, test = (ROUTES[route](data, name) for name in ("train", "test"))
    report = linbench.compare(Persistence(), train, test)
    assert report.model_mse == pytest.approx(persistence_mse(450), rel=1e-4)
    assert report.baseline_mse < 1.1 * report.model_mse


def test_a_pair_of_ones_own_does_not_lose_the_mask_of_a_split():
    data = MODULES["series"]()
    splits = data.split("train"), data.split("test")
    report = linbench.compare(Persistence(), *splits, pair=lambda batch: (batch[0], batch[1]))
    assert report.model_mse == pytest.approx(persistence_mse(450), rel=1e-4)
    with pytest.raises(linbench.LinbenchError, match=r"missing values.*loaders"):
        linbench.compare(Persistence(), *splits, pair=lambda batch: [p[..., 0] for p in batch])


def test_a_third_part_that_is_no_mask_is_still_refused():
    x = torch.ones(20, 1, 2)
    with pytest.raises(linbench.LinbenchError, match="pair="):
        linbench.compare(Persistence(), (x, x, x), (x, x, x))
