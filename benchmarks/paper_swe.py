"""The paper's shallow-water table: python benchmarks/paper_swe.py [--quick]

The network sees fresh noise in every batch, or one draw throughout with --fixed-noise. Training
resumes from the checkpoint in --out, which `linbench submit --weights` reads too.
"""

import argparse
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import linbench
from linbench.data import ShallowWaterDataModule
from linbench.models import ModelSpec, swe_mlp

NOISE = 0.1  # its deviation, in the inputs' units of half their range


class FreshNoise(ShallowWaterDataModule):
    def __init__(self, **sizes):
        super().__init__(noise=0, **sizes)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        inputs, targets = batch
        return inputs + NOISE * torch.randn_like(inputs), targets


def trained_network(spec, data, epochs, precision, folder):
    lightning.seed_everything(0, verbose=False)
    torch.set_flush_denormal(True)  # Adam's averages for dead units would slow a CPU manyfold
    network, checkpoint = swe_mlp(spec), folder / "network.ckpt"
    keep_latest = ModelCheckpoint(
        folder, checkpoint.stem, every_n_epochs=min(epochs, 2), enable_version_counter=False
    )
    trainer = lightning.Trainer(
        max_epochs=epochs,
        precision=precision,
        callbacks=[keep_latest],
        logger=False,
        devices=1,
        limit_val_batches=0,
    )
    if checkpoint.exists():  # so that the noise does not repeat that of the first epochs
        lightning.seed_everything(torch.load(checkpoint, mmap=True)["global_step"], verbose=False)
    resume = checkpoint if checkpoint.exists() else None
    trainer.fit(network, datamodule=data, ckpt_path=resume, weights_only=True)
    return network.cpu().eval()


def paper_protocol(data, rank):
    """No bias, physical units on both sides, and a ridge of 1e-6."""
    inputs, targets = data.split("train")
    half_range = data.input_range.diff().view(-1, 1, 1) / 2
    baseline = linbench.fit(inputs * half_range, targets, rank=rank, affine=False, ridge=1e-6)
    return lambda inputs: baseline(inputs * half_range)


def on_every_draw(clean, rank):
    """White noise on the inputs acts, on average, as a ridge of its variance."""
    return linbench.fit(*clean.split("train"), rank=rank, ridge=NOISE**2)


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
    parser.add_argument("--fixed-noise", action="store_true")
    parser.add_argument("--epochs", type=int, default=100)
    parser.add_argument("--precision", default="32-true", help="of the Trainer")
    parser.add_argument("--out", type=Path, default=Path("runs/swe"))
    args = parser.parse_args()
    sizes, rank, epochs = {}, 250, args.epochs
    folder = args.out / ("fixed" if args.fixed_noise else "fresh")
    if args.quick:
        sizes = {"grid_size": 8, "n_train": 160, "n_val": 0, "n_test": 40, "n_unseen": 20}
        rank, epochs, folder = 10, 2, folder / "quick"
    data = ShallowWaterDataModule(**sizes)
    spec = ModelSpec(*data.split("train"), rank=rank)
    lessons = data if args.fixed_noise else FreshNoise(**sizes)
    network = trained_network(spec, lessons, epochs, args.precision, folder)
    print("| Map | NRMSE | u MAE | v MAE | Unseen: NRMSE | u MAE | v MAE |\n" + "|---" * 7 + "|")
    row("The paper's network", network, data)
    row("Optimal linear, the paper's protocol", paper_protocol(data, rank), data)
    ours = linbench.fit(*data.split("train"), rank=rank, ridge="auto")
    row(f"Optimal affine, automatic ridge ({ours.ridge:.2g})", ours, data)
    if not args.fixed_noise:
        row("Optimal affine, on every draw of the noise", on_every_draw(lessons, rank), data)


if __name__ == "__main__":
    main()
