"""The callback under the Trainer's options."""

import sys
from pathlib import Path

import lightning
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging
from lightning.pytorch.cli import LightningCLI
from torch import nn

from linbench import LinbenchError, OptimalBaselineCallback
from tests.callback.support import (
    QUIET,
    TEST,
    TRAIN,
    VAL,
    Steps,
    System,
    assert_autoencoded,
    autoencode,
    images,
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
    trainer(callback, WeightAveraging()).fit(module, loader(TRAIN), loader(VAL))
    assert callback.report.model_mse == pytest.approx(mse(module.net(VAL), VAL), rel=1e-5)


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


def test_testing_without_a_baseline_says_what_to_do():
    with pytest.raises(LinbenchError, match="no baseline yet"):
        trainer(OptimalBaselineCallback()).test(System(), loader(TEST))


@pytest.mark.parametrize(("stage", "split"), [("validate", "val"), ("test", "test")])
def test_evaluation_alone_from_a_checkpoint(stage, split):
    trained = System()
    run(trained)
    trained.trainer.save_checkpoint("fit.ckpt")
    evaluate = getattr(trainer(OptimalBaselineCallback()), stage)
    (logged,) = evaluate(System(), loader(TEST), "fit.ckpt", verbose=False, weights_only=True)
    assert_autoencoded(logged, trained.net(TEST), held_out=TEST, split=split)


def test_a_checkpoint_of_format_1_opens():
    path = Path(__file__).parents[1] / "stored" / "callback-v1.ckpt"
    module, tester = System(), trainer(OptimalBaselineCallback())
    (logged,) = tester.test(module, loader(TEST), path, verbose=False, weights_only=True)
    assert_autoencoded(logged, module.net(TEST), held_out=TEST, split="test")


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
@pytest.mark.parametrize("step", [3, 7, 10])
def test_resuming(step):
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)
    trainer(OptimalBaselineCallback(), saver, enable_checkpointing=True).fit(
        System(), loader(TRAIN), loader(VAL)
    )
    module, resumed = System(), trainer(OptimalBaselineCallback(), max_epochs=3)
    resumed.fit(
        module, loader(TRAIN), loader(VAL), ckpt_path=f"step={step}.ckpt", weights_only=True
    )
    assert_autoencoded(resumed.callback_metrics, module.net(VAL))


def test_a_large_baseline_is_stored_once_beside_the_checkpoints():
    def wide(count, seed):
        return nn.functional.interpolate(images(count, seed), size=32, mode="bicubic")

    def build():
        return System(nn.Sequential(nn.Conv2d(1, 1, 2, 2), nn.ConvTranspose2d(1, 1, 2, 2)))

    callback, saver = OptimalBaselineCallback(), ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    train, val = (wide(40, seed) + 0.1 * torch.randn(40, 1, 32, 32) for seed in (1, 2))
    trainer(callback, saver, enable_checkpointing=True).fit(build(), loader(train), loader(val))
    folder = Path("saved").rename("moved")
    assert len(list(folder.glob("*.safetensors"))) == 1
    assert [path.stat().st_size < 20_000 for path in folder.glob("*.ckpt")] == [True, True]
    again = OptimalBaselineCallback()
    trainer(again).test(build(), loader(val), folder / "epoch=1.ckpt", weights_only=True)
    assert again.report.gap == pytest.approx(callback.report.gap)


@pytest.mark.parametrize("ours_first", [True, False])
def test_the_gap_can_be_monitored(ours_first):
    stopper = EarlyStopping("linbench/val_gap", min_delta=1e9, patience=2)
    saver, callback = ModelCheckpoint(".", monitor="linbench/val_gap"), OptimalBaselineCallback()
    callbacks = [callback, stopper, saver][:: 1 if ours_first else -1]
    fitter = trainer(*callbacks, max_epochs=9, enable_checkpointing=True)
    fitter.fit(System(), loader(TRAIN), loader(VAL))
    assert fitter.current_epoch == 3
    assert float(saver.best_model_score) == pytest.approx(callback.report.gap)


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


def test_two_callbacks_with_their_own_prefixes():
    fitter = trainer(OptimalBaselineCallback(), OptimalBaselineCallback(rank=6, prefix="six"))
    fitter.fit(System(), loader(TRAIN), loader(VAL))
    found = [float(fitter.callback_metrics[f"{p}/val_baseline_mse"]) for p in ("linbench", "six")]
    assert found == pytest.approx([pca_mse(TRAIN, VAL, rank) for rank in (3, 6)], rel=1e-5)


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs CUDA or MPS")
def test_on_an_accelerator():
    module = System()
    callback, logged = run(module, accelerator="auto", devices=1)
    assert_autoencoded(logged, module.cpu().net(VAL))
    assert callback.baseline.encoder.device.type == "cpu"
