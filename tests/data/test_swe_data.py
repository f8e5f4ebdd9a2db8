import os
import shutil
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import torch
import xarray as xr

from linbench.data.swe import ShallowWaterDataModule, simulate, store
from linbench.data.swe.initial import initial_states
from linbench.errors import LinbenchError
from tests.processes import ROOT

TINY = {"grid_size": 16, "n_train": 40, "n_val": 8, "n_test": 8, "n_unseen": 6, "progress": False}
CHILD = f"""
import sys
from linbench.data.swe import ShallowWaterDataModule, store

store._CELLS_PER_FILE = 10 * 16 * 16
simulate, write, sizes = store.simulate, store.Path.write_bytes, []
files = []

def counting(states, *args, **kwargs):
    sizes.append(len(states))
    return simulate(states, *args, **kwargs)

def stalling(path, content):
    files.append(path)
    if len(files) == 3:
        write(path, content[:1000])
        print("stalled", flush=True)
        sys.stdin.read()
    write(path, content)

store.simulate = counting
if sys.argv[1] == "stall":
    store.Path.write_bytes = stalling
else:
    print("ready", flush=True)
    sys.stdin.readline()
ShallowWaterDataModule(**{TINY!r}).prepare_data()
print(sum(sizes))
"""


def tiny(**overrides):
    return ShallowWaterDataModule(**TINY | overrides)


def same(first, second):
    return all(
        torch.equal(a, b)
        for name in first.split_names
        for a, b in zip(first.split(name), second.split(name), strict=True)
    )


def child(mode):
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, "-c", CHILD, mode], stdin=pipe, stdout=pipe, text=True)


@pytest.fixture(autouse=True)
def ten_samples_a_file(monkeypatch):
    monkeypatch.setattr(store, "_CELLS_PER_FILE", 10 * 16 * 16)


@pytest.fixture
def simulated(monkeypatch):
    """The size of each batch that the store simulates."""
    sizes = []

    def counting(states, *args, **kwargs):
        sizes.append(len(states))
        return simulate(states, *args, **kwargs)

    monkeypatch.setattr(store, "simulate", counting)
    return sizes


def test_defaults_are_the_papers_and_small_ends_at_the_same_time():
    paper, small = ShallowWaterDataModule(), ShallowWaterDataModule.small()
    assert (paper.grid_size, paper.steps, round(paper.dt, 2)) == (64, 1500, 50.68)
    seen = ["bump", "two_bumps", "sinusoid", "flat"]
    assert Counter(paper.families("train")) == dict.fromkeys(seen, 2500)
    assert Counter(paper.families("test")) == dict.fromkeys(seen, 500)
    assert Counter(paper.families("unseen")) == {"ring": 500, "step": 500}
    assert small.steps * small.dt == pytest.approx(paper.steps * paper.dt, rel=1e-12)
    assert not paper.folder.parent.exists()


def test_seen_families_have_their_stated_shapes():
    x = np.linspace(-5e5, 5e5, 64)
    cell = (x[1] - x[0]) ** 2
    states = initial_states("train", range(400), 64, seed=1)
    bump, two, wave, flat = (states[k::4] for k in range(4))
    assert not any(family[:, 1:].any() for family in (bump, two, wave))

    assert 0.97 < bump[:, 0].max((1, 2)).min() <= bump.max() <= 1
    assert np.median(bump.sum((1, 2, 3))) * cell == pytest.approx(2 * np.pi * 5e4**2, rel=0.01)
    volume = 2 * np.pi * (7e4 * 5e4 + 0.5 * 3e4 * 4e4)
    np.testing.assert_allclose(two.sum((1, 2, 3)) * cell, volume, rtol=0.01)

    assert not np.ptp(wave, axis=3).any()
    assert 0.39 < np.abs(wave).max((1, 2, 3)).min() < np.abs(wave).max() <= 0.6
    line = wave[:, 0, :, 0].astype(float)  # a sinusoid obeys s[i-1] + s[i+1] = 2 cos(k·dx) s[i]
    cosine = ((line[:, 2:] + line[:, :-2]) * line[:, 1:-1]).sum(1) / (line[:, 1:-1] ** 2).sum(1) / 2
    wavelength = 2 * np.pi / 63 / np.arccos(cosine)
    assert (wavelength.min(), wavelength.max()) == pytest.approx((0.9, 1.1), abs=0.01)

    assert np.abs(flat).max() <= np.float32(5e-4)
    assert flat[:, :, :-1, :-1].std() == pytest.approx(5e-4 / np.sqrt(3), rel=0.01)
    assert not flat[:, 1, -1].any()
    assert not flat[:, 2, :, -1].any()


def test_unseen_families_have_their_stated_shapes():
    x = np.linspace(-0.5, 0.5, 64)
    states = initial_states("unseen", range(200), 64, seed=1)
    assert not states[:, 1:].any()
    ring, step, heights = states[::2, 0], states[1::2, 0], states.max((1, 2, 3))
    assert (heights.min(), heights.max()) == pytest.approx((0.4, 0.6), abs=0.01)
    radius = ring.sum((1, 2)) / 63**2 / heights[::2] / ((2 * np.pi) ** 1.5 * 0.05)
    assert (radius.min(), radius.max()) == pytest.approx((0.15, 0.3), abs=0.01)
    assert not np.ptp(step, axis=2).any()
    edges = np.array([np.interp(line[-1] / 2, line, x) for line in step[:, :, 0]])
    assert (edges.min(), edges.max()) == pytest.approx((-0.25, 0.25), abs=0.03)


@pytest.mark.parametrize("name", ["train", "val", "test", "unseen"])
def test_an_input_is_the_final_state_with_noise_and_scale_from_training(name):
    physical, scaled = tiny(scale_inputs=False), tiny()
    inputs, targets = physical.split(name)
    finals = simulate(physical.split("train").targets, physical.steps)
    low, high = finals.amin((0, 2, 3)), finals.amax((0, 2, 3))
    half = ((high - low) / 2).view(3, 1, 1)
    noise = (inputs - simulate(targets, physical.steps)) / half
    np.testing.assert_allclose(noise.std((0, 2, 3)), 0.1, rtol=0.06)
    assert noise.mean().abs() < 0.005
    torch.testing.assert_close(scaled.split(name).inputs, inputs / half)
    assert torch.equal(scaled.split(name).targets, targets)
    assert torch.equal(scaled.input_range, torch.stack([low, high], dim=1))


def test_forward_is_inverse_reversed():
    inverse, forward = tiny(scale_inputs=False), tiny(task="forward")
    final, initial = inverse.split("test")
    train = inverse.split("train").targets
    half = (train.amax((0, 2, 3)) - train.amin((0, 2, 3))).view(3, 1, 1) / 2
    assert torch.equal(forward.split("test").targets, final)
    torch.testing.assert_close(forward.split("test").inputs, initial / half)
    assert torch.equal(forward.input_range, inverse.target_range)


def test_a_channel_without_range_is_not_divided_by_zero():
    assert tiny(task="forward", n_train=2).split("test").inputs.isfinite().all()


def test_a_step_continues_the_same_simulations_without_noise_or_scaling():
    data = tiny(task="step")
    start, (inputs, targets) = tiny().split("test").targets, data.split("test")
    torch.testing.assert_close(inputs, simulate(start, data.steps))
    torch.testing.assert_close(targets, simulate(start, data.steps + data.steps // 10))
    assert data.folder == tiny().folder
    assert data.target_range[0, 1] == data.split("train").targets[:, 0].max()
    noisy = tiny(task="step", noise=0.1).split("test")
    assert torch.equal(noisy.targets, targets)
    assert not torch.equal(noisy.inputs, inputs)


def test_simulations_stored_in_version_1_still_open(monkeypatch):
    shutil.copytree(ROOT / "tests/stored/cache-v1", "cache")
    monkeypatch.setattr(store, "simulate", lambda *args, **kwargs: pytest.fail("simulated again"))
    sizes = {"grid_size": 8, "steps": 20, "n_train": 4, "n_val": 0, "n_test": 0, "n_unseen": 0}
    start, end = tiny(task="forward", noise=0, scale_inputs=False, data_dir="cache", **sizes).split(
        "train"
    )
    torch.testing.assert_close(end, simulate(start, 20))
    assert torch.equal(tiny(task="step", data_dir="cache", **sizes).split("train").inputs, end)


def test_splits_share_no_sample_and_no_noise():
    data, clean = tiny(), tiny(noise=0)
    targets = torch.cat([data.split(name).targets for name in data.split_names])
    assert len(targets.unique(dim=0)) == len(targets)
    noise = torch.cat([data.split(n).inputs - clean.split(n).inputs for n in data.split_names])
    assert (torch.corrcoef(noise.flatten(1)) - torch.eye(len(noise))).abs().max() < 0.2


def test_files_are_labelled_netcdf():
    data = tiny(noise=0, scale_inputs=False)
    inputs, targets = data.split("train")
    parts = [xr.load_dataset(path) for path in sorted(data.folder.glob("train-*.nc"))]
    stored = xr.concat(parts, "sample")
    assert stored.eta.dims == ("sample", "time", "x", "y")
    assert [stored[name].units for name in ("eta", "u", "x", "time")] == ["m", "m s-1", "m", "s"]
    assert (stored.format_version, stored.steps, stored.depth) == (1, data.steps, 100)
    assert stored.family.values.tolist() == data.families("train")
    np.testing.assert_array_equal(stored.eta.isel(time=0), targets[:, 0])
    np.testing.assert_array_equal(stored.v.sel(time=data.steps * data.dt), inputs[:, 2])


def test_the_cache_is_keyed_by_what_decides_the_simulations(simulated):
    tiny().prepare_data()
    assert sum(simulated) == 62
    tiny(task="forward", noise=0.3, batch_size=3).split("unseen")
    assert sum(simulated) == 62
    changes = [{}, {"seed": 1}, {"steps": 9}, {"dt": 99.0}, {"grid_size": 17}, {"n_train": 41}]
    assert len({tiny(**change).folder for change in changes}) == len(changes)


def test_a_run_killed_while_writing_resumes(simulated):
    with child("stall") as process:
        said = process.stdout.readline()
        process.kill()
    assert said == "stalled\n"
    data = tiny()
    assert len(list(data.folder.glob(".*.partial"))) == 1
    data.prepare_data()
    assert sum(simulated) == 62 - 20
    assert not list(data.folder.glob(".*.partial"))
    assert same(data, tiny(data_dir="fresh"))


def test_two_processes_simulate_each_sample_once():
    with child("race") as first, child("race") as second:
        for process in (first, second):
            assert process.stdout.readline() == "ready\n"
        for process in (first, second):
            print(file=process.stdin, flush=True)
        assert sum(int(process.communicate()[0]) for process in (first, second)) == 62
    assert same(tiny(), tiny(data_dir="fresh"))


def test_an_unwritable_folder_warns_once_and_simulates_in_memory(tmp_path):
    (tmp_path / "file").touch()  # permissions would not stop root
    data = tiny(data_dir=tmp_path / "file" / "below")
    with pytest.warns(UserWarning, match="simulating in memory") as caught:
        assert same(data, tiny())
    assert len(caught) == 1


def test_a_complete_cache_is_only_read():
    tiny().prepare_data()
    data = tiny()
    (data.folder / ".lock").unlink(missing_ok=True)
    os.utime(data.folder, (0, 0))
    data.prepare_data()
    data.split("test")
    assert data.folder.stat().st_mtime == 0


@pytest.mark.parametrize("fault", ["truncated", "flipped", "swapped"])
def test_a_bad_file_is_named_and_deleting_it_mends_the_cache(fault):
    good = tiny()
    state = good.split("train").targets[13, 0].numpy().tobytes()
    path = good.folder / "train-000010.nc"
    content = bytearray(path.read_bytes())
    if fault == "truncated":
        del content[len(content) // 2 :]
    elif fault == "flipped":
        content[content.index(state)] ^= 1
    else:
        content = (good.folder / "train-000020.nc").read_bytes()
    path.write_bytes(content)
    with pytest.raises(LinbenchError, match=r"train-000010\.nc .* Delete it"):
        tiny().split("train")
    path.unlink()
    assert same(tiny(), good)


def test_any_folder_name_works(tmp_path):
    data = tiny(data_dir=tmp_path / "données [1] *?")
    assert same(data, tiny())
    assert len(list(data.folder.glob("*.nc"))) == 7


def test_progress_goes_to_stderr_and_only_while_simulating(capsys):
    tiny(progress=True).prepare_data()
    shown = capsys.readouterr()
    assert "62/62" in shown.err
    assert not shown.out
    tiny(progress=True).split("test")
    tiny(seed=1).prepare_data()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "denoise"}, "no task"),
        ({"grid_size": 3}, "grid_size is 3"),
        ({"grid_size": 100_000}, "GB of memory"),
        ({"dt": 2000}, "CFL limit"),
        ({"steps": 0}, "steps is 0"),
        ({"n_train": 0}, "n_train is 0"),
        ({"noise": -1}, "noise is -1"),
    ],
)
def test_bad_settings_are_refused_at_once(options, message):
    with pytest.raises(LinbenchError, match=message):
        tiny(**options)
