"""The baseline in checkpoints and beside them, and which one a test gets after several fits."""

from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning_utilities import apply_to_collection
from torch import nn
from torch.nn.functional import interpolate, mse_loss

from linbench import OptimalBaselineCallback
from tests.callback.support import (
    TEST,
    TRAIN,
    VAL,
    System,
    assert_autoencoded,
    images,
    loader,
    pca_mse,
    run,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")

WIDE = [
    interpolate(images(40, seed), size=24, mode="bicubic")
    + 0.1 * torch.randn(40, 1, 24, 24, generator=torch.Generator().manual_seed(seed))
    for seed in (1, 2)
]


def small_network(noise=0.0):
    """Its baseline is far larger than its weights. With noise, each epoch gives a new one."""
    net = nn.Sequential(nn.Conv2d(1, 1, 2, 2), nn.ConvTranspose2d(1, 1, 2, 2))
    return System(
        net, lambda m, x: mse_loss(m.net(x + noise * m.training * torch.randn_like(x)), x)
    )


def fit_wide(*callbacks, noise=0.0, **options):
    callback = OptimalBaselineCallback(ridge=0.0)
    fitter = trainer(callback, *callbacks, enable_checkpointing=True, **options)
    fitter.fit(small_network(noise), *map(loader, WIDE))
    return callback


def scored(module, data, path=None, callback=None):
    callback = callback or OptimalBaselineCallback()
    trainer(callback).test(module, loader(data), path, verbose=False)
    return callback


@pytest.mark.parametrize(("stage", "split"), [("validate", "val"), ("test", "test")])
def test_evaluation_alone_from_a_checkpoint(stage, split):
    trained = System()
    run(trained)
    trained.trainer.save_checkpoint("fit.ckpt")
    evaluate = getattr(trainer(OptimalBaselineCallback()), stage)
    (logged,) = evaluate(System(), loader(TEST), "fit.ckpt", verbose=False)
    assert_autoencoded(logged, trained.net(TEST), held_out=TEST, split=split)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_opens(version):
    path = Path(__file__).parents[1] / "stored" / f"callback-v{version}.ckpt"
    module, tester = System(), trainer(OptimalBaselineCallback())
    (logged,) = tester.test(module, loader(TEST), path, verbose=False)
    assert_autoencoded(logged, module.net(TEST), held_out=TEST, split="test")


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
@pytest.mark.parametrize("step", [3, 7, 10])
def test_resuming(step):
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)
    trainer(OptimalBaselineCallback(), saver, enable_checkpointing=True).fit(
        System(), loader(TRAIN), loader(VAL)
    )
    module, resumed = System(), trainer(OptimalBaselineCallback(), max_epochs=3)
    resumed.fit(module, loader(TRAIN), loader(VAL), ckpt_path=f"step={step}.ckpt")
    assert_autoencoded(resumed.callback_metrics, module.net(VAL))


def test_a_checkpoint_holds_no_float64_and_needs_no_unpickling():
    run(module := System())
    module.trainer.save_checkpoint("fit.ckpt")
    types = set()
    stored = torch.load("fit.ckpt", weights_only=True)["callbacks"]
    apply_to_collection(stored, torch.Tensor, lambda tensor: types.add(tensor.dtype))
    assert types == {torch.uint8}


def test_a_large_baseline_is_stored_once_beside_the_checkpoints():
    callback = fit_wide(ModelCheckpoint("saved", "{epoch}", save_top_k=-1))
    folder = Path("saved").rename("moved")
    (file,) = folder.glob("*.safetensors")
    assert [path.stat().st_size < 20_000 for path in folder.glob("*.ckpt")] == [True, True]
    again = scored(small_network(), WIDE[1], folder / "epoch=1.ckpt")
    assert again.report.gap == pytest.approx(callback.report.gap)
    file.write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="cannot be used: its file is damaged"):
        assert scored(small_network(), WIDE[1], folder / "epoch=1.ckpt").report is None
    file.unlink()
    with pytest.warns(UserWarning, match=f"Put {file.name} beside it"):
        assert scored(small_network(), WIDE[1], folder / "epoch=1.ckpt").report is None


def test_version_1_kept_a_large_baseline_in_a_file_too():
    callback, _ = run(module := System())
    module.trainer.save_checkpoint("fit.ckpt")
    callback.baseline.save("linbench-0.safetensors")
    state = {"version": 1, "rank": 3, "floor_mse": 1.0, "units": ""}
    state["file"] = "/moved/away/linbench-0.safetensors"
    torch.save(torch.load("fit.ckpt") | {"callbacks": {callback.state_key: state}}, "fit.ckpt")
    assert scored(System(), VAL, "fit.ckpt").report.gap == pytest.approx(callback.report.gap)


@pytest.mark.parametrize("weights_only", [False, True])
def test_a_remote_folder(tmp_path, weights_only):
    saver = ModelCheckpoint(f"memory://{tmp_path.name}", save_weights_only=weights_only)
    callback = fit_wide(saver)
    assert not list(Path().iterdir())
    again = scored(small_network(), WIDE[1], saver.best_model_path)
    assert again.report.gap == pytest.approx(callback.report.gap)
    fsspec.filesystem("memory").rm(tmp_path.name, recursive=True)


def test_only_the_files_that_a_checkpoint_needs_are_kept():
    class OwnSave(Callback):
        def on_train_epoch_end(self, trainer, module):
            module.log("distance", abs(trainer.current_epoch - 2.0))
            if trainer.current_epoch == 1:
                trainer.save_checkpoint("saved/own.ckpt")

    best, last = ModelCheckpoint("saved", "best", "distance"), ModelCheckpoint("saved", "last")
    fit_wide(OwnSave(), best, last, noise=0.1, max_epochs=5)
    assert len(list(Path("saved").glob("*.safetensors"))) == 3
    found = [scored(small_network(), WIDE[1], f"saved/{n}.ckpt") for n in ("own", "best", "last")]
    assert [callback.baseline.samples for callback in found] == [80, 120, 200]


def test_weights_saved_alone_by_the_user_only_warn():
    run(module := System())
    module.trainer.save_checkpoint("fit.ckpt", weights_only=True)
    with pytest.warns(UserWarning, match="may hold weights only"):
        assert scored(System(), TEST, "fit.ckpt").report is None


@pytest.mark.parametrize("weights_only", [False, True])
def test_each_fold_keeps_its_own_baseline(weights_only):
    callback, folds = OptimalBaselineCallback(), []
    for train in (TRAIN, VAL):
        saver = ModelCheckpoint(f"fold{len(folds)}", save_weights_only=weights_only)
        trainer(callback, saver, enable_checkpointing=True).fit(module := System(), loader(train))
        folds.append((module, saver.best_model_path, pca_mse(train, TEST, 3)))
    for module, path, expected in folds:
        for weights in [(module, TEST), (System(), TEST, path)]:
            report = scored(*weights, callback=callback).report
            assert (report.baseline_mse, report.notes) == (pytest.approx(expected), ())
    report = scored(folds[1][0], TEST, folds[0][1], callback).report
    assert report.baseline_mse == pytest.approx(folds[0][2])
    with pytest.warns(UserWarning, match="several fits"):
        assert "several fits" in scored(System(), TEST, callback=callback).report.notes[0]


def test_the_weights_and_not_the_object_tell_the_fold():
    callback, first, second = OptimalBaselineCallback(), System(), System()
    trainer(callback).fit(first, loader(TRAIN))
    trainer(callback).fit(second, loader(VAL))
    second.load_state_dict(first.state_dict())
    report = scored(second, TEST, callback=callback).report
    assert (report.baseline_mse, report.notes) == (pytest.approx(pca_mse(TRAIN, TEST, 3)), ())
    second.load_state_dict(System().state_dict())
    with pytest.warns(UserWarning, match="several fits"):
        scored(second, TEST, callback=callback)


def test_an_earlier_folds_trainer_saves_its_own_baseline():
    callback = OptimalBaselineCallback()
    (first := trainer(callback)).fit(System(), loader(TRAIN))
    trainer(callback).fit(System(), loader(VAL))
    first.save_checkpoint("first.ckpt")
    report = scored(System(), TEST, "first.ckpt").report
    assert report.baseline_mse == pytest.approx(pca_mse(TRAIN, TEST, 3))


def test_a_fits_own_checkpoint_keeps_the_whole_curve():
    callback = OptimalBaselineCallback()
    fitter = trainer(callback, ModelCheckpoint("."), enable_checkpointing=True)
    fitter.fit(System(), loader(TRAIN), loader(VAL))
    fitter.test(dataloaders=loader(TEST), ckpt_path="best", verbose=False)
    assert callback.report.curve[9] == pytest.approx(pca_mse(TRAIN, TEST, 9))


def test_a_second_fit_with_nothing_left_to_train_keeps_the_baseline():
    run(module := System())
    module.trainer.fit(module, loader(TRAIN), loader(VAL))
    (logged,) = module.trainer.test(module, loader(TEST), verbose=False)
    assert_autoencoded(logged, module.net(TEST), held_out=TEST, split="test")
