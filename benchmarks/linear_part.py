"""Verdicts on trained networks: python benchmarks/linear_part.py FOLDER [--quick] [CASE ...]

FOLDER holds a file CASE.npz for each case, with train_, val_ and test_inputs and _targets. Each
network trains under the callback with no arguments, and its best validation epoch is tested.
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import linbench
from linbench import models
from linbench.comparison import wording


class Sparse(nn.Module):
    """A ReLU network whose penalty switches whole inputs off."""

    def __init__(self, spec):
        super().__init__()
        self.first, self.last = nn.Linear(spec.input_shape[0], 32), nn.Linear(32, 1)

    def forward(self, x):
        return self.last(self.first(x).relu())

    def penalty(self):
        return 0.05 * (self.first.weight.norm(dim=0).sum() + self.last.weight.square().sum())


class SparseGraph(nn.Module):
    """Learns a sparse graph, and passes each node's message through a small ReLU network."""

    def __init__(self, spec):
        super().__init__()
        self.edges = nn.Parameter(0.1 * torch.eye(spec.input_shape[0]))
        self.node = nn.Sequential(nn.Linear(1, 8), nn.ReLU(), nn.Linear(8, 1))

    def forward(self, x):
        messages = x @ self.edges
        return messages + self.node(messages[..., None])[..., 0]

    def penalty(self):
        return 2e-2 * self.edges.abs().sum() / len(self.edges) + sum(
            1e-3 * weights.square().sum() for weights in self.node.parameters()
        )


class FromLastValue(nn.Module):
    """One linear layer on a window less its last value."""

    def __init__(self, spec):
        super().__init__()
        self.layer = nn.Linear(spec.input_shape[0], spec.output_shape[0], bias=False)

    def forward(self, x):
        return self.layer((x - x[:, -1:]).mT).mT + x[:, -1:]


def cnn(spec):
    layers = [nn.Conv2d(spec.input_shape[0], 16, 5, padding=2, padding_mode="replicate")]
    for width in (16, 1):
        layers += [nn.ReLU(), nn.Conv2d(16, width, 3, padding=1, padding_mode="replicate")]
    return nn.Sequential(*layers)


# What is known of the case, the network, its epochs and its learning rate.
CASES = {
    "sparse-p500-n100-0": ("The truth is linear", Sparse, 150, 1e-2),
    "graph-diffusion-0": ("The truth is linear", SparseGraph, 40, 3e-3),
    "m3-quarterly-thirds-0": ("The model is affine", FromLastValue, 10, 1e-2),
    "weather-96-to-12": ("The model is affine", FromLastValue, 10, 3e-3),
    "darcy-100": ("The PDE is nonlinear in its coefficient", models.unet, 60, 3e-3),
    "inpaint-30": ("The mask multiplies the image", cnn, 60, 1e-2),
}


class System(lightning.LightningModule):
    def __init__(self, network, rate):
        super().__init__()
        self.network, self.rate = network, rate

    def training_step(self, batch, batch_idx):
        loss = nn.functional.mse_loss(self.network(batch[0]), batch[1])
        return loss + self.network.penalty() if hasattr(self.network, "penalty") else loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", nn.functional.mse_loss(self.network(batch[0]), batch[1]))

    test_step = validation_step

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), self.rate)
        epochs = self.trainer.max_epochs
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)]


def tested(path, factory, epochs, rate):
    arrays = np.load(path)
    train, val, test = (
        TensorDataset(
            *(torch.from_numpy(arrays[f"{split}_{side}"]) for side in ("inputs", "targets"))
        )
        for split in ("train", "val", "test")
    )
    torch.manual_seed(0)
    spec = models.ModelSpec(*train.tensors, rank=min(side.numel() for side in train[0]))
    callback = linbench.OptimalBaselineCallback(verbose=False)
    with tempfile.TemporaryDirectory() as folder:
        trainer = lightning.Trainer(
            max_epochs=epochs,
            callbacks=[callback, ModelCheckpoint(folder, monitor="val_loss")],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        system = System(factory(spec), rate)
        trainer.fit(system, DataLoader(train, 32, shuffle=True), DataLoader(val, 128))
        trainer.test(system, DataLoader(test, 128), ckpt_path="best", verbose=False)
    return callback.report


def with_interval(gap, interval):
    return "" if gap is None else f"{gap:+.0%} ({interval[0]:+.0%} to {interval[1]:+.0%})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="the first case, for five epochs")
    args = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    print("| Case | What is known | Gap | Nonlinear gap | Verdict |\n" + "|---" * 5 + "|")
    for name in args.cases or list(CASES)[: 1 if args.quick else None]:
        known, factory, epochs, rate = CASES[name]
        report = tested(args.folder / f"{name}.npz", factory, 5 if args.quick else epochs, rate)
        gap = with_interval(report.gap, report.interval)
        nonlinear = with_interval(report.nonlinear_gap, report.nonlinear_interval)
        print(f"| {name} | {known} | {gap} | {nonlinear} | {wording.verdict(report)} |", flush=True)


if __name__ == "__main__":
    main()
