import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from linbench.data.arrays import ArrayDataModule
from linbench.errors import LinbenchError

X = np.arange(120.0).reshape(20, 6)


def whole(inputs, **options):
    return ArrayDataModule(inputs, val_fraction=0, test_fraction=0, **options).split("train").inputs


def spoiled(value):
    array = X.copy()
    array[13, 2] = value
    return array


@pytest.mark.parametrize("seed", range(10))
def test_fractions_partition_the_samples_and_keep_pairs_together(seed):
    rng = np.random.default_rng(seed)
    count, (val, test) = int(rng.integers(10, 200)), rng.uniform(0.01, 0.4, 2)
    inputs = np.arange(count)
    data = ArrayDataModule(inputs, -inputs, val_fraction=val, test_fraction=test, seed=seed)
    rows = {name: data.indices(name) for name in data.split_names}
    assert sorted(np.concatenate(list(rows.values()))) == list(range(count))
    assert (len(rows["val"]), len(rows["test"])) == pytest.approx(
        (val * count, test * count), abs=1
    )
    for name in rows:
        np.testing.assert_array_equal(data.split(name), [rows[name], -rows[name]])


def test_chronological_splits_follow_each_other():
    data = ArrayDataModule(X, chronological=True, test_fraction=0.25)
    splits = [data.split(name).inputs for name in ("train", "val", "test")]
    assert [len(split) for split in splits] == [13, 2, 5]
    np.testing.assert_array_equal(torch.cat(splits), X)


def test_explicit_splits_are_kept_as_given():
    inputs = {"train": X[:12], "test": X[12:17], "shifted": X[17:]}
    data = ArrayDataModule(inputs, {name: x[:, :2] for name, x in inputs.items()})
    assert data.split_names == ("train", "test", "shifted")
    assert data.val_dataloader() == []
    np.testing.assert_array_equal(data.split("shifted").targets, X[17:, :2])


def test_without_targets_the_inputs_are_held_once():
    inputs, targets = ArrayDataModule(X).split("train")
    assert inputs is targets


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        np.ma.masked_invalid,
        pd.DataFrame,
        xr.DataArray,
        lambda x: x.astype(">f4"),
        lambda x: x.astype(np.uint16),
        lambda x: x[::-1].copy()[::-1],
        lambda x: torch.tensor(x, requires_grad=True),
        lambda x: torch.tensor(x).bfloat16(),
    ],
)
def test_every_container_gives_the_same_tensor(convert):
    tensor = whole(convert(X))
    torch.testing.assert_close(tensor, torch.tensor(X, dtype=torch.float32), rtol=0, atol=0)
    assert not tensor.requires_grad


def test_float64_is_kept_on_request_and_the_source_is_not_shared():
    source = X + 1e-12
    tensor = whole(source, dtype=torch.float64)
    np.testing.assert_array_equal(tensor, source)
    assert not np.shares_memory(tensor.numpy(), source)


def test_xarray_variables_become_channels_along_the_named_dimension():
    field = xr.DataArray(np.arange(24.0).reshape(2, 4, 3), dims=("x", "time", "y"))
    dataset = xr.Dataset({"u": field, "v": -field.transpose("y", "x", "time")})
    by_time = field.values.transpose(1, 0, 2)
    np.testing.assert_array_equal(whole(field, sample_dim="time"), by_time)
    np.testing.assert_array_equal(
        whole(dataset, sample_dim="time"), np.stack([by_time, -by_time], 1)
    )
    with pytest.warns(UserWarning, match="along 'x', but may lie along 'time'"):
        np.testing.assert_array_equal(whole(dataset), np.stack([field, -field], 1))


def test_reads_a_netcdf_file():
    xr.Dataset({"u": (("time", "x"), X)}).to_netcdf("run.nc", engine="h5netcdf")
    with xr.open_dataset("run.nc") as dataset:
        data = ArrayDataModule(dataset.u)
        np.testing.assert_array_equal(data.split("test").inputs, X[data.indices("test")])


@pytest.mark.parametrize(
    "bad", [spoiled(np.nan), spoiled(np.inf), spoiled(1e300), np.ma.masked_equal(spoiled(-9), -9)]
)
def test_a_bad_value_is_located(bad):
    with pytest.raises(LinbenchError, match="Sample 13 of targets holds NaN"):
        ArrayDataModule(X, bad, chronological=True, val_fraction=0.4).split("val")


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (X, {"targets": X[:19]}, "inputs has 20 samples and targets has 19"),
        (X[:0], {}, "empty"),
        (X[:, :0], {}, "empty"),
        (3.0, {}, "single number"),
        (X * 1j, {}, "complex"),
        (torch.tensor(X * 1j), {}, "complex"),
        ([[1, 2], [3]], {}, "ragged"),
        (pd.DataFrame({"day": ["Monday"], "price": [1.0]}), {}, "numeric columns"),
        (X[:2], {}, "none for training"),
        (X, {"val_fraction": 0.5, "test_fraction": 0.5}, "sum to less than 1"),
        (X, {"val_fraction": float("nan")}, "val_fraction is nan"),
        (X, {"dtype": torch.int64}, "dtype"),
        (X, {"sample_dim": "time"}, "is for xarray"),
        (xr.DataArray(X), {"sample_dim": "time"}, "no dimension 'time'"),
        (xr.Dataset({"u": (("t", "x"), X), "depth": ("x", X[0])}), {}, "Select some"),
        ({"test": X}, {}, "name one of them 'train'"),
        ({"train": X}, {"targets": X}, "same keys"),
        ({"train": X}, {"val_fraction": 0.2}, "not both"),
        ({"train": X, "val": X[:, :3]}, {}, r"inputs\['val'\] have shape \(3,\)"),
    ],
)
def test_bad_input_is_refused_at_once(inputs, options, message):
    with pytest.raises(LinbenchError, match=message):
        ArrayDataModule(inputs, **options)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, xr.DataArray])
def test_samples_may_lie_along_a_numbered_axis(kind):
    values = np.arange(24.0).reshape(2, 3, 4)
    data = ArrayDataModule({"train": kind(values)}, {"train": np.arange(4)}, sample_dim=-1)
    np.testing.assert_array_equal(data.split("train").inputs, values.transpose(2, 0, 1))
    with pytest.raises(LinbenchError, match=r"no (axis|dimension) 3"):
        ArrayDataModule(kind(values), sample_dim=3)


def test_a_mask_lets_values_be_missing():
    nan = np.nan
    splits = {"train": [[1, nan, 2], [3, nan, nan]], "test": [[nan, 7, 5]]}
    data = ArrayDataModule(splits, mask=True)
    assert [part.tolist() for part in next(iter(data.loader("test")))] == [
        [[2, 0, 5]],
        [[2, 0, 5]],
        [[False, False, True]],
    ]
    with pytest.warns(UserWarning, match="always missing|1 of 4 values"):
        assert data.split("train").inputs.tolist() == [[1, 0, 2], [3, 0, 2]]


DAYS = pd.date_range("2024-01-01", periods=20, name="day")
FRAME = pd.DataFrame(X, DAYS, [*"abcdef"])


@pytest.mark.parametrize("kind", [pd.DataFrame, xr.DataArray])
def test_targets_in_another_order_are_paired_by_their_labels(kind):
    with pytest.warns(UserWarning, match="paired by their labels"):
        data = ArrayDataModule(kind(FRAME), kind(2 * FRAME.sample(frac=1, random_state=0)))
    inputs, targets = data.split("train")
    np.testing.assert_array_equal(targets, 2 * inputs)


@pytest.mark.filterwarnings("error::UserWarning")
def test_targets_a_step_later_and_renumbered_rows_keep_their_positions():
    inputs, targets = ArrayDataModule(FRAME[:-1], FRAME[1:]).split("train")
    np.testing.assert_array_equal(targets, inputs + 6)
    np.testing.assert_array_equal(*ArrayDataModule(FRAME, pd.DataFrame(X)).split("train"))
    shuffled = pd.DataFrame(X).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="paired by position"):
        inputs, targets = ArrayDataModule(shuffled, shuffled.reset_index(drop=True)).split("train")
    np.testing.assert_array_equal(targets, inputs)


FIELD = xr.DataArray(
    X.reshape(20, 3, 2), {"time": DAYS.values, "lat": [0.1, 0.2, 0.3], "lon": [5, 6]}
)
FIELDS = xr.Dataset({"u": FIELD, "v": -FIELD})


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("train", "test"),
    [
        (FRAME, FRAME[[*"cafebd"]]),
        (FIELD, FIELD[:, ::-1]),
        (FIELD, FIELD.assign_coords(lat=np.float32(FIELD.lat))[:, ::-1]),
        (FIELD, FIELD.transpose("lon", "time", "lat")),
        (FIELD, FIELD.assign_coords(lat=[7, 8, 9])),
        (FIELDS, FIELDS[["v", "u"]].isel(lon=[1, 0]).transpose("lat", "lon", "time")),
    ],
)
def test_every_split_is_laid_out_like_the_training_split(train, test):
    splits = {"test": test, "train": train}
    data = ArrayDataModule(splits, splits)
    np.testing.assert_array_equal(data.split("test"), data.split("train"))


@pytest.mark.parametrize(
    ("train", "test"),
    [(FRAME, FRAME.rename(columns={"a": "z"})), (FIELD, FIELD.assign_coords(lat=[9, 8, 7]))],
)
def test_labels_that_cannot_be_lined_up_get_a_warning(train, test):
    with pytest.warns(UserWarning, match="matched by position"):
        ArrayDataModule({"train": train, "test": test})


def test_targets_take_their_samples_along_the_dimension_of_the_inputs():
    inputs, targets = ArrayDataModule(FIELD, FIELD.transpose("lat", "time", "lon")).split("val")
    np.testing.assert_array_equal(targets, inputs)


@pytest.mark.parametrize("index", [DAYS, DAYS.strftime("%d/%m/%y"), DAYS.to_period()])
def test_a_chronological_split_tests_on_the_latest_dates(index):
    with pytest.warns(UserWarning, match="sorted"):
        data = ArrayDataModule(FRAME.set_axis(index)[::-1], -X[::-1], chronological=True)
    np.testing.assert_array_equal(data.split("test"), [X[-2:], -X[-2:]])
    with pytest.warns(UserWarning, match="order in time could not be checked"):
        ArrayDataModule(FRAME.set_axis(DAYS.strftime("%d janv. %Y")), chronological=True)


def test_a_gap_in_chronological_samples_takes_the_last_known_value():
    values = X.copy()
    values[16:19, 0] = np.nan  # all of the validation split, and the first test sample
    test = ArrayDataModule(values, chronological=True, mask=True).split("test")
    assert test.inputs[:, 0].tolist() == [X[15, 0], X[19, 0]]
    assert test.mask[:, 0].tolist() == [False, True]
