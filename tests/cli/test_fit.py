"""`linbench fit` on series, fields and labelled files."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from sklearn.linear_model import LinearRegression

import linbench

RNG = np.random.default_rng(0)
SERIES = np.sin(np.arange(200)[:, None] / 3 + [0, 1, 2]) + 0.1 * RNG.normal(size=(200, 3))
FRAME = pd.DataFrame(SERIES, pd.date_range("2024-01-01", periods=200, name="date"), [*"abc"])
FORECAST = ("--lookback", 6, "--horizon", 2)


@pytest.fixture
def fit(cli):
    def run(*arguments):
        said = cli("fit", *arguments, "--json")
        return json.loads(said.out) | {"said": said.err}

    return run


def pairs(series, firsts, columns=slice(None)):
    """Windows of 6 and 2 steps, given the steps at which their targets begin."""
    inputs = np.array([series[t - 6 : t] for t in firsts])
    return inputs, np.array([series[t : t + 2, columns] for t in firsts])


def regression_errors(train, test):
    (x, y), (new_x, new_y) = (
        [each.reshape(len(each), -1) for each in part] for part in (train, test)
    )
    return LinearRegression().fit(x, y).predict(new_x) - new_y


def test_a_forecast_matches_a_regression_on_windows_cut_by_hand(fit):
    FRAME[::-1].assign(junk=np.nan, d=1e3).to_csv("s.csv")
    found = fit("s.csv", *FORECAST, "--ridge", 0, "--target", "c,a", "--drop", "d")
    x, y = pairs(SERIES, range(160, 199), [2, 0])
    errors = regression_errors(pairs(SERIES, range(6, 159), [2, 0]), (x, y))
    expected = {
        "samples": 153,
        "holdout_samples": 39,
        "holdout_mse": np.mean(errors**2),
        "holdout_mae": np.mean(abs(errors)),
        "holdout_relative_l2": np.mean(np.sqrt((errors**2).sum(1) / (y**2).sum((1, 2)))),
        "holdout_mse_by_lead": np.mean(errors.reshape(y.shape) ** 2, axis=(0, 2)),
        "persistence_mse": np.mean((y - x[:, -1:, [2, 0]]) ** 2),
        "mean_mse": np.mean((y - SERIES[:160, [2, 0]].mean(0)) ** 2),
    }
    for key, value in expected.items():
        assert found[key] == pytest.approx(value), key


def test_the_held_out_part_chooses_nothing_and_no_plot_is_replaced(fit):
    np.save("s.npy", SERIES)
    first = fit("s.npy", *FORECAST, "--save", "first")
    drawn = Path("s-forecast.png").read_bytes()
    np.save("s.npy", np.r_[SERIES[:160], 9 * RNG.normal(size=(40, 3))])
    second = fit("s.npy", *FORECAST, "--save", "second")
    assert len(first["forms"]) > 2
    assert (first["form"], first["forms"]) == (second["form"], pytest.approx(second["forms"]))
    np.testing.assert_allclose(*(linbench.load(name).matrix for name in ("first", "second")))
    assert first["holdout_mse"] < 0.02 < first["persistence_mse"]
    assert f"Best form: {first['form']}" in first["said"]
    assert Path("s-forecast.png").read_bytes() == drawn
    assert (second["plot"], Image.open(second["plot"]).format) == ("s-forecast-2.png", "PNG")


@pytest.mark.parametrize("by", ["time", "trajectory"])
def test_no_window_crosses_a_join(fit, by):
    runs = SERIES.reshape(5, 40, 3)[[3, 0, 4, 2, 1]]
    np.save("runs.npy", runs)
    frames = [
        FRAME[:40].assign(a=r[:, 0], b=r[:, 1], c=r[:, 2], site=i) for i, r in enumerate(runs)
    ]
    pd.concat(frames).sort_index(kind="stable").to_csv("runs.csv")
    parts = {
        "time": [(runs, range(6, 31)), (runs, range(32, 39))],
        "trajectory": [(runs[:4], range(6, 39)), (runs[4:], range(6, 39))],
    }[by]
    train, test = (
        [np.concatenate(side) for side in zip(*(pairs(run, firsts) for run in some), strict=True)]
        for some, firsts in parts
    )
    for name, key in (("runs.npy", 0), ("runs.csv", "site")):
        found = fit(name, *FORECAST, "--ridge", 0, "--trajectories", key, "--split-by", by)
        assert found["holdout_mse"] == pytest.approx(np.mean(regression_errors(train, test) ** 2))


def test_gaps_count_for_no_error_and_persistence_passes_over_them(fit):
    series = SERIES.copy()
    series[:, 0] = series[[50, 170], 1] = series[180] = np.nan
    np.save("s.npy", series)
    found = fit("s.npy", *FORECAST, "--ridge", 0, "--save", "map")
    y = pairs(series, range(160, 199))[1]
    x = pairs(pd.DataFrame(series).ffill().fillna(0).to_numpy(), range(160, 199))[0]
    assert found["persistence_mse"] == pytest.approx(np.nanmean((y - x[:, -1:]) ** 2))
    assert found["mean_mse"] == pytest.approx(
        np.nanmean((y[..., 1:] - np.nanmean(series[:160, 1:], axis=0)) ** 2)
    )
    predictions = linbench.load("map")(x).numpy()
    assert found["holdout_mse"] == pytest.approx(np.nanmean((y - predictions) ** 2))
    assert found["holdout_mse"] < found["persistence_mse"] / 2


def test_land_and_blank_samples_are_left_out_with_a_sentence(fit):
    field = RNG.normal(size=(9, 2, 3))
    field[:, 0, 1] = field[5] = np.nan
    xr.DataArray(field).to_netcdf("sea.nc")
    found = fit("sea.nc")
    sea = np.delete(np.delete(field.reshape(9, 6), 5, axis=0), 1, axis=1)
    remaining = np.linalg.svd(sea - sea.mean(0), compute_uv=False)[::-1] ** 2
    assert found["train_curve"][:5] == pytest.approx(remaining.cumsum()[::-1] / sea.size)
    assert "always missing are left out: 1 of 6" in found["said"]
    assert "every value is missing: sample 5" in found["said"]


def test_an_undeclared_code_gets_a_warning_until_it_is_declared(fit):
    Path("t.csv").write_text("a,b\n0.5,0.2\n-999,0.1\n0.3,-0.4\n0.1,0.3\n")
    assert "line 3 holds -999" in fit("t.csv")["said"]
    found = fit("t.csv", "--missing=-999")
    assert found["train_curve"][0] == pytest.approx((0.08 + 0.29) / 7)


def test_one_column_is_predicted_from_the_others(fit):
    FRAME.to_csv("s.csv")
    part = SERIES[:, :2], SERIES[:, 2]
    for arguments in (["--target", "c"], ["s.csv:c"]):
        found = fit("s.csv", *arguments)
        assert found["train_mse"] == pytest.approx(np.mean(regression_errors(part, part) ** 2))


@pytest.mark.parametrize("suffix", ["csv", "nc", "parquet"])
def test_samples_are_paired_by_their_dates(fit, cli, suffix):
    def save(frame, name):
        name = f"{name}.{suffix}"
        writers = {"csv": frame.to_csv, "parquet": frame.to_parquet}
        writers.get(suffix, xr.DataArray(frame).to_netcdf)(name)
        return name

    x = save(FRAME[:-1].sample(frac=1, random_state=0), "x")
    assert fit(x, save(2 * FRAME[:-1][::-1], "y"))["train_mse"] < 1e-20
    shifted = save(FRAME[:-1], "x"), save(FRAME[1:], "y")
    said = cli("fit", *shifted, status=1).err
    assert all(text in said for text in ("2024-01-01", "2024-01-02", "--by-position"))
    assert fit(*shifted, "--by-position")["samples"] == 199


@pytest.mark.parametrize("more", [[], ["--lookback", 2]])
def test_the_budget_is_checked_before_reading(cli, monkeypatch, more):
    with h5py.File("large.h5", "w") as file:
        file.create_dataset("u", (9000, 9000), "f4", chunks=(10, 10))
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    assert (
        "over the memory budget" in cli("fit", "large.h5", "--memory-gb", 0.1, *more, status=1).err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("s.npy --horizon 3", "needs --lookback"),
        ("s.npy --lookback 0", "lookback is 0"),
        ("s.npy --lookback 4 --horizon 41", "No window fits the held-out part, which has 40 steps"),
        ("s.npy --lookback 4 --shuffle", "Leave out --shuffle"),
        ("s.npy --form auto --ridge 1", "not both"),
        ("s.npy --target 4", "no column '4'"),
        ("s.npy --target 1,2,3", "No column of s.npy is left"),
        ("twice.csv --lookback 4", "--trajectories"),
    ],
)
def test_bad_arguments_are_refused(cli, arguments, message):
    np.save("s.npy", SERIES), pd.concat([FRAME, FRAME]).to_csv("twice.csv")
    assert message in cli("fit", *arguments.split(), status=1).err


def long_table(**keys):
    """A row for each combination of the keys, with a column x."""
    frame = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    return frame.assign(x=np.random.default_rng(1).normal(size=len(frame)))


SITES, DATES = ["A", "B", "C"], FRAME.index[:5]


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"site": SITES, "date": DATES}, []),
        ({"site": SITES, "date": DATES}, ["--trajectories", "site"]),
        ({"site": SITES, "kind": ["p", "q"], "date": DATES}, []),
        ({"site": SITES, "level": [7, 3], "date": DATES}, ["--trajectories", "site,level"]),
        ({"store_id": [7, 3, 5], "date": DATES}, []),
        ({"site": SITES, "kind": ["p", "q"]}, []),
    ],
)
def test_long_tables_are_paired_by_all_their_keys(fit, keys, options):
    x = long_table(**keys)
    x.assign(note="fine").sample(frac=1, random_state=1).to_csv("x.csv")
    for y in (x.sample(frac=1, random_state=0), x.sort_values(x.columns[0], kind="stable")[::-1]):
        y.assign(x=2 * y.x, note="checked").reset_index(drop=True).to_csv("y.csv")
        found = fit("x.csv", "y.csv", *options)
        assert (found["samples"], found["train_mse"]) == (len(x), pytest.approx(0))


def test_keys_are_matched_by_their_values_and_steps_by_their_places(fit, cli):
    x = long_table(site=SITES, date=DATES)
    y = x.sort_values("site", ascending=False, kind="stable")
    x.to_csv("x.csv", index=False), y.rename(columns={"site": "station"}).to_csv("y.csv")
    assert fit("x.csv", "y.csv")["train_mse"] == pytest.approx(0)
    y.drop(columns="date").to_csv("y.csv", index=False)
    assert fit("x.csv", "y.csv", "--trajectories", "site")["train_mse"] == pytest.approx(0)
    y.drop(columns="site").to_csv("y.csv", index=False)
    assert "do not tell all samples apart" in fit("x.csv", "y.csv")["said"]
    x.replace("C", "D").to_csv("y.csv", index=False)
    assert "is labelled 2024-01-01, C" in cli("fit", "x.csv", "y.csv", status=1).err


def test_targets_without_dates_are_sorted_with_their_inputs(fit):
    FRAME.to_csv("x.csv"), np.save("y.npy", SERIES)
    expected = fit("x.csv", "y.npy", *FORECAST, "--ridge", 0)["holdout_mse"]
    FRAME[::-1].to_csv("x.csv"), np.save("y.npy", SERIES[::-1])
    assert fit("x.csv", "y.npy", *FORECAST, "--ridge", 0)["holdout_mse"] == pytest.approx(expected)


def test_a_forecast_says_when_nothing_shows_the_order(fit):
    np.save("s.npy", SERIES), FRAME.to_csv("s.csv")
    assert "No times were read" in fit("s.npy", *FORECAST, "--ridge", 0)["said"]
    assert "No times were read" not in fit("s.csv", *FORECAST, "--ridge", 0)["said"]


def test_groups_are_forecast_as_trajectories_with_their_channels_last(fit):
    runs = SERIES.reshape(5, 40, 1, 3)
    np.save("runs.npy", runs[:, :, 0])
    with h5py.File("runs.h5", "w") as file:
        for number, run in enumerate(runs):
            file[f"{number:04}/data"] = run
    options = [*FORECAST, "--ridge", 0, "--target", 3]
    assert fit("runs.h5:*/data", "--channel-dim", -1, *options)["holdout_mse"] == pytest.approx(
        fit("runs.npy", "--trajectories", 0, *options)["holdout_mse"]
    )


@pytest.mark.parametrize("arguments", [["runs.h5:a/u", "--trajectories", 0], ["runs.h5:*/u"]])
def test_windows_are_refused_from_their_shape(cli, monkeypatch, arguments):
    with h5py.File("runs.h5", "w") as file:
        for group in "ab":
            file.create_dataset(f"{group}/u", (100, 100, 1000), "f4", chunks=True)
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    said = cli("fit", *arguments, "--lookback", 10, "--memory-gb", 0.1, status=1).err
    assert "windows of trajectories needs" in said


def test_labels_that_cannot_be_compared_get_a_warning(fit):
    FRAME.to_csv("x.csv"), FRAME.to_csv("y.csv", date_format="%j du %Y")
    assert "their order could not be checked" in fit("x.csv", "y.csv")["said"]
