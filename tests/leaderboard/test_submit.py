import json
import statistics
from argparse import Namespace
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
import safetensors.torch
import torch
from torch import nn

import linbench
from linbench import LinbenchError
from linbench.data import MarketDataModule, ShallowWaterDataModule, SyntheticMarketDataModule
from linbench.leaderboard import register_task, submit, task_data
from linbench.leaderboard.running import references, scores
from linbench.metrics.factors import explained_variance
from linbench.models import ModelSpec
from tests.callback.support import QUIET, mse, pca_mse
from tests.leaderboard import entries

TRAIN, VAL, TEST = entries.Curves().pairs
SPEC = ModelSpec(*TRAIN, rank=2)


def files():
    return sorted(Path("board").rglob("*.json"))


def test_a_row_is_what_the_model_and_the_closed_form_score(enter):
    made = []
    result = enter(lambda spec: made.append(entries.Net(spec)) or made[-1], seeds=3, name="net")
    errors = [mse(model(TEST[0]), TEST[1]) for model in made]
    baseline = linbench.fit(*TRAIN, rank=2, ridge="auto")
    assert result.seed_mses == pytest.approx(errors)
    assert result.seed_std == pytest.approx(statistics.stdev(errors), rel=1e-4)
    assert result.baseline_mse == pytest.approx(mse(baseline(TEST[0]), TEST[1]), rel=1e-5)
    assert result.gap == pytest.approx(np.mean(errors) / result.baseline_mse - 1)
    assert 0 < result.interval[0] < result.gap < result.interval[1]
    assert (result.verdict, result.rank, result.parameters) == ("trails", 2, 62)
    assert result.metrics["nrmse"] == pytest.approx(
        np.mean(np.sqrt(errors)) / TEST[1].square().mean().sqrt()
    )
    assert result.references[-1].mse == pytest.approx(
        mse(TRAIN[1].mean(0).expand_as(TEST[1]), TEST[1])
    )
    assert len(set(errors)) == 3


def test_rounding_that_depends_on_the_batch_size_fails_no_run(enter, monkeypatch):
    """A matrix product may sum in another order for another number of rows."""
    forward = linbench.LinearBaseline.forward
    monkeypatch.setattr(scores, "_CHUNK", 7)
    monkeypatch.setattr(
        linbench.LinearBaseline, "forward", lambda self, x: forward(self, x) * (1 + 1e-13 * len(x))
    )
    result = enter("affine")
    assert (result.status, result.baseline_mse) == ("ok", result.references[0].mse)


def test_a_lightning_module_trains_itself(enter):
    model = entries.OwnTraining(SPEC)
    before = mse(model(TEST[0]), TEST[1])
    assert enter(lambda spec: model, epochs=5).model_mse == pytest.approx(
        mse(model(TEST[0]), TEST[1])
    )
    assert mse(model(TEST[0]), TEST[1]) < 0.8 * before
    assert isinstance(model.trainer.optimizers[0], torch.optim.SGD)


def test_the_best_weights_on_validation_are_scored(enter):
    """Validation wants the opposite of training, so the first epoch is the best."""
    data = entries.Curves()
    data.pairs[1][1] = -10 * VAL[1]
    task = register_task("curve/contrary", data, rank=2)
    short, long = (enter(entries.Net, task=task, epochs=epochs) for epochs in (1, 30))
    assert short.model_mse == long.model_mse


def test_test_targets_reach_no_model_and_choose_nothing(enter):
    weights = []
    for factor in (1, -3):
        data, model = entries.Curves(), entries.Net(SPEC)
        data.pairs[2][1] = factor * TEST[1]
        model.load_state_dict(weights[0] if weights else model.state_dict())
        weights.append({name: value.clone() for name, value in model.state_dict().items()})
        result = enter(
            lambda spec, model=model: model, task=register_task("a/b", data, rank=2, epochs=3)
        )
        weights.append((model.state_dict(), result.train_floor_mse))
    torch.testing.assert_close(weights[1], weights[3], rtol=0, atol=0)
    assert set(task_data("a/b")) == {
        "train_inputs",
        "train_targets",
        "val_inputs",
        "val_targets",
        "test_inputs",
    }


def test_a_model_cannot_change_the_data_it_is_scored_on(enter):
    class Vandal(nn.Module):
        def forward(self, inputs):
            return inputs.zero_()

    result = enter(Vandal(), task="synthetic-market/autoencode")
    assert result.metrics["nrmse"] == pytest.approx(1)


@pytest.mark.parametrize("model", ["skip", "late_skip"])
def test_a_skip_connection_is_ranked_at_its_true_rank(enter, model):
    result = enter(f"entries.py:{model}")
    full = linbench.fit(*TRAIN, rank=12, ridge="auto")
    assert (result.rank, result.settings.rank) == (12, 2)
    assert result.references[1].mse == pytest.approx(mse(full(TEST[0]), TEST[1]), rel=1e-4)
    assert result.baseline_mse < 1.02 * result.references[1].mse
    assert "ranked at its true rank, 12" in result.notes[0]


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_model_that_hides_its_path_counts_as_full_rank(enter):
    def scripted(spec):
        return torch.jit.script(nn.Sequential(nn.Flatten(), nn.Linear(12, 2), nn.Linear(2, 12)))

    result = enter(scripted)
    assert (result.rank, "could not be followed" in result.notes[0]) == (12, True)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("raises", r"FileNotFoundError.*'absent.txt' \(entries.py, line \d+\)"),
        ("exits", "SystemExit: 3"),
        ("nan", "NaN"),
        ("narrow", r"shape \(61, 4\); they must have shape \(61, 3, 4\)"),
        ("transposed", r"shape \(61, 4, 3\)"),
        ("pair", "must return one tensor"),
        ("nothing", "not an nn.Module"),
    ],
)
def test_a_faulty_model_is_recorded_as_failed(enter, model, cause):
    with pytest.warns(UserWarning, match=cause):
        result = enter(f"entries.py:{model}")
    assert (result.status, result.gap, len(files())) == ("failed", None, 1)
    assert "someone" not in files()[0].read_text()


def save_checkpoint(model, path):
    system = entries.OwnTraining(SPEC)
    system.net = model
    trainer = lightning.Trainer(**QUIET, max_steps=0)
    trainer.fit(system, datamodule=entries.Curves())
    trainer.save_checkpoint(path)


def save_with_the_rest(key, model, path):
    optimiser = torch.optim.Adam(model.parameters()).state_dict()
    rest = {"epoch": 2, "loss": np.float64(0.1), "args": Namespace(out=Path("runs"))}
    torch.save({key: model.state_dict(), "optimizer": optimiser, **rest}, path)


@pytest.mark.parametrize(
    ("file", "save"),
    [
        ("net.pt", lambda model, path: torch.save(model.state_dict(), path)),
        ("net.pt", lambda model, path: torch.save(torch.compile(model).state_dict(), path)),
        ("net.safetensors", safetensors.torch.save_model),
        ("net.ckpt", save_checkpoint),
        ("net.pt", lambda model, path: torch.save(nn.DataParallel(model).state_dict(), path)),
        *[
            ("net.pth", partial(save_with_the_rest, key))
            for key in ("model_state_dict", "model", "net")
        ],
    ],
)
def test_trained_weights(enter, file, save):
    save(model := entries.Net(SPEC), file)
    result = enter("entries.py:Net", weights=file)
    assert result.model_mse == pytest.approx(mse(model(TEST[0]), TEST[1]))
    assert result.model_mse == enter(model).model_mse
    assert (result.train_seconds, "Trained outside the runner" in result.notes[0]) == (None, True)


def test_weights_of_a_part_and_weights_that_are_ambiguous(enter):
    model, other = entries.Net(SPEC), entries.Net(SPEC)
    torch.save({"ema": other.state_dict(), "model": model.state_dict()}, "both.pt")
    result = enter("entries.py:OwnTraining", weights="both.pt")
    assert result.model_mse == pytest.approx(mse(model(TEST[0]), TEST[1]))
    torch.save({"teacher": other.state_dict(), "student": model.state_dict()}, "two.pt")
    with pytest.warns(UserWarning, match="several sets of weights.*teacher"):
        enter("entries.py:Net", weights="two.pt")
    with pytest.warns(UserWarning, match="do not fit the model, which needs"):
        enter("mlp", weights="two.pt")


def test_the_batch_size_and_learning_rate_are_used(enter):
    """In its one step, Adam moves every weight by the learning rate."""
    model = entries.Net(SPEC)
    before = model.up.bias.detach().clone()
    result = enter(lambda spec: model, epochs=1, batch_size=256, learning_rate=0.05)
    assert (model.up.bias.detach() - before).abs().tolist() == pytest.approx([0.05] * 12, rel=1e-3)
    assert (result.settings.batch_size, result.settings.learning_rate) == (256, 0.05)


@pytest.mark.parametrize("namespace", [lightning.pytorch, pytorch_lightning])
def test_a_module_that_uses_its_logger(enter, namespace):
    class Logs(namespace.LightningModule):
        def __init__(self, spec):
            super().__init__()
            self.net = entries.Net(spec)

        def forward(self, inputs):
            return self.net(inputs)

        def training_step(self, batch, batch_idx):
            self.logger.experiment.add_histogram("weights", self.net.up.weight, batch_idx)
            self.logger.log_image("inputs", [batch[0]])
            Path(self.logger.log_dir, "note.txt").write_text(self.trainer.log_dir)
            return nn.functional.mse_loss(self(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

        def configure_callbacks(self):
            callbacks = namespace.callbacks
            return [callbacks.LearningRateMonitor(), callbacks.ModelCheckpoint()]

    assert (enter(Logs).error, list(Path().rglob("*.ckpt"))) == (None, [])


def test_predictions_by_name_and_by_id(cli, enter):
    guess = 0.9 * TEST[0].flatten(1).numpy()
    expected = pytest.approx(mse(0.9 * TEST[0], TEST[1]))
    np.savez("two.npz", preds=guess, test=0 * guess)
    assert enter(predictions="two.npz:preds", rank=2).model_mse == expected
    assert "Problems: 0" in cli("verify", "--rerun", "--board", "board").out

    def backwards(ids):
        pd.DataFrame(guess, pd.Index(ids, name="id")).add_prefix("c")[::-1].to_csv("ids.csv")
        return enter(predictions="ids.csv", rank=2)

    for ids in (range(70), range(1, 71), [f"sample_{at}" for at in range(70)]):
        assert backwards(ids).model_mse == expected
    with pytest.raises(LinbenchError, match="stop rising at line 3"):
        backwards(range(500, 570))


class Bomb:
    def __reduce__(self):
        return Path.touch, (Path("exploded"),)


def test_nothing_is_unpickled(enter):
    torch.save({"state_dict": Bomb()}, "bomb.pt")
    np.save("bomb.npy", np.array([Bomb()]))
    with pytest.raises(LinbenchError, match="never unpickled"):
        enter("affine", weights="bomb.pt")
    with pytest.raises(LinbenchError, match=r"bomb\.npy"):
        enter(predictions="bomb.npy", rank=2)
    assert (Path("exploded").exists(), files()) == (False, [])


def test_predictions_from_any_framework(cli, enter):
    cli("data", "entries.py:task", "--export", "arrays.npz")
    with np.load("arrays.npz") as arrays:
        assert "test_targets" not in arrays
        guess = 0.9 * arrays["test_inputs"]
    np.save("a.npy", guess), np.savez("b.npz", test=guess)
    np.savetxt("c.csv", guess.reshape(70, 12), delimiter=",")
    for given in ("a.npy", "b.npz", "c.csv", guess, {"test": torch.tensor(guess)}):
        result = enter(predictions=given, rank=2, name="shrunk")
        assert result.model_mse == pytest.approx(mse(0.9 * TEST[0], TEST[1]))
        assert result.rank_source == "declared"
    assert "2 declared" in cli("report", "--board", "board").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "afine"}, "no model 'afine'"),
        ({"model": "absent.py:net"}, "no file absent.py"),
        ({"model": "entries.py:absent"}, "defines no 'absent'"),
        ({"model": "no_such_package:net"}, "Importing no_such_package fails"),
        ({"task": "retinamnist/invert"}, "Did you mean retinamnist/inverse"),
        ({"task": "entries.py:Net"}, "is not a task"),
        ({"rank": 0}, "rank is 0"),
        ({"rank": 13}, "from 1 to 12"),
        ({"epochs": 0}, "epochs is 0"),
        ({"seeds": [1, 1]}, "each once"),
        ({"seeds": 10**12}, "1,000 seeds"),
        ({"name": "a\x1b[2J"}, "printable"),
        ({"name": "x" * 101}, "at most 100"),
        ({"trainer": {"max_epochs": 9}}, "sets the Trainer's max_epochs"),
        ({"trainer": {"precision": "7"}}, "Trainer refuses"),
        ({"trainer": {"precison": 32}}, "Did you mean precision"),
        ({"batch_size": 0}, "batch_size"),
        ({"learning_rate": float("nan")}, "learning_rate"),
        ({"model": "entries.py:OwnTraining", "learning_rate": 0.1}, "its own learning rate"),
        ({"link": "javascript:alert(1)"}, "start with http"),
        ({"weights": "absent.pt"}, "no file absent.pt"),
        ({"weights": "entries.py", "epochs": 3}, "already trained"),
        ({"board": "entries.py"}, "Cannot write to the board"),
        ({"model": None}, "Pass a model"),
        ({"model": None, "predictions": TEST[0]}, "Declare it"),
        ({"model": None, "predictions": TEST[0][:9], "rank": 2}, r"must have shape \(70, 3, 4\)"),
        ({"model": None, "predictions": TEST[0] / 0, "rank": 2}, "NaN or infinite"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_result(enter, options, message):
    with pytest.raises(LinbenchError, match=message):
        enter(**{"model": "affine", **options})
    assert files() == []


def test_nothing_is_overwritten_unasked(enter):
    first = enter("affine")
    assert enter("affine").model_mse == first.model_mse
    (original,) = files()
    enter("affine", epochs=1), enter("affine", rank=3)
    assert (len(files()), original.exists()) == (3, True)
    with pytest.warns(UserWarning, match="failed"):
        enter("entries.py:nan", name="affine", replace=True)
    assert len(files()) == 4
    assert "the task's budget is 2" in enter("affine", epochs=3, replace=True).notes[0]
    assert [json.loads(path.read_text())["settings"]["epochs"] for path in files()] == [3, 2]


def test_baselines_are_cached_for_exactly_their_data(enter, monkeypatch):
    fits, fit = [], references._fit
    monkeypatch.setattr(references, "_fit", lambda *given: fits.append(given) or fit(*given))
    first, second = enter("affine"), enter("linear")
    assert (len(fits), first.references) == (1, second.references)
    enter("affine", task=register_task("curve/denoise", entries.Curves(seed=1), rank=2, epochs=1))
    assert len(fits) == 2
    for path in Path("data-dir").rglob("*.safetensors"):
        path.write_bytes(path.read_bytes()[:-4] + b"\0\0\0\0")
    assert (enter("affine").baseline_mse, len(fits)) == (first.baseline_mse, 3)


def test_known_noise_gives_the_reference_and_the_data_only_map_a_row(enter):
    task = register_task("curve/known", entries.Curves(), rank=2, epochs=1, noise_std=0.1)
    result = enter("affine", task=task)
    maps = (
        linbench.fit_operator(TRAIN[1], task="denoise", noise_std=0.1, rank=2),
        linbench.fit(*TRAIN, rank=2, ridge="auto"),
    )
    expected = [mse(each(TEST[0]), TEST[1]) for each in maps]
    assert [row.mse for row in result.references[:2]] == pytest.approx(expected, rel=1e-5)
    assert result.baseline_mse == result.references[0].mse


def test_market_rows(enter):
    data = SyntheticMarketDataModule()  # the validation days are not the baseline's to fit
    train, test = data.split("train").inputs, data.split("test").inputs
    baseline = linbench.fit(train, rank=3)
    result = enter(baseline, task="synthetic-market/autoencode")
    expected = explained_variance(test, baseline.encode(test))
    assert result.baseline_mse == pytest.approx(pca_mse(train, test, 3))
    assert (result.verdict, result.rank) == ("ties", 3)
    for metrics in (result.metrics, result.references[0].metrics):
        assert (metrics["cev"], metrics["balance"]) == pytest.approx(expected[:2], rel=1e-2)


def test_shallow_water_rows(enter):
    data = ShallowWaterDataModule.small(progress=False)
    model = nn.Conv2d(3, 3, 1)
    metrics = enter(model, task="swe-small/inverse").metrics
    for prefix, split in [("", "test"), ("unseen_", "unseen")]:
        inputs, targets = data.split(split)
        targets = targets.double().numpy()
        errors = model(inputs).detach().numpy() - targets
        assert metrics[f"{prefix}nrmse"] == pytest.approx(
            np.linalg.norm(errors) / np.linalg.norm(targets), 1e-5
        )
        assert metrics[f"{prefix}u_mae"] == pytest.approx(np.abs(errors[:, 1]).mean(), 1e-5)
    assert metrics["unseen_gap"] > 0


def test_real_tasks(real_data):
    def reference(task, folder):
        return submit("affine", task=task, epochs=1, data_dir=real_data / folder).references

    assert reference("retinamnist/autoencode", "medmnist")[1].mse == pytest.approx(
        4.045312e-4, 1e-5
    )
    stocks = MarketDataModule(data_dir=real_data / "finance")
    expected = pca_mse(stocks.split("train").inputs, stocks.split("test").inputs, 3)
    assert reference("market/autoencode", "finance")[1].mse == pytest.approx(expected, 1e-5)
    known, from_data, _ = reference("retinamnist/inverse", "medmnist")
    assert (known.mse, from_data.mse) == pytest.approx((5.45e-4, 5.84e-4), rel=0.04)
