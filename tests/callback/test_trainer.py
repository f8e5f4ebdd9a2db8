"""The callback under the Trainer's options."""

import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.cli import LightningCLI
from torch.nn.functional import mse_loss

from linbench import OptimalBaselineCallback
from linbench.data import ArrayDataModule
from tests.callback.support import (
    QUIET,
    TEST,
    TRAIN,
    VAL,
    Steps,
    System,
    assert_autoencoded,
    autoencode,
    loader,
    mse,
    network,
    pca_mse,
    run,
    trainer,
)


@pytest.mark.parametrize(
    ("options", "train", "val"),
    [
        ({"num_sanity_val_steps": -1}, 101, 45),
        ({"num_sanity_val_steps": 0}, 101, 45),
        ({"val_check_interval": 1, "max_epochs": 1}, 101, 45),
        ({"check_val_every_n_epoch": 2}, 101, 45),
        ({"limit_train_batches": 3, "limit_val_batches": 2}, 48, 32),
        ({"fast_dev_run": True}, 16, 16),
        ({"max_steps": 4, "val_check_interval": 2}, 64, 45),
        ({"accumulate_grad_batches": 3, "gradient_clip_val": 0.1}, 101, 45),
        ({"precision": "64-true"}, 101, 45),
        ({"inference_mode": False, "reload_dataloaders_every_n_epochs": 1}, 101, 45),
    ],
)
def test_options(options, train, val):
    module = System()
    _, logged = run(module, **options)
    assert_autoencoded(logged, module.float().net(VAL[:val]), 3, TRAIN[:train], VAL[:val])


def test_validation_within_the_first_epoch_uses_the_pairs_so_far():
    seen = []

    class Watcher(lightning.Callback):
        def on_validation_end(self, trainer, module):
            seen.append(float(trainer.callback_metrics["linbench/val_baseline_mse"]))

    options = {"val_check_interval": 3, "num_sanity_val_steps": 0}
    trainer(OptimalBaselineCallback(), Watcher(), **options).fit(
        System(), loader(TRAIN), loader(VAL)
    )
    assert seen == pytest.approx([pca_mse(TRAIN[:n], VAL, 3) for n in (48, 96, 101, 101)], rel=1e-5)


def test_samples_dropped_in_the_first_epoch_are_picked_up_later():
    torch.manual_seed(0)
    module = System()
    _, logged = run(module, loader(TRAIN, shuffle=True, drop_last=True), max_epochs=6)
    assert_autoencoded(logged, module.net(VAL))


def test_mixed_precision_leaves_the_baseline_exact():
    module = System()
    _, logged = run(module, precision="bf16-mixed")
    with torch.autocast("cpu", torch.bfloat16):
        assert_autoencoded(logged, torch.cat([module.net(x) for x in loader(VAL)]))


def test_validation_data_that_changes_is_scored_anew():
    module = System(
        step=lambda m, x: autoencode(m, x if m.training else x.roll(m.current_epoch, 3))
    )
    callback, logged = run(module)
    assert_autoencoded(logged, module.net(VAL.roll(1, 3)), held_out=VAL.roll(1, 3))
    expected = [pca_mse(TRAIN, VAL.roll(1, 3), rank) for rank in range(17)]
    assert callback.report.curve == pytest.approx(expected)


def test_several_validation_loaders():
    module = System()
    callback, logged = run(module, val=[loader(VAL), loader(TEST)])
    assert_autoencoded(logged, module.net(VAL))
    second = logged["linbench/val_baseline_mse/dataloader_idx_1"]
    assert second == pytest.approx(pca_mse(TRAIN, TEST, 3), rel=1e-5)
    assert [report.samples for report in callback.reports.values()] == [45, 37]


def test_manual_optimisation():
    class Manual(System):
        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            self.manual_backward(self.step(self, batch))
            self.optimizers().step()

    module = Manual()
    module.automatic_optimization = False
    assert_autoencoded(run(module)[1], module.net(VAL))


def test_averaged_weights_are_the_ones_scored():
    module, callback = System(), OptimalBaselineCallback()
    averaging = pytest.importorskip("lightning.pytorch.callbacks.weight_averaging")
    trainer(callback, averaging.WeightAveraging()).fit(module, loader(TRAIN), loader(VAL))
    assert callback.report.model_mse == pytest.approx(mse(module.net(VAL), VAL), rel=1e-5)
    assert callback.report.notes == ()


@pytest.mark.parametrize("ours_first", [True, False])
def test_weights_averaged_after_the_last_validation_get_a_caution(ours_first):
    module, callback = System(), OptimalBaselineCallback()
    callbacks = [callback, StochasticWeightAveraging(0.05, 2)][:: 1 if ours_first else -1]
    (fitter := trainer(*callbacks, max_epochs=4)).fit(module, loader(TRAIN), loader(VAL))
    assert "weight averaging" in callback.report.notes[-1]
    fitter.validate(module, loader(VAL), verbose=False)
    assert callback.report.model_mse == pytest.approx(mse(module.net(VAL), VAL), rel=1e-5)
    assert callback.report.notes == ()


def test_training_after_the_last_validation_gets_a_caution():
    callback, _ = run(max_epochs=3, check_val_every_n_epoch=2)
    assert "further training" in callback.report.notes[-1]


def test_a_second_fit_starts_afresh():
    callback, module = OptimalBaselineCallback(), System(network(5))
    trainer(callback).fit(System(), loader(TRAIN), loader(VAL))
    (second := trainer(callback)).fit(module, loader(TEST), loader(VAL))
    assert_autoencoded(second.callback_metrics, module.net(VAL), 5, TEST)
    second.fit_loop.max_epochs = 3
    second.fit(module, loader(TRAIN), loader(VAL))
    assert_autoencoded(second.callback_metrics, module.net(VAL), 5)


def test_testing_after_a_fit():
    module = System()
    (fitter := trainer(OptimalBaselineCallback())).fit(module, loader(TRAIN), loader(VAL))
    (logged,) = fitter.test(module, loader(TEST), verbose=False)
    assert_autoencoded(logged, module.net(TEST), held_out=TEST, split="test")


def test_a_test_without_a_baseline_warns_and_goes_on():
    def step(module, x):
        module.log("own", 1.0)

    with pytest.warns(UserWarning, match="no baseline yet"):
        logged = trainer(OptimalBaselineCallback()).test(System(step=step), loader(TEST))
    assert logged == [{"own": 1.0}]


@pytest.mark.parametrize("sanity", [0, 2])
@pytest.mark.parametrize("bad", [0, 1])
@pytest.mark.parametrize("fault", ["no loss", "other size", "other units"])
def test_a_loader_that_cannot_be_compared_costs_only_its_own_gap(fault, bad, sanity):
    def step(module, batch):
        if not isinstance(batch, dict):
            return autoencode(module, batch)
        x = batch["x"]
        if fault == "other size":
            return mse_loss(x.repeat(1, 1, 2, 1) * module.net[1].bias[0], x.repeat(1, 1, 2, 1))
        return mse_loss(module.net(x), x.exp().sin()) if fault == "other units" else None

    odd, module = loader([{"x": x} for x in TEST]), System(step=step)
    with pytest.warns(UserWarning, match=f"Loader {bad} gets no gap"):
        callback, _ = run(
            module, val=[loader(VAL), odd][:: 1 if bad else -1], num_sanity_val_steps=sanity
        )
    assert (list(callback.reports), callback.rank) == ([1 - bad], 3)
    assert callback.reports[1 - bad].baseline_mse == pytest.approx(pca_mse(TRAIN, VAL, 3))


def test_a_step_that_takes_the_iterator():
    class Fetching(System):
        def training_step(self, dataloader_iter):
            return self.step(self, next(dataloader_iter)[0])

    module = Fetching()
    assert_autoencoded(run(module)[1], module.net(VAL))


@pytest.mark.parametrize("ours_first", [True, False])
def test_the_gap_can_be_monitored(ours_first):
    stopper = EarlyStopping("linbench/val_gap", min_delta=1e9, patience=2)
    saver, callback = ModelCheckpoint(".", monitor="linbench/val_gap"), OptimalBaselineCallback()
    callbacks = [callback, stopper, saver][:: 1 if ours_first else -1]
    fitter = trainer(*callbacks, max_epochs=9, enable_checkpointing=True)
    fitter.fit(System(), loader(TRAIN), loader(VAL))
    assert fitter.current_epoch == 3
    assert float(saver.best_model_score) == pytest.approx(callback.report.gap)


@pytest.mark.filterwarnings("ignore:linbench")
@pytest.mark.parametrize("missing", [(0,), (1, 2, 3), (1, 2, 3, 4, 5)])
def test_a_missing_gap_neither_misleads_nor_stops_its_monitors(missing):
    def step(module, x):
        lost = not module.training and module.current_epoch in missing
        return None if lost else autoencode(module, x)

    class Scheduled(System):
        def configure_optimizers(self):
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(super().configure_optimizers())
            config = {"scheduler": plateau, "monitor": "linbench/val_gap"}
            return {"optimizer": plateau.optimizer, "lr_scheduler": config}

        def on_validation_end(self):
            logged.append({k: float(v) for k, v in self.trainer.callback_metrics.items()})

    logged, stopper = [], EarlyStopping("linbench/val_gap", patience=2)
    saver, options = ModelCheckpoint(".", monitor="linbench/val_gap"), {"num_sanity_val_steps": 0}
    fitter = trainer(
        OptimalBaselineCallback(),
        stopper,
        saver,
        max_epochs=6,
        enable_checkpointing=True,
        **options,
    )
    fitter.fit(Scheduled(step=step), loader(TRAIN), loader(VAL))
    gaps = np.array([row["linbench/val_gap"] for row in logged])
    assert list(np.isnan(gaps)) == [epoch in missing for epoch in range(6)]
    assert ["linbench/val_model_mse" in row for row in logged] == list(~np.isnan(gaps))
    assert float(saver.best_model_score) == float(stopper.best_score) == np.nanmin(gaps)
    assert vars(stopper).keys() == vars(EarlyStopping("x")).keys() | {"log", "log_dict"}


class Configured(System):
    def __init__(self):
        super().__init__()

    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(VAL)


def test_lightning_cli(monkeypatch):
    Path("run.yaml").write_text(
        "trainer:\n  max_epochs: 1\n  callbacks:\n"
        "    - class_path: linbench.OptimalBaselineCallback\n"
        "      init_args: {rank: 4, ridge: auto}\n"
    )
    monkeypatch.setattr(sys, "argv", ["train.py", "fit", "--config", "run.yaml"])
    cli = LightningCLI(Configured, trainer_defaults={"enable_progress_bar": False})
    assert_autoencoded(cli.trainer.callback_metrics, cli.model.net(VAL), rank=4)


def test_the_pytorch_lightning_namespace():
    class Old(Steps, pytorch_lightning.LightningModule):
        pass

    module = Old()
    fitter = pytorch_lightning.Trainer(**QUIET, max_epochs=1, callbacks=[OptimalBaselineCallback()])
    fitter.fit(module, loader(TRAIN), loader(VAL))
    assert_autoencoded(fitter.callback_metrics, module.net(VAL))


def test_a_datamodule_under_the_pytorch_lightning_namespace():
    class Old(Steps, pytorch_lightning.LightningModule):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0]

    module, data = Old(), ArrayDataModule(TRAIN)
    fitter = pytorch_lightning.Trainer(**QUIET, max_epochs=1, callbacks=[OptimalBaselineCallback()])
    fitter.fit(module, data)
    train, val = data.split("train").inputs, data.split("val").inputs
    assert_autoencoded(fitter.callback_metrics, module.net(val), train=train, held_out=val)


def test_two_callbacks_with_their_own_prefixes():
    fitter = trainer(OptimalBaselineCallback(), OptimalBaselineCallback(rank=6, prefix="six"))
    fitter.fit(System(), loader(TRAIN), loader(VAL))
    found = [float(fitter.callback_metrics[f"{p}/val_baseline_mse"]) for p in ("linbench", "six")]
    assert found == pytest.approx([pca_mse(TRAIN, VAL, rank) for rank in (3, 6)], rel=1e-5)


@pytest.mark.skipif(
    not (torch.cuda.is_available() or torch.backends.mps.is_available()), reason="needs CUDA or MPS"
)
def test_on_an_accelerator():
    module = System()
    callback, logged = run(module, accelerator="auto", devices=1)
    assert_autoencoded(logged, module.cpu().net(VAL))
    assert callback.baseline.encoder.device.type == "cpu"
