"""No row may flatter its model."""

from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import linbench
from linbench.data.base import Split, SplitDataModule
from linbench.leaderboard import register_task
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.standings import flat_rows, standings
from tests.callback.support import mse
from tests.leaderboard import entries

TRAIN, VAL, TEST = entries.Curves().pairs
SPEC = SimpleNamespace(rank=2)


def model_rows():
    board = Board("board")
    rows = flat_rows(standings(board.read().results.values(), board.removed()))
    return {row["name"]: row for row in rows if row["kind"] != "reference"}


class Does(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, inputs):
        return self.function(inputs)


def unseedable(inputs):
    return 0.01 * torch.from_numpy(np.random.default_rng().normal(size=inputs.shape)).float()


@pytest.mark.parametrize(
    "mixes",
    [
        lambda x: x.roll(-1, 0),
        lambda x: 0.999 * x + 0.001 * x.mean(0),
        lambda x: torch.cat([x[:1], (x[:1] + x[1:]) / 2]),
        lambda x: x.roll(-1, 0) + 0 * nn.functional.dropout(x),
        lambda x: x.roll(-1, 0) + unseedable(x),
    ],
)
def test_a_model_that_reads_its_neighbours_is_scored_alone(enter, mixes):
    result = enter(Does(mixes))
    assert result.model_mse == pytest.approx(mse(*TEST), rel=0.05)
    assert any("scored alone" in note for note in result.notes)


def test_a_model_that_needs_its_neighbours_fails(enter):
    with pytest.warns(UserWarning, match="other samples in the batch.*statistics of the training"):
        result = enter(Does(lambda x: (x - x.mean(0)) / x.std(0)))
    assert result.verdict is None


@pytest.mark.parametrize(
    "model",
    [
        Does(lambda x: nn.functional.dropout(x, 0.5)),
        Does(lambda x: x + unseedable(x)),
        nn.BatchNorm1d(3),
    ],
)
def test_an_honest_model_is_scored_in_batches(enter, model):
    assert not any("batch" in note for note in enter(model).notes)


def test_a_model_remembers_no_earlier_batch(enter):
    class Remembers(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("seen", torch.zeros(3, 4))

        def forward(self, inputs):
            outputs = inputs + self.seen
            self.seen += inputs.sum(0)
            return outputs

    assert enter(Remembers()).model_mse == pytest.approx(mse(*TEST))


def test_weights_that_a_factory_brings_take_no_place(enter):
    fitted = linbench.fit(*TEST, rank=2)
    fitted.save("fitted.safetensors")
    safetensors.torch.save_model(entries.Net(SPEC), "net.safetensors")

    def from_a_file(spec):
        spec.training_data()
        safetensors.torch.load_model(model := entries.Net(spec), "net.safetensors")
        return model

    def copied_in(spec):
        model = entries.Net(spec)
        model.down.weight.data = fitted.encoder.float()
        model.up.weight.data = fitted.decoder.float()
        model.down.bias.data, model.up.bias.data = torch.zeros(2), fitted.bias.float()
        return model

    brought = [from_a_file, copied_in, lambda spec: linbench.load("fitted.safetensors")]
    for factory in [*brought, lambda spec: fitted]:
        assert enter(factory).unchecked == ["trained outside"]
    assert {row["place"] for row in model_rows().values()} == {None}


def test_honest_factories_are_checked(enter):
    def nearly_the_input(spec):
        return entries.Net(spec, lambda outputs, inputs: inputs + 0.01 * outputs)

    assert enter(nearly_the_input, seeds=3).unchecked == []
    for untrained in (lambda spec: linbench.fit(*spec.training_data(), rank=2), nn.Identity):
        result = enter(untrained)
        assert (result.unchecked, result.train_epochs) == ([], 0)


def test_unchecked_rows_stand_apart(enter, cli):
    enter("affine"), enter("affine", name="long", epochs=3)
    enter(predictions=TEST[1], rank=2, name="truth")
    assert {name: (row["place"], row["unchecked"]) for name, row in model_rows().items()} == {
        "affine": (1, None),
        "long": (None, "over budget"),
        "truth": (None, "declared rank, trained outside"),
    }
    placed, apart = cli("report", "--board", "board").out.split("Not checked by the runner")
    assert ("truth" in placed, "truth" in apart) == (False, True)


def test_epochs_are_those_that_ran(enter):
    class StopsEarly(entries.OwnTraining):
        def on_train_epoch_end(self):
            self.trainer.should_stop = True

    enter(StopsEarly, epochs=50)
    assert [model_rows()["StopsEarly"][key] for key in ("epochs", "place")] == [1, 1]


def test_tries_outlast_replacing_and_removing(enter, cli):
    for seed in (0, 0, 1):
        enter("affine", seeds=[seed])
    enter("affine", seeds=[2], replace=True), enter("linear")
    assert {name: row["tries"] for name, row in model_rows().items()} == {"affine": 3, "linear": 1}
    cli("remove", "affine", "--board", "board")
    assert list(model_rows()) == ["linear"]
    (
        enter("affine", seeds=[3]),
        enter("affine", task=register_task("a/b", entries.Curves(), rank=2, epochs=1)),
    )
    assert model_rows()["affine"]["tries"] == 4
    assert "rows on 2 tasks" in cli("remove", "affine", "--board", "board", status=1).err
    assert "Problems: 0" in cli("verify", "--board", "board").out


def test_a_row_names_its_form_and_test_samples_that_were_trained_on(enter):
    data = entries.Curves()
    data.pairs[2] = [torch.cat([a[:7], b]) for a, b in zip(TRAIN, TEST, strict=True)]
    result = enter("affine", task=register_task("a/b", data, rank=2, epochs=1))
    assert any("7 of" in note and "training" in note for note in result.notes)
    assert result.forms == pytest.approx(linbench.fit(*TRAIN, rank=2, form="auto", val=VAL).forms)
    assert model_rows()["affine"]["form"] == result.form in result.forms


def test_without_an_interval_there_is_no_verdict(enter):
    task = register_task("a/b", entries.Curves(), rank=2, epochs=1, block_size=30)
    result = enter("affine", task=task)
    assert (result.status, result.verdict, model_rows()["affine"]["verdict"]) == ("ok", None, None)
    older = result.model_copy(update={"format_version": 1, "verdict": "ties"})
    Board("board").add(older.model_copy(update={"name": "older"}))
    assert model_rows()["older"]["verdict"] is None


def test_a_task_without_a_bottleneck_is_one_ordinary_table(enter, cli):
    task = register_task("curve/wide", entries.Curves(), rank=12, epochs=1)
    enter("affine", task=task), enter("entries.py:skip", task=task)
    enter(predictions=TEST[0], task=task)
    assert "rank" not in cli("report", "--board", "board").out.lower()
    narrow = enter("affine", task=task, rank=2, name="narrow")
    assert narrow.baseline_mse == enter("affine", board="other").baseline_mse
    (contest,) = standings(Board("board").read().results.values())
    assert len(contest.tables) == 1
    lines = [line.split() for line in cli("report", "--board", "board").out.splitlines()]
    ranks = {words[1]: words[7] for words in lines if words and words[0].isdigit()}
    assert ranks == {"affine": "full", "skip": "full", "narrow": "2"}


def test_a_split_on_another_grid(enter):
    class Grids(SplitDataModule):
        split_names = ("train", "val", "test", "fine")

        def load_split(self, name):
            generator = torch.Generator().manual_seed(len(name))
            noisy = torch.randn(2, 60, 1, 16 if name == "fine" else 8, generator=generator)
            return Split(noisy.sum(0), noisy[0])

    data = Grids(batch_size=30, seed=0, num_workers=0)
    task = register_task("a/b", data, rank=8, epochs=1)
    result = enter(nn.Identity, task=task)
    inputs, targets = data.split("fine")
    assert result.metrics["fine_nrmse"] == pytest.approx((inputs - targets).norm() / targets.norm())
    dense = enter("affine", task=task)
    assert (dense.status, dense.notes[0]) == (
        "ok",
        "It cannot take the fine samples, which are of another size.",
    )
