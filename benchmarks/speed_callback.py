"""What the callback adds to a training run: python benchmarks/speed_callback.py [--quick]

A 784-128-25-128-784 autoencoder trains for 20 epochs on 60,000 samples, and validates on 10,000
after each. A run with the callback and one without take short turns, so that a change in the
machine's speed meets both.
"""

import argparse
import logging
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from linbench import OptimalBaselineCallback


class Autoencoder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 25))
        self.decoder = nn.Sequential(nn.Linear(25, 128), nn.ReLU(), nn.Linear(128, 784))

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self.decoder(self.encoder(batch[0])), batch[0])

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.training_step(batch, batch_idx))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class TakeTurns(lightning.Callback):
    """Hands the machine to the other process every 50 batches, and counts only its own time."""

    def __init__(self, other):
        self.other, self.seconds = other, 0.0

    def take(self):
        if not self.other.poll(120):
            raise TimeoutError("The other run has stopped.")
        self.other.recv()
        self.seconds -= time.perf_counter()

    def give(self):
        self.seconds += time.perf_counter()
        self.other.send(None)

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if batch_idx % 50 == 0:
            self.give()
            self.take()


def seconds(watched, other, args):
    for name in ("lightning.pytorch", "lightning.fabric", "pytorch_lightning"):
        logging.getLogger(f"{name}.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    torch.set_flush_denormal(True)  # or dead units would slow both runs, and hide our share
    train, val, epochs = (600, 100, 2) if args.quick else (60_000, 10_000, 20)
    torch.manual_seed(0)
    samples = (torch.randn(train + val, 100) @ torch.randn(100, 784) / 10).sigmoid()
    loaders = [
        DataLoader(TensorDataset(part), args.batch_size, shuffle=len(part) == train)
        for part in samples.split(train)
    ]
    turns = TakeTurns(other)
    callbacks = [turns, OptimalBaselineCallback(verbose=False)] if watched else [turns]
    quiet = {f"enable_{it}": False for it in ("progress_bar", "model_summary", "checkpointing")}
    trainer = lightning.Trainer(
        max_epochs=epochs, callbacks=callbacks, logger=False, devices=1, **quiet
    )
    if watched:
        other.send(None)  # the plain run begins, once both are ready
    turns.take()
    trainer.fit(Autoencoder(), *loaders)
    turns.give()
    return turns.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few samples and two epochs")
    parser.add_argument("--batch-size", type=int, default=128)
    args = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    ends = context.Pipe()
    with ProcessPoolExecutor(2, context) as pool:
        plain, watched = pool.map(seconds, (False, True), ends, (args, args))
    print(f"Without {plain:.1f} s, with {watched:.1f} s.")
    print(f"The callback adds {watched / plain - 1:.1%}.")


if __name__ == "__main__":
    main()
