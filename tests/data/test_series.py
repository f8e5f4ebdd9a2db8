import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from linbench.data import SeriesDataModule
from linbench.errors import LinbenchError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)
DAYS = pd.date_range("2024-01-01", periods=60)
FRAME = pd.DataFrame(VALUES, DAYS, ["load", "wind", "OT"])


def everything(data, name):
    return [torch.cat(parts).numpy() for parts in zip(*data.loader(name), strict=True)]


@pytest.mark.parametrize("seed", range(12))
def test_windows_keep_to_their_trajectory_and_their_split(seed):
    rng = np.random.default_rng(seed)
    lookback, horizon, by = rng.integers(1, 9), rng.integers(1, 5), ["time", "trajectory"][seed % 2]
    lengths = rng.integers(40, 70, size=5)
    steps = [1000 * run + np.arange(length) for run, length in enumerate(lengths)]
    data = SeriesDataModule(steps, lookback, horizon, test_fraction=0.2, split_by=by, batch_size=7)

    def owner(run, step):
        place, count = (step, lengths[run]) if by == "time" else (run, 5)
        test, val = -(-count // 5), -(-count // 10)
        return (
            "test" if place >= count - test else "val" if place >= count - test - val else "train"
        )

    for name in data.split_names:
        expected = [
            list(series[t - lookback : t + horizon])
            for run, series in enumerate(steps)
            for t in range(lookback, len(series) - horizon + 1)
            if owner(run, t) == owner(run, t + horizon - 1) == name
        ]
        assert sorted(np.hstack(everything(data, name)).tolist()) == expected
        assert np.hstack(data.split(name)).tolist() == expected


def test_memory_stays_that_of_the_series():
    series = np.zeros((5000, 4), np.float32)
    inputs, targets = SeriesDataModule(series, 500, 100).split("train")
    assert inputs.untyped_storage().nbytes() == targets.untyped_storage().nbytes() == series.nbytes
    loader = SeriesDataModule([series, series], 500, 100).train_dataloader()
    assert len(pickle.dumps(loader)) < 10 * series.nbytes


def saved(name):
    FRAME.to_parquet(name)
    return name


SOURCES = {
    "array": lambda: (VALUES, {"targets": -1, "drop": [1]}),
    "tensor on its side": lambda: (
        torch.tensor(VALUES.T),
        {"targets": 2, "drop": 1, "sample_dim": 1},
    ),
    "frame": lambda: (FRAME, {"targets": "OT", "drop": "wind"}),
    "dataset": lambda: (xr.Dataset(FRAME), {"targets": "OT", "drop": "wind"}),
    "file": lambda: (saved("a.parquet"), {"targets": ["OT"], "drop": ["wind"]}),
}


@pytest.mark.parametrize("source", SOURCES)
def test_columns_are_picked_and_dropped(source):
    series, options = SOURCES[source]()
    inputs, targets = SeriesDataModule(series, 4, 2, **options).split("test")
    np.testing.assert_array_equal(inputs[-1], VALUES[-6:-2, [0, 2]])
    np.testing.assert_array_equal(targets[-1], VALUES[-2:, [2]])


def test_trajectories_come_from_an_axis_or_a_column():
    expected = everything(SeriesDataModule([VALUES, -VALUES], 4), "test")
    long = pd.concat([FRAME.assign(site="a"), (-FRAME).assign(site="b")]).sort_index(kind="stable")
    for series, runs in ((np.stack([VALUES, -VALUES], axis=-1), 2), (long, "site")):
        found = everything(SeriesDataModule(series, 4, trajectories=runs), "test")
        np.testing.assert_equal(found, expected)
    with pytest.raises(LinbenchError, match=r"time repeats.*trajectories="):
        SeriesDataModule(long.drop(columns="site"), 4)


def test_newest_first_is_sorted():
    with pytest.warns(UserWarning, match="sorted"):
        data = SeriesDataModule(FRAME[::-1], 4)
    np.testing.assert_array_equal(data.split("test").targets[-1, 0], VALUES[-1])


def test_standardising_uses_the_training_steps_alone():
    data = SeriesDataModule(VALUES, 4, targets=1, standardise=True)
    np.testing.assert_allclose(data.mean, VALUES[:48, 1].mean(), rtol=1e-5)
    np.testing.assert_allclose(data.std, VALUES[:48, 1].std(), rtol=1e-5)
    targets = data.split("test").targets * data.std + data.mean
    np.testing.assert_allclose(targets.ravel(), VALUES[54:, 1], atol=1e-6)


def test_missing_values_need_a_mask_and_take_the_last_known_value():
    series = VALUES.copy()
    series[:, 0] = series[57, 1] = np.nan
    with pytest.raises(LinbenchError, match="mask=True"):
        SeriesDataModule(series, 1)
    with pytest.warns(UserWarning, match="always missing|1 of 120 values"):
        inputs, _, mask = everything(SeriesDataModule(series, 1, mask=True), "test")
    np.testing.assert_array_equal(mask[:, 0], ~np.isnan(series[54:]))
    np.testing.assert_allclose(inputs[4, 0], [0, VALUES[56, 1], VALUES[57, 2]], rtol=1e-5)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (VALUES, {"lookback": 0}, "lookback is 0"),
        (VALUES, {"lookback": 99}, "No window fits the train part, which has 48 steps"),
        (VALUES, {"horizon": 7}, "No window fits the val part"),
        (VALUES, {"targets": 3}, "no column 3"),
        (VALUES, {"test_fraction": 0.95}, "sum to less than 1"),
        (VALUES, {"split_by": "chance"}, "split_by"),
        (FRAME, {"targets": "ot"}, r"no column 'ot'.*3 \(OT\)"),
        ([VALUES, VALUES[:, :2]], {}, "same columns"),
        ([FRAME, FRAME.rename(columns={"OT": "oil"})], {}, "same columns"),
        (VALUES * np.inf, {}, "infinite"),
    ],
)
def test_bad_arguments_are_refused(series, options, message):
    with pytest.raises(LinbenchError, match=message):
        SeriesDataModule(series, **{"lookback": 4} | options)


@pytest.mark.parametrize("seed", range(5))
def test_a_gap_is_filled_from_the_past_of_its_own_trajectory(seed):
    rng = np.random.default_rng(seed)
    runs = rng.normal(size=(3, 40, 2))
    runs[rng.random(runs.shape) < 0.3] = np.nan
    runs[1, :2] = np.nan
    options = {"val_fraction": 0, "test_fraction": 0, "dtype": torch.float64}
    with pytest.warns(UserWarning, match="last known value"):
        split = SeriesDataModule(runs, 1, trajectories=0, mask=True, **options).split("train")
    means = pd.Series(np.nanmean(runs, axis=(0, 1)))
    expected = np.array([pd.DataFrame(run).ffill().fillna(means) for run in runs])
    np.testing.assert_allclose(split.inputs.reshape(3, 39, 2), expected[:, :-1])
    np.testing.assert_array_equal(split.mask.reshape(3, 39, 2), ~np.isnan(runs[:, 1:]))
    assert torch.equal(pickle.loads(pickle.dumps(split)).mask, split.mask)


FIELD = xr.DataArray(VALUES, {"time": DAYS, "x": [1.0, 2.0, 3.0]})


@pytest.mark.parametrize(
    "series",
    [
        FIELD.T,
        FIELD.rename(time="issued").T,
        FIELD.drop_vars("time").T,
        FIELD.assign_coords(time=np.arange(60.0))[::-1].T,
        FIELD.assign_coords(time=DAYS - DAYS[0])[::-1].T,
        FIELD.to_dataset(name="u").transpose("x", "time"),
        [FIELD, FIELD[:, ::-1].T],
        [FRAME, FRAME.iloc[:, ::-1]],
    ],
)
def test_labels_say_where_time_runs_and_which_column_is_which(series):
    warnings.filterwarnings("ignore", ".*was sorted")
    targets = SeriesDataModule(series, 4).split("test").targets
    np.testing.assert_array_equal(targets[-6:].reshape(6, 3), VALUES[-6:])


def test_a_dimension_of_runs_is_pointed_out():
    members = xr.concat([FIELD, -FIELD], "member")
    with pytest.warns(UserWarning, match="--trajectories member"):
        SeriesDataModule(members, 4)
    assert SeriesDataModule(members, 4, trajectories="member").split("test")[0].shape == (12, 4, 3)


def test_runs_on_the_first_axis_are_told_from_the_values():
    walks = np.random.default_rng(0).normal(size=(30, 40, 5)).cumsum(axis=1)
    with pytest.warns(UserWarning, match="--trajectories 0"):
        SeriesDataModule(walks, 1)
    assert len(SeriesDataModule(walks.swapaxes(0, 1), 1).split("test").inputs) == 4


def test_channels_may_come_last():
    fields = np.random.default_rng(0).normal(size=(20, 4, 4, 2)) * [1, 100]
    with pytest.warns(UserWarning, match="channel_dim=-1"):
        SeriesDataModule(fields, 1, standardise=True)
    data = SeriesDataModule(fields, 1, standardise=True, channel_dim=-1)
    np.testing.assert_allclose(data.std.ravel(), fields[:16].std(axis=(0, 1, 2)), rtol=1e-5)
    last = data.split("test").targets[-1, 0] * data.std + data.mean
    np.testing.assert_allclose(last, fields[-1].transpose(2, 0, 1), atol=1e-4)


def test_several_columns_tell_trajectories_apart():
    keys = [("a", 1), ("a", 2), ("b", 1)]
    frames = [(FRAME + i).assign(site=site, depth=depth) for i, (site, depth) in enumerate(keys)]
    long = pd.concat(frames).sort_index(kind="stable")
    np.testing.assert_equal(
        everything(SeriesDataModule(long, 4, trajectories=["site", "depth"]), "test"),
        everything(SeriesDataModule([VALUES + i for i in range(3)], 4), "test"),
    )


def test_a_trajectory_that_gives_no_window_is_named():
    with pytest.warns(UserWarning, match=r"1 of 2 trajectories are too short.*series\[1\]"):
        SeriesDataModule([VALUES, VALUES[:4]], 4)
    with pytest.warns(UserWarning, match=r"no window to the (val|test) part: series\[1\]"):
        SeriesDataModule([VALUES, VALUES[:20]], 4, 3)


def test_an_unnamed_index_of_falling_years_gets_a_warning():
    with pytest.warns(UserWarning, match="order in time could not be checked"):
        SeriesDataModule(pd.DataFrame(VALUES, range(2020, 1960, -1)), 4)
    turned = SeriesDataModule(pd.DataFrame(VALUES[::-1])[::-1], 4)
    np.testing.assert_array_equal(turned.split("test").targets[-1, 0], VALUES[-1])
