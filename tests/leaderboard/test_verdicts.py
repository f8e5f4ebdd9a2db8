"""A row's verdict claims no more than was shown."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge
from torch import nn

import linbench
from linbench.data import ArrayDataModule
from linbench.data.base import Split, SplitDataModule
from linbench.leaderboard import register_task
from linbench.leaderboard.results.board import Board
from tests.comparison import hidden
from tests.leaderboard import entries
from tests.leaderboard.test_rows import Does


class Hidden(SplitDataModule):
    split_names = ("train", "val", "test")

    def __init__(self, truth):
        super().__init__(batch_size=20, seed=0, num_workers=0)
        self.truth = truth

    def load_split(self, name):
        count = {"train": 20, "val": 21, "test": 150}[name]
        return Split(*hidden.samples(self.truth, count, count))


def register(truth, **options):
    return register_task("my/own", Hidden(truth), rank=hidden.OUTPUTS, epochs=1, **options)


def shown(cli):
    """The terminal's text, the Markdown and the model's line of the CSV."""
    said = cli("report", "--board", "board").out
    with Path("board/leaderboard.csv").open() as file:
        (line,) = [line for line in csv.DictReader(file) if line["kind"] != "reference"]
    return said, Path("board/leaderboard.md").read_text(), line


def test_a_linear_win_is_no_win(enter, cli):
    truth = hidden.Knows()
    result = enter(lambda spec: hidden.Knows(), task=register(truth), learning_rate=1e-9, seeds=2)
    assert result.gap < -0.9
    assert (result.verdict, result.conclusive) == ("ties", True)
    assert result.nonlinear_gap == pytest.approx(0, abs=0.02)
    said, markdown, line = shown(cli)
    assert "linear win" in said
    assert "| linear win |" in markdown
    assert "Nonlinear gap" in markdown
    assert (line["verdict"], float(line["nonlinear_gap"])) == ("ties", result.nonlinear_gap)
    assert "Problems: 0" in cli("verify", "--board", "board").out


def test_a_nonlinear_win_is_examined_as_compare_does_it_and_survives_a_rejudge(enter, cli):
    truth = hidden.Knows(bend=1)
    result = enter(truth, task=register(truth))
    report = linbench.compare(
        truth, *(tuple(Hidden(truth).split(it)) for it in ("train", "test", "val"))
    )
    assert result.verdict == "beats"
    assert result.nonlinear_interval == pytest.approx(report.nonlinear_interval, rel=1e-4)
    register(truth, version=2)
    cli("rejudge", "--board", "board")
    assert {it.nonlinear_gap for it in Board("board").read().results.values()} == {
        result.nonlinear_gap
    }


def test_predictions_say_that_they_were_not_examined(enter, cli):
    truth = hidden.Knows()
    predictions = truth(Hidden(truth).split("test").inputs).detach()
    result = enter(predictions=predictions, task=register(truth))
    assert (result.verdict, result.nonlinear_gap) == ("beats", None)
    assert "not examined: only its predictions were submitted" in " ".join(result.notes)
    assert "| not examined |" in shown(cli)[1]


@pytest.mark.parametrize(("noise", "word"), [(0.01, "ties"), (0.2, "inconclusive")])
def test_a_tie_is_called_one_only_within_five_percent(enter, cli, noise, word):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 2))
    data = ArrayDataModule(x, x + rng.normal(size=x.shape), test_fraction=0.004)
    task = register_task("my/own", data, rank=2, epochs=1)
    best, targets = (side.numpy() for side in data.split("test"))
    # Half of the best predictions move towards their targets, and half away from them.
    signs = np.resize([1, -1], (len(best), 1))
    result = enter(predictions=best + noise * signs * (targets - best), task=task, name="mine")
    assert (result.verdict, result.conclusive) == ("ties", word == "ties")
    _, markdown, line = shown(cli)
    assert f"| mine | {word} |" in markdown
    assert (line["verdict"], line["conclusive"]) == ("ties", str(word == "ties"))


def test_a_narrow_model_must_also_beat_the_tasks_own_baseline(enter, cli):
    class Angle(nn.Module):
        def forward(self, x):
            angle = torch.atan2(*x.split(1, dim=1))
            return torch.cat([angle.sin(), angle.cos()], 1)

    torch.manual_seed(0)
    x = Angle()(torch.randn(500, 2)) + 0.1 * torch.randn(500, 2)
    data = ArrayDataModule(x, x + 0.01 * torch.randn(500, 2))
    result = enter(Angle(), task=register_task("my/own", data, rank=2, epochs=1))
    assert (result.rank, result.verdict) == (1, "trails")
    assert result.gap < -0.9
    assert result.full_rank.baseline_mse == pytest.approx(0.01**2, rel=0.3)
    said, _, line = shown(cli)
    assert "optimal linear, full rank" in said
    assert (float(line["gap"]), float(line["own_rank_gap"])) == (result.full_rank.gap, result.gap)


def by_gradients(spec):
    net, (x, y) = entries.Net(spec), spec.training_data()
    optimiser = torch.optim.SGD(net.parameters(), 0.1)
    for _ in range(3):
        nn.functional.mse_loss(net(x), y).backward()
        optimiser.step()
    return net


def by_another_library(spec):
    x, y = (side.flatten(1) for side in spec.training_data())
    weights = torch.from_numpy(KernelRidge(0.1, kernel="rbf", gamma=0.1).fit(x, y).dual_coef_)
    smooth = lambda inputs: (-0.1 * torch.cdist(inputs.flatten(1), x) ** 2).exp()  # noqa: E731
    return Does(lambda inputs: smooth(inputs) @ weights.float())


def from_the_linear_map(spec):
    return linbench.fit(*spec.training_data(), rank=spec.rank)


@pytest.mark.parametrize(
    ("factory", "unchecked"),
    [
        (by_gradients, ["trained in factory"]),
        (by_another_library, ["trained in factory"]),
        (from_the_linear_map, []),
    ],
)
def test_training_in_a_factory_leaves_a_row_unchecked(enter, factory, unchecked):
    assert enter(factory, epochs=1).unchecked == unchecked
