"""The paper's shallow-water table and two figures: python benchmarks/paper_swe.py [--quick]

The network sees fresh noise in every batch, or one draw throughout with --fixed-noise. Training
resumes from the checkpoint in --out, and is skipped if that has had --epochs already.
`linbench submit --weights` reads the checkpoint too. The figures are written beside it.
"""

import argparse
from pathlib import Path

import lightning
import matplotlib
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from matplotlib.figure import Figure

import linbench
from linbench import plots
from linbench.data import ShallowWaterDataModule
from linbench.models import ModelSpec, swe_mlp

NOISE = 0.1  # its deviation, in the inputs' units of half their range
VARIABLES = ("η (m)", "u (m/s)", "v (m/s)")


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
    stored = (
        torch.load(checkpoint, "cpu", mmap=True, weights_only=True) if checkpoint.exists() else None
    )
    if stored and stored["epoch"] + 1 >= epochs:
        print(f"The checkpoint has had {stored['epoch'] + 1} epochs, so training is skipped.")
        network.load_state_dict(stored["state_dict"])
        return network.eval()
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
    resume = None
    if stored:  # a new seed, so that the noise does not repeat that of the first epochs
        lightning.seed_everything(stored["global_step"], verbose=False)
        resume, stored = checkpoint, None  # training writes over the file that was mapped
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


def draw_field(axes, field, limit):
    """Arrays are [x, y], so x is turned to run across. White is zero."""
    axes.set(xticks=[], yticks=[])
    if not field.any():
        axes.text(0.5, 0.5, "zero", ha="center", va="center", color="0.5", transform=axes.transAxes)
    return axes.imshow(field.T, "RdBu_r", vmin=-limit, vmax=limit, origin="lower")


def initial_states(data):
    """The first state of each family. Each picture has its own scale."""
    states = {}
    for split, mark in [("test", ""), ("unseen", " (unseen)")]:
        for family, state in zip(data.families(split), data.split(split).targets, strict=True):
            states.setdefault(family.replace("_", " ") + mark, state)
    figure = Figure(figsize=(1.8 * len(states), 6.8), layout="constrained")
    grid = figure.subplots(len(VARIABLES), len(states))
    for places, (family, state) in zip(grid.T, states.items(), strict=True):
        places[0].set_title(family, fontsize=10)
        for axes, field in zip(places, state, strict=True):
            limit = float(field.abs().max())
            image = draw_field(axes, field, limit or 1)
            if limit:
                place = axes.inset_axes((0.15, -0.1, 0.7, 0.05))
                ticks = [-limit, 0, limit]
                figure.colorbar(image, place, orientation="horizontal", ticks=ticks, format="%.2g")
                place.tick_params(labelsize=8)
    for axes, variable in zip(grid[:, 0], VARIABLES, strict=True):
        axes.set_ylabel(variable)
    return figure


@torch.no_grad()
def reconstructions(maps, data):
    """The first unseen state, and what each map recovers of it. A row shares one scale."""
    inputs, targets = (side[:1] for side in data.split("unseen"))
    states = {"Truth": targets[0]} | {name: predict(inputs)[0] for name, predict in maps.items()}
    figure = Figure(figsize=(2 * len(states) + 1.2, 6.4), layout="constrained")
    grid = figure.subplots(len(VARIABLES), len(states))
    for channel, places in enumerate(grid):
        limit = max(float(state[channel].abs().max()) for state in states.values())
        for axes, state in zip(places, states.values(), strict=True):
            image = draw_field(axes, state[channel], limit)
        figure.colorbar(image, ax=places, format="%.2g", pad=0.02, aspect=12)
        places[0].set_ylabel(VARIABLES[channel])
    for axes, name in zip(grid[0], states, strict=True):
        axes.set_title(name.replace(", ", ",\n"), fontsize=9)
    return figure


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
    training = data if args.fixed_noise else FreshNoise(**sizes)
    network = trained_network(spec, training, epochs, args.precision, folder)
    maps = {
        "The paper's network": network,
        "Optimal linear, the paper's protocol": paper_protocol(data, rank),
    }
    ours = linbench.fit(*data.split("train"), rank=rank, ridge="auto")
    maps[f"Optimal affine, automatic ridge ({ours.ridge:.2g})"] = ours
    if not args.fixed_noise:
        maps["Optimal affine, on every draw of the noise"] = on_every_draw(training, rank)
    print("| Map | NRMSE | u MAE | v MAE | Unseen: NRMSE | u MAE | v MAE |\n" + "|---" * 7 + "|")
    for name, predict in maps.items():
        row(name, predict, data)
    with matplotlib.rc_context({"savefig.bbox": "tight"}):
        plots.save(initial_states(data), folder / "swe-initial-states.png")
        plots.save(reconstructions(maps, data), folder / "swe-reconstructions.png")
    print(f"The figures are in {folder}.")


if __name__ == "__main__":
    main()
