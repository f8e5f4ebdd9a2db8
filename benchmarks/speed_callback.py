"""What the callback adds to a training run: python benchmarks/speed_callback.py [NAME ...]

A run with the callback and one without take short turns, each in a process of its own, so that a
change in the machine's speed meets both. Each validates after every epoch.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest.mock import patch

import lightning
import torch
from challengers import quiet_trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from linbench import OptimalBaselineCallback, models
from linbench.baseline import BaselineFitter
from linbench.data import ForecastDataModule


class System(lightning.LightningModule):
    """`pair(*batch)` gives the inputs and the targets."""

    def __init__(self, network, pair):
        super().__init__()
        self.network, self.pair = network, pair

    def training_step(self, batch, batch_idx):
        inputs, targets = self.pair(*batch)
        return nn.functional.mse_loss(self.network(inputs), targets)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.training_step(batch, batch_idx))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class Work(NamedTuple):
    system: System
    train: tuple
    val: tuple
    batch_size: int
    epochs: int
    turn: int  # batches


def autoencoder(args):
    """A 784-128-25-128-784 autoencoder on 60,000 samples, with 10,000 to validate."""
    sizes = (600, 100) if args.quick else (60_000, 10_000)
    samples = (torch.randn(sum(sizes), 100) @ torch.randn(100, 784) / 10).sigmoid()
    encoder = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 25))
    decoder = nn.Sequential(nn.Linear(25, 128), nn.ReLU(), nn.Linear(128, 784))
    system = System(nn.Sequential(encoder, decoder), lambda x: (x, x))
    train, val = samples.split(sizes)
    return Work(system, (train,), (val,), batch_size=128, epochs=20, turn=50)


def unet(args):
    """A U-Net that denoises 320 images of 3×64×64, with 64 to validate. The noise is fresh."""
    sizes, side = ((32, 16), 8) if args.quick else ((320, 64), 64)
    coarse = torch.randn(sum(sizes), 3, side // 4, side // 4)
    train, val = nn.functional.interpolate(coarse, side, mode="bicubic").sigmoid().split(sizes)
    network = models.unet(models.ModelSpec(train, train, rank=train[0].numel()))
    system = System(network, lambda x: (x + 0.1 * torch.randn_like(x), x))
    return Work(system, (train,), (val,), batch_size=16, epochs=20, turn=5)


def transformer(args):
    """The patch transformer on etth1/forecast-96."""
    if args.quick:
        windows = torch.randn(300, 2).cumsum(0).unfold(0, 24, 1).mT
        train, val = (part.split([18, 6], dim=1) for part in windows.split(200))
    else:
        data = ForecastDataModule("etth1", horizon=96, data_dir=args.data_dir)
        data.prepare_data()
        train, val = data.split("train"), data.split("val")
    network = models.patch_transformer(models.ModelSpec(*train, rank=train[1][0].numel()))
    return Work(System(network, lambda x, y: (x, y)), train, val, batch_size=64, epochs=10, turn=10)


WORKS = {work.__name__: work for work in (autoencoder, unet, transformer)}


class TakeTurns(lightning.Callback):
    """Hands the machine to the other process every few batches, and counts only its own time."""

    def __init__(self, other, batches):
        self.other, self.batches, self.seconds = other, batches, 0.0

    def take(self):
        if not self.other.poll(900):
            raise TimeoutError("The other run has stopped.")
        self.other.recv()
        self.seconds -= time.perf_counter()

    def give(self):
        self.seconds += time.perf_counter()
        self.other.send(None)

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if batch_idx % self.batches == 0:
            self.give()
            self.take()


class Result(NamedTuple):
    seconds: float
    solves: list[float]  # the seconds of each
    peak_gb: float
    val_loss: float
    baseline: str


def fit(work, callbacks, epochs):
    trainer = quiet_trainer(*callbacks, epochs=epochs)
    train = DataLoader(TensorDataset(*work.train), work.batch_size, shuffle=True)
    trainer.fit(work.system, train, DataLoader(TensorDataset(*work.val), work.batch_size))
    return float(trainer.callback_metrics["val_loss"])


def measure(name, watched, other, args):
    torch.set_flush_denormal(True)  # or dead units would slow both runs, and hide our share
    torch.manual_seed(0)
    work, solves, solve = WORKS[name](args), [], BaselineFitter.solve
    turns, callback = TakeTurns(other, work.turn), OptimalBaselineCallback(verbose=False)

    def timed_solve(*arguments, **options):
        start = time.perf_counter()
        baselines = solve(*arguments, **options)
        solves.append(time.perf_counter() - start)
        return baselines

    if watched:
        other.send(None)  # the plain run begins, once both are ready
    turns.take()
    with patch.object(BaselineFitter, "solve", timed_solve):
        callbacks = [turns, callback] if watched else [turns]
        val_loss = fit(work, callbacks, 2 if args.quick else work.epochs)
    turns.give()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report = callback.report
    baseline = f"{report.baseline_mse:.6e} ({report.form})" if watched else ""
    return Result(turns.seconds, solves, peak, val_loss, baseline)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(WORKS)}; or all")
    parser.add_argument("--quick", action="store_true", help="little generated data, two epochs")
    parser.add_argument("--data-dir", help="where ETTh1 is, or is downloaded to")
    args = parser.parse_args()
    if unknown := set(args.names) - set(WORKS):
        parser.error(f"{', '.join(unknown)}: choose among {', '.join(WORKS)}")
    context = multiprocessing.get_context("spawn")
    for name in args.names or list(WORKS)[: 1 if args.quick else None]:
        with ProcessPoolExecutor(2, context) as pool:
            both = pool.map(measure, [name] * 2, (False, True), context.Pipe(), [args] * 2)
            plain, watched = both
        added, solving = watched.seconds / plain.seconds - 1, sum(watched.solves) / plain.seconds
        print(f"{name}: {WORKS[name].__doc__}")
        print(f"  Seconds: {plain.seconds:.1f} without the callback, {watched.seconds:.1f} with.")
        print(f"  Seconds in each solve: {', '.join(f'{it:.1f}' for it in watched.solves)}.")
        print(f"  Peak GB: {plain.peak_gb:.2f} without, {watched.peak_gb:.2f} with.")
        print(f"  The model's MSE: {plain.val_loss:.6e} without, {watched.val_loss:.6e} with.")
        print(f"  The baseline's MSE: {watched.baseline}.")
        print(
            f"  The callback adds {added:.1%}: {solving:.1%} to solve, {added - solving:.1%} else."
        )


if __name__ == "__main__":
    main()
