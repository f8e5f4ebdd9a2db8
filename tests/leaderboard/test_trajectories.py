"""Groups and rollouts on a board."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import linbench
from linbench.comparison.groups import SHUFFLED
from linbench.data import ArrayDataModule, RolloutDataModule, dynamics
from linbench.leaderboard import register_task, task_data
from linbench.leaderboard.running import rollouts, scores
from linbench.leaderboard.tasks import TASKS
from tests.comparison.test_groups import IDS, MODEL, TEST, TRAIN


class Shuffling(LightningDataModule):
    def __init__(self, *more):
        super().__init__()
        self.more = more

    def train_dataloader(self):
        return DataLoader(TensorDataset(*TRAIN), 50)

    def test_dataloader(self):
        return DataLoader(TensorDataset(*TEST, *self.more), 50, shuffle=True)


def arrays(**options):
    sides = ({"train": train, "test": test} for train, test in zip(TRAIN, TEST, strict=True))
    return ArrayDataModule(*sides, **options)


def test_every_way_to_give_a_task_groups_agrees_with_compare(enter):
    expected = linbench.compare(MODEL, TRAIN, TEST, groups=IDS).interval
    for data, groups in [
        (arrays(groups={"test": IDS}), None),
        (arrays(), IDS),
        (Shuffling(), IDS),
        (Shuffling(torch.tensor(IDS)), lambda batch: batch[2]),
    ]:
        result = enter(MODEL, task=register_task("my/own", data, rank=6, groups=groups), name="map")
        assert (result.groups, result.interval) == (12, pytest.approx(expected, rel=0.02))
    assert SHUFFLED in enter(MODEL, task=register_task("my/own", Shuffling(), rank=6)).notes


def test_rejudge_takes_up_groups(enter, cli):
    before = enter(MODEL, task=register_task("my/own", arrays(), rank=6, block_size=1))
    register_task("my/own", arrays(), rank=6, groups=IDS)
    cli("rejudge", "--board", "board")
    (path,) = Path("board/results").rglob("*.json")
    after = linbench.leaderboard.results.result.from_json(path.read_text())
    assert after.groups == 12
    assert np.ptp(after.interval) > 3 * np.ptp(before.interval)


def test_errors_that_are_stored_in_runs_keep_their_groups_apart(enter, monkeypatch):
    monkeypatch.setattr(scores, "_MOST_STORED", 120)
    errors = {"test": np.arange(600.0) % 12}
    runs = scores.stored(errors, errors)["test"].unpacked()
    assert runs == pytest.approx(np.repeat(np.arange(12), 10))


SMALL = RolloutDataModule("burgers", n_train=10, n_val=5, n_test=8, train_steps=3, steps=4)


@pytest.fixture
def task(monkeypatch):
    small = replace(TASKS["burgers/rollout"], data=lambda data_dir: SMALL)
    monkeypatch.setitem(TASKS, small.id, small)
    return small.id


class Solver(nn.Module):
    def forward(self, states):
        stepped = dynamics.evolve(dynamics.EQUATIONS["burgers"], states[:, 0].double().numpy(), 1)
        return 0.999 * torch.tensor(stepped[:, 1:]).float()


class Explodes(nn.Module):
    def forward(self, states):
        return 20 * states


def test_a_row_is_what_compare_rollout_gives_and_survives_a_rejudge(enter, cli, task, monkeypatch):
    train, val, test = map(SMALL.trajectories, SMALL.split_names)
    report, result = (
        linbench.compare_rollout(Solver(), train, test, val),
        enter(Solver(), task=task),
    )
    for name in ("model_mse", "baseline_mse", "interval", "nonlinear_interval"):
        assert getattr(result, name) == pytest.approx(getattr(report, name), rel=1e-4)
    assert (result.verdict, result.rollout.ahead_until, result.groups) == ("beats", 4, 8)
    assert result.metrics["vrmse"] == pytest.approx(report.measures["model_vrmse"])

    monkeypatch.delattr(rollouts, "linear_rollout")  # from here on, the cache must serve
    failing = enter(Explodes(), task=task)
    assert (failing.status, failing.verdict, failing.rollout.diverged_at) == ("ok", "trails", 2)
    trained = enter("affine", task=task, epochs=1, seeds=2)
    assert (trained.verdict, trained.train_epochs, trained.unchecked) == ("trails", 1, [])
    given = enter(predictions=test[:, 1:] * 0.999, task=task, name="given")
    assert "not examined" in " ".join(given.notes)

    before = {path: path.read_bytes() for path in Path("board/results").rglob("*.json")}
    cli("rejudge", "--board", "board")
    assert {path: path.read_bytes() for path in Path("board/results").rglob("*.json")} == before
    assert "Problems: 0" in cli("verify", "--board", "board").out
    cli("report", "--board", "board")
    assert "It diverged at step 2." in Path("board/leaderboard.md").read_text()
    assert "ahead_until" in Path("board/leaderboard.csv").read_text()


def test_an_export_holds_only_the_first_test_states(task):
    assert np.array_equal(task_data(task)["test_inputs"], SMALL.trajectories("test")[:, 0])
