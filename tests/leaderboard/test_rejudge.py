"""Judging stored results again, without their models."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from linbench.leaderboard import register_task
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.standings import standings
from linbench.leaderboard.running import scores, sweep
from tests.leaderboard import entries
from tests.processes import ROOT


def results():
    return list(Board("board").read().results.values())


def register(data=None, **options):
    return register_task("my/own", data or entries.Curves(), rank=2, epochs=2, **options)


def test_a_result_keeps_each_samples_error(enter):
    inputs, targets = entries.Curves().pairs[2]
    errors = enter(predictions=inputs, rank=2).sample_errors["test"].unpacked()
    assert errors == pytest.approx((inputs - targets).square().mean((1, 2)).tolist(), rel=1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_another_baseline_judges_as_a_new_submission_would(enter, cli, version):
    old = enter("affine", task=register(), seeds=2)
    assert "Already up to date: 1" in cli("rejudge", "--board", "board").out
    task = register(version=version, noise_std=0.1)
    assert "Judged anew: 1" in cli("rejudge", "--board", "board").out
    assert "Judged anew: 0" in cli("rejudge", "--board", "board").out
    fresh = enter("affine", task=task, seeds=2, board="fresh")
    (new,) = [result for result in results() if result.rejudged]
    assert new.baseline_mse != pytest.approx(old.baseline_mse, rel=1e-4)
    assert (new.gap, *new.interval) == pytest.approx((fresh.gap, *fresh.interval), rel=1e-5)
    assert (new.notes, new.task_version, len(results())) == (fresh.notes, version, version)
    latest = standings(results(), Board("board").removed())[0]
    assert [row.values["tries"] for row in latest.tables[0].rows if row.result] == [1]
    assert "Problems: 0" in cli("verify", "--board", "board").out


def test_a_row_under_two_versions_is_judged_once(enter, cli):
    enter("affine", task=register())
    for options in ({}, {"noise_std": 0.1}):
        register(version=2, **options)
        assert "Judged anew: 1" in cli("rejudge", "--board", "board").out
    assert sorted(result.task_version for result in results()) == [1, 2]


def test_a_task_file_that_has_changed(enter, cli):
    enter("entries.py:Net")
    code = Path("entries.py").read_text().replace("rank=2, epochs=2", "rank=2, epochs=1, version=2")
    Path("entries.py").write_text(code)
    cli("rejudge", "--task", "entries.py:task", "--board", "board")
    assert {it.task_version: it.unchecked for it in results()} == {1: [], 2: ["over budget"]}
    assert "Problems: 0" in cli("verify", "--rerun", "--board", "board").out


def test_a_huge_split_is_kept_in_groups(enter, cli, monkeypatch):
    errors = scores.stored({"test": np.random.default_rng(0).random(10**6)})["test"]
    assert len(errors.values) < 0.85 * 2**20
    monkeypatch.setattr(scores, "_MOST_STORED", 25)
    enter("affine", task=register())
    fresh = enter("affine", task=register(noise_std=0.1), board="fresh")
    cli("rejudge", "--board", "board")
    (new,) = results()
    assert (new.sample_errors["test"].group, new.gap) == (3, pytest.approx(fresh.gap))
    assert new.interval == pytest.approx(fresh.interval, rel=0.2)


def test_other_data_and_format_1_are_refused(enter, cli):
    enter("affine", task=register())
    register(entries.Curves(seed=1))
    shutil.copy(ROOT / "tests/stored/result-v1.json", "board/results")
    before = results()
    said = cli("rejudge", "--board", "board", status=1).out
    assert "not the data that it was scored on" in said
    assert "result-v1.json: it is in format 1, which does not keep" in said
    assert results() == before


def test_format_1_stands_apart_and_still_reruns(enter, cli):
    enter("affine", task="synthetic-market/autoencode", epochs=1)
    shutil.copy(ROOT / "tests/stored/result-v1.json", "board/results")
    new, old = cli("report", "--board", "board").out.split("older, weaker baseline")
    assert ("affine" in new, "affine" in old) == (True, True)
    said = cli("verify", "result-v1.json", "--rerun", "--board", "board").out
    assert "its gap was not checked" in said


def test_a_removed_row_does_not_come_back_from_its_earlier_version(enter, cli):
    enter("affine", task=register())
    register(version=2)
    cli("rejudge", "--board", "board")
    (later,) = [path for path, it in Board("board").read().results.items() if it.rejudged]
    cli("remove", later, "--board", "board")
    assert "Judged anew: 0" in cli("rejudge", "--board", "board").out
    assert [result.task_version for result in results()] == [1]


def test_a_sweep_repeats_a_rejudged_win_to_examine_it_and_that_is_no_new_try(enter, cli):
    Path("sweep.yaml").write_text(
        "{tasks: [curve.py:task], models: [mlp], epochs: 30, learning_rate: 0.01}"
    )
    Path("curve.py").write_text(
        "from entries import Curves, register_task\n"
        "task = register_task('my/curve', Curves(), rank=2, epochs=30)"
    )
    won = enter("mlp", task="curve.py:task", epochs=30, learning_rate=0.01, board="elsewhere")
    assert won.nonlinear_gap < 0
    board = Board("board")
    board.create([Path("curve.py")])
    unexamined = {"nonlinear_gap": None, "nonlinear_interval": None, "form": "an earlier form"}
    board.add(won.model_copy(update=unexamined))
    assert "Wins not examined for linearity: 1." in cli("rejudge", "--board", "board").out

    planned = sweep.plan(Path("sweep.yaml"), board, None, None)
    assert sweep.remaining(planned, board, None) == planned
    enter("mlp", task="curve.py:task", epochs=30, learning_rate=0.01)
    (contest,) = standings(results(), board.removed())
    (row,) = [row for row in contest.tables[0].rows if row.result]
    assert (row.values["tries"], row.values["nonlinear_gap"]) == (1, won.nonlinear_gap)


def test_submitted_weights_are_marked_and_described(enter, cli):
    model = entries.Net(SimpleNamespace(rank=2))
    torch.save(model.state_dict(), "weights.pt")
    enter("entries.py:Net", weights="weights.pt", description="Saw fresh noise.")
    said = cli("report", "--board", "board").out
    for text in (said, Path("board/leaderboard.md").read_text()):
        _, unchecked = text.split("Not checked by the runner")
        assert "Net: “Saw fresh noise.” Trained outside the runner" in unchecked
