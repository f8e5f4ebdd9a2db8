"""What a table says of its task: the best possible gap, and measures that mean nothing there."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import correlate

from linbench.data import ArrayDataModule, MedMNISTDataModule, ShallowWaterDataModule
from linbench.data.swe import simulate
from linbench.leaderboard import register_task
from linbench.leaderboard.results import relative_error
from linbench.leaderboard.results.board import Board


def water(task="forward", **options):
    sizes = {"n_train": 60, "n_val": 16, "n_test": 40, "n_unseen": 20}
    return ShallowWaterDataModule(task=task, grid_size=8, steps=20, **sizes, **options)


def report(cli):
    """The terminal's text, the Markdown, and the lines of the CSV by name."""
    said = cli("report", "--board", "board").out
    with Path("board/leaderboard.csv").open() as file:
        lines = {line["name"]: line for line in csv.DictReader(file)}
    return said, Path("board/leaderboard.md").read_text(), lines


def test_the_best_possible_gap_is_that_of_the_simulator(enter, cli):
    data = water(scale_inputs=False)
    result = enter("affine", task=register_task("my/water", data, rank=4, epochs=1))
    inputs, targets = data.split("test")
    noise_mse = float((simulate(inputs, 20, dt=data.dt) - targets).square().mean())
    gap = noise_mse / result.baseline_mse - 1
    said, markdown, lines = report(cli)
    assert float(lines["best possible"]["mse"]) == pytest.approx(noise_mse, rel=1e-4)
    assert float(lines["affine"]["best_possible_gap"]) == pytest.approx(gap, abs=1e-4)
    assert (lines["best possible"]["verdict"], lines["best possible"]["place"]) == ("limit", "")
    assert f"the best possible gap is {gap:+.1%}" in said
    assert f"the best possible gap is {gap:+.1%}" in markdown


def test_medmnist_knows_the_noise_in_its_forward_targets(tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (12, 28, 28), np.uint8)
    splits = {f"{name}_images": images for name in ("train", "val", "test")}
    np.savez(tmp_path / "breastmnist.npz", **splits)
    data = MedMNISTDataModule("breastmnist", task="forward", data_dir=tmp_path, seed=3)
    impulse = data.split("test").inputs[:1] * 0
    impulse[..., 14, 14] = 1
    kernel = data.operator(impulse)[..., 12:17, 12:17].numpy()
    blurred = correlate(images[:, None] / 255, kernel)
    noise_free = (data.split("test").targets - data.target_noise("test")).numpy()
    np.testing.assert_allclose(noise_free[..., 2:-2, 2:-2], blurred[..., 2:-2, 2:-2], atol=1e-5)
    for task in ("autoencode", "denoise", "inverse"):
        other = MedMNISTDataModule("breastmnist", task=task, data_dir=tmp_path)
        assert other.target_noise("test") is None


@pytest.mark.parametrize("options", [{"task": "inverse"}, {"task": "step"}, {"noise": 0}])
def test_noise_free_targets_have_no_noise_to_give(options):
    assert water(**options).target_noise("test") is None


def test_rejudge_adds_the_best_possible_gap_and_keeps_the_pictures(enter, cli, monkeypatch):
    task = register_task("my/water", water(), rank=4, epochs=1)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(ShallowWaterDataModule, "target_noise", lambda self, name: None)
        old = enter("affine", task=task)
    said, _, lines = report(cli)
    assert ("best possible" in said, lines["affine"]["best_possible_gap"]) == (False, "")
    assert "Judged anew: 1" in cli("rejudge", "--board", "board").out
    assert "Judged anew: 0" in cli("rejudge", "--board", "board").out
    (new,) = Board("board").read().results.values()
    assert new.gallery == old.gallery != ""
    *_, lines = report(cli)
    assert -1 < float(lines["affine"]["best_possible_gap"]) < 0
    assert lines["affine"]["tries"] == "1"


def scaled_task(scale, noise):
    """A linear task in which every fourth sample is multiplied by `scale`."""
    rng = np.random.default_rng(0)
    targets = rng.normal(size=(400, 8)) * np.resize([scale, 1, 1, 1], (400, 1))
    inputs = targets + noise * rng.normal(size=targets.shape)
    return register_task("my/own", ArrayDataModule(inputs, targets), rank=4, epochs=1)


@pytest.mark.parametrize(("scale", "kept"), [(1, True), (0.1, True), (0, True), (1e-3, False)])
def test_a_relative_error_of_targets_near_zero_is_left_out(enter, cli, scale, kept):
    result = enter("affine", task=scaled_task(scale, noise=0.1))
    assert {"relative_l2" in it.metrics for it in (result, *result.references)} == {kept}
    said, markdown, lines = report(cli)
    assert {bool(line["relative_l2"]) for line in lines.values()} == {kept}
    assert ("| relative_l2 |" in markdown, "near zero" in said) == (kept, not kept)


def test_stored_rows_lose_such_an_error_too(enter, cli, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(relative_error, "MAX_RELATIVE_L2_RATIO", np.inf)
        assert enter("affine", task=scaled_task(1e-3, noise=0.1)).metrics["relative_l2"] > 10
    assert {line["relative_l2"] for line in report(cli)[2].values()} == {""}
    assert "Problems: 0" in cli("verify", "--rerun", "--board", "board").out
    assert "Judged anew: 1" in cli("rejudge", "--board", "board").out
    (path,) = Board("board").read().results
    assert "relative_l2" not in json.loads(path.read_text())["metrics"]


@pytest.mark.parametrize(("noise", "is_linear"), [(1e-3, True), (0.1, False)])
def test_a_task_that_is_all_but_linear_says_so(enter, cli, noise, is_linear):
    inputs, errors = np.random.default_rng(0).normal(size=(2, 400, 4))
    data = ArrayDataModule(inputs, 2 * inputs + noise * errors)
    enter("affine", task=register_task("my/own", data, rank=4, epochs=1))
    said, markdown, _ = report(cli)
    assert ("all but linear" in said, "all but linear" in markdown) == (is_linear, is_linear)
