from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn import functional as F

import linbench
from linbench import plots
from linbench.callback.loggers import _tables
from tests.callback.support import TRAIN, VAL, System, loader, mse, pca_mse, run
from tests.comparison.hidden import Knows, splits
from tests.offline_wandb import stored_runs, table


def test_csv_and_tensorboard():
    csv, board = CSVLogger("csv"), TensorBoardLogger("board")
    callback, _ = run(logger=[csv, board], max_epochs=3)
    gaps = pd.read_csv(f"{csv.log_dir}/metrics.csv")["linbench/val_gap"].dropna()
    assert (len(gaps), gaps.iloc[-1]) == (3, pytest.approx(callback.report.gap))
    events = EventAccumulator(board.log_dir).Reload()
    assert [event.step for event in events.Scalars("linbench/val_gap")] == [6, 13, 20]
    assert set(events.Tags()["images"]) == {
        "linbench/val_error_by_rank",
        "linbench/val_reconstructions",
    }


def test_folds_that_share_a_wandb_run_keep_their_own_verdicts(offline_wandb):
    class TwoOptimisers(System):
        def training_step(self, batch, batch_idx):
            self.zero_grad()
            self.manual_backward(self.step(self, batch))
            for optimizer in self.optimizers():
                optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.SGD(self.net[at].parameters(), 0.01) for at in (1, 2)]

    shared, gaps = offline_wandb.init(), []
    for fold in range(2):
        (module := TwoOptimisers()).automatic_optimization = False
        logger = WandbLogger(experiment=shared, prefix=f"fold/{fold}")
        gaps.append(run(module, logger=logger, arguments={"log_artifact": True})[0].report.interval)
    offline_wandb.finish()
    offline_wandb.teardown()
    (stored,) = stored_runs()
    for fold, (_, high) in enumerate(gaps):
        assert stored.summary[f"fold/{fold}-linbench/val_gap_high"] == high
        assert stored.config[f"fold/{fold}-linbench"]["rank"] == 3
    assert {row["trainer/global_step"] for row in stored.history} == {6, 13}
    assert len({each.name for each in stored.artifacts if each.type == "linear-baseline"}) == 2


def test_a_long_chart_keeps_both_lines(offline_wandb):
    callback, _ = run()
    long = replace(callback.report, rank=12_001, curve=np.linspace(1, 0.1, 12_289))
    rows = _tables(offline_wandb, "val", long)["val_rank_chart"].table.data
    assert len(rows) < offline_wandb.Table.MAX_ROWS
    for row in ([0, "optimal linear", 1.0], [12_288, "optimal linear", 0.1]):
        assert row in rows
    assert {row[1] for row in rows if row[0] == 12_001} == {"optimal linear", "model (rank 12001)"}


def test_wandb_gets_the_nonlinear_gap(offline_wandb):
    net = Knows()
    module = System(net, lambda m, batch: F.mse_loss(m.net(batch[0]), batch[1]), lr=0)
    callback, _ = run(module, *(loader(*pair) for pair in splits(net)), logger=WandbLogger())
    offline_wandb.finish()
    offline_wandb.teardown()
    (stored,), report = stored_runs(), callback.report
    assert stored.summary["linbench/val_nonlinear_gap"] == pytest.approx(report.nonlinear_gap)
    assert stored.summary["linbench/val_nonlinear_gap_high"] == report.nonlinear_interval[1]
    model, *_ = table(stored, "linbench/val_comparison")
    assert (model["verdict"], model["nonlinear_gap"]) == ("linear win", report.nonlinear_gap)


def test_wandb(offline_wandb):
    callback, _ = run(logger=WandbLogger(), max_epochs=3, arguments={"log_artifact": True})
    offline_wandb.finish()
    offline_wandb.teardown()
    (stored,), report = stored_runs(), callback.report

    gaps = [row for row in stored.history if "linbench/val_gap" in row]
    assert [row["trainer/global_step"] for row in gaps] == [6, 13, 20]
    assert gaps[-1]["linbench/val_gap"] == pytest.approx(report.gap)
    assert stored.summary["linbench/val_verdict"] == report.verdict
    assert stored.summary["linbench/val_gap_high"] == report.interval[1]
    assert stored.config["linbench"] == {
        "rank": 3,
        "ridge": 0,
        "affine": True,
        "train_samples": 101,
    }

    model, linear, _ = table(stored, "linbench/val_comparison")
    assert (model["mse"], linear["mse"]) == (report.model_mse, report.baseline_mse)
    points = {
        (row["lineKey"], row["step"]): row["lineVal"]
        for row in table(stored, "linbench/val_rank_chart_table")
    }
    assert points["optimal linear", 7] == pytest.approx(pca_mse(TRAIN, VAL, 7))
    assert points["model (rank 3)", 3] == report.model_mse
    for name in ("error_by_rank", "reconstructions"):
        with Image.open(stored.files / stored.history[-1][f"linbench/val_{name}.path"]) as picture:
            assert len(picture.getcolors(2**24)) > 50

    (artifact,) = [each for each in stored.artifacts if each.type == "linear-baseline"]
    baseline = linbench.load(artifact.manifest.contents[0].local_path)
    assert mse(baseline(VAL), VAL) == pytest.approx(report.baseline_mse, rel=1e-5)


def test_the_gallery_names_the_models_best_and_worst_sample(monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "pixels", lambda it: drawn.append(it) or np.zeros((2, 2, 3), "u1"))
    callback, _ = run(logger=TensorBoardLogger("board"))
    errors, gallery = callback.report.model_errors, drawn[-1]
    assert f"from {len(errors)} val samples" in gallery.get_suptitle()
    typical, best, worst = (text.get_text() for text in gallery.texts[:3])
    assert typical.startswith("Typical")
    assert best.startswith(f"Best: sample {errors.argmin()}. MSE: model {errors.min():.3g},")
    assert worst.startswith(f"Worst: sample {errors.argmax()}. MSE: model {errors.max():.3g},")
