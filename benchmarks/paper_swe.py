"""The paper's shallow-water table: python benchmarks/paper_swe.py [--quick]

Training resumes from the checkpoint in --out, which `linbench submit --weights` reads too.
"""

import argparse
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import linbench
from linbench.data import ShallowWaterDataModule
from linbench.models import ModelSpec, swe_mlp


def trained_network(data, rank, epochs, folder):
    lightning.seed_everything(0, verbose=False)
    torch.set_flush_denormal(True)  # Adam's averages for dead units would slow a CPU manyfold
    network = swe_mlp(ModelSpec(*data.split("train"), rank=rank))
    checkpoint = folder / "network.ckpt"
    keep_latest = ModelCheckpoint(
        folder, checkpoint.stem, every_n_epochs=min(epochs, 2), enable_version_counter=False
    )
    trainer = lightning.Trainer(
        max_epochs=epochs, callbacks=[keep_latest], logger=False, devices=1, limit_val_batches=0
    )
    resume = checkpoint if checkpoint.exists() else None
    trainer.fit(network, datamodule=data, ckpt_path=resume, weights_only=True)
    return network.cpu().eval()


def paper_protocol(data, rank):
    """No bias, physical units on both sides, and a ridge of 1e-6."""
    inputs, targets = data.split("train")
    half_range = data.input_range.diff().view(-1, 1, 1) / 2
    baseline = linbench.fit(inputs * half_range, targets, rank=rank, affine=False, ridge=1e-6)
    return lambda inputs: baseline(inputs * half_range)


@torch.no_grad()
def row(name, predict, data):
    cells = [name]
    for split in ("test", "unseen"):
        inputs, targets = data.split(split)
        errors = torch.cat([predict(part) for part in inputs.split(250)]).double() - targets
        cells.append(f"{errors.norm() / targets.double().norm():.3f}")
        cells += [f"{errors[:, channel].abs().mean():.1e}" for channel in (1, 2)]
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarse grid and two epochs")
    parser.add_argument("--out", type=Path, default=Path("runs/swe"))
    args = parser.parse_args()
    data = ShallowWaterDataModule()
    rank, epochs, folder = 250, 100, args.out
    if args.quick:
        data = ShallowWaterDataModule.small(grid_size=8, n_train=160, n_test=40, n_unseen=20)
        rank, epochs, folder = 10, 2, args.out / "quick"
    network = trained_network(data, rank, epochs, folder)
    print("| Map | NRMSE | u MAE | v MAE | Unseen: NRMSE | u MAE | v MAE |\n" + "|---" * 7 + "|")
    row("The paper's network", network, data)
    row("Optimal linear, the paper's protocol", paper_protocol(data, rank), data)
    ours = linbench.fit(*data.split("train"), rank=rank, ridge="auto")
    row(f"Optimal affine, automatic ridge ({ours.ridge:.2g})", ours, data)


if __name__ == "__main__":
    main()
