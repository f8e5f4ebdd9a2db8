"""Splits by group, and the groups that a DataModule hands to a comparison."""

import numpy as np
import pytest
import torch

import linbench
from linbench.data import ArrayDataModule, SeriesDataModule
from linbench.errors import LinbenchError

X = np.random.default_rng(0).normal(size=(200, 3))
IDS = np.array([f"patient {number % 20}" for number in range(200)])


def test_whole_groups_are_held_out():
    data = ArrayDataModule(X, groups=IDS, test_fraction=0.3)
    found = [set(IDS[data.indices(name)]) for name in data.split_names]
    assert [len(each) for each in found] == [12, 2, 6]
    assert set.union(*found) == set(IDS)
    assert sum(len(data.indices(name)) for name in data.split_names) == 200
    assert (data.groups("test") == IDS[data.indices("test")]).all()
    assert set(ArrayDataModule(X, groups=IDS, test_fraction=0.3, seed=1).groups("test")) != found[2]


def test_in_time_order_the_last_groups_are_held_out_and_gaps_stay_in_their_group():
    values = np.arange(20.0)[:, None]
    values[[9, 19]] = np.nan  # the first and last samples of the last group
    data = ArrayDataModule(values, groups=np.arange(20) % 10, chronological=True, mask=True)
    inputs = data.split("test").inputs
    assert data.indices("test").tolist() == [9, 19]
    assert inputs.flatten().tolist() == [data.split("train").inputs.mean()] * 2


@pytest.mark.parametrize("build", ["arrays", "explicit", "series"])
def test_compare_finds_the_groups_of_splits_and_loaders(build):
    if build == "arrays":
        data = ArrayDataModule(X, X[::-1], groups=IDS, test_fraction=0.3)
    elif build == "explicit":
        splits = {"train": X[:140], "test": X[140:]}
        data = ArrayDataModule(splits, groups={"test": torch.arange(60) % 6})
    else:
        data = SeriesDataModule(
            list(X.reshape(20, 10, 3)), 2, split_by="trajectory", test_fraction=0.3
        )
    model = linbench.fit(*data.split("train"), rank=1)
    for get in (data.split, data.loader):
        assert linbench.compare(model, get("train"), get("test"), form="dense").groups == 6


def test_the_ends_of_a_few_series_are_no_groups():
    assert SeriesDataModule(list(X.reshape(2, 100, 3)), 2).groups("test") is None
    assert len(set(SeriesDataModule(list(X.reshape(5, 40, 3)), 2).groups("test"))) == 5


@pytest.mark.parametrize(
    ("inputs", "groups", "words"),
    [
        (X, IDS[1:], "one id for each"),
        (X, [0] * 200, "1 groups leave"),
        ({"train": X}, IDS, "dictionary"),
    ],
)
def test_bad_groups_are_refused(inputs, groups, words):
    with pytest.raises(LinbenchError, match=words):
        ArrayDataModule(inputs, groups=groups)
