"""What the callback adds to a training run: python benchmarks/speed_callback.py [--quick]

A 784-128-25-128-784 autoencoder trains for 20 epochs on 60,000 samples, and validates on 10,000
after each. Runs with and without the callback alternate, and the fastest of each kind counts.
"""

import argparse
import logging
import time
import warnings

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


def seconds(callbacks, loaders, epochs):
    torch.manual_seed(0)
    quiet = {f"enable_{it}": False for it in ("progress_bar", "model_summary", "checkpointing")}
    trainer = lightning.Trainer(
        max_epochs=epochs, callbacks=callbacks, logger=False, devices=1, **quiet
    )
    start = time.perf_counter()
    trainer.fit(Autoencoder(), *loaders)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few samples and two epochs")
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    torch.set_flush_denormal(True)  # or dead units would slow both runs, and hide our share
    train, val, epochs = (600, 100, 2) if args.quick else (60_000, 10_000, 20)
    torch.manual_seed(0)
    samples = (torch.randn(train + val, 100) @ torch.randn(100, 784) / 10).sigmoid()
    loaders = [
        DataLoader(TensorDataset(part), args.batch_size, shuffle=len(part) == train)
        for part in samples.split(train)
    ]
    plain, watched = [], []
    for _ in range(args.repeats):
        plain.append(seconds([], loaders, epochs))
        watched.append(seconds([OptimalBaselineCallback(verbose=False)], loaders, epochs))
        print(f"without {plain[-1]:.2f} s, with {watched[-1]:.2f} s", flush=True)
    print(f"The callback adds {min(watched) / min(plain) - 1:.1%}.")


if __name__ == "__main__":
    main()
