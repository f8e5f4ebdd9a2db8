"""Trained networks with no activation: python benchmarks/linear_networks.py [--quick] [CASE ...]

Each is an affine map, so it should not beat the baseline. It trains with Adam under a cosine
schedule, and keeps the weights of its best validation epoch.
"""

import argparse
import copy
from functools import partial

import torch
from challengers import advection, forecast, images
from torch import nn
from training import mse

import linbench
from linbench import data, models

unet, fno = partial(models.unet, linear=True), partial(models.fno, linear=True)


def strided_autoencoder(spec):
    """Two 4×4 convolutions of stride 2 down to 4 channels, and back."""
    return nn.Sequential(
        nn.Conv2d(1, 8, 4, 2, 1),
        nn.Conv2d(8, 4, 4, 2, 1),
        nn.ConvTranspose2d(4, 8, 4, 2, 1),
        nn.ConvTranspose2d(8, 1, 4, 2, 1),
    )


def darcy(folder):
    return data.DarcyDataModule(data_dir=folder)


# The data, the network, its epochs and its learning rate.
CASES = {
    "unet-denoise": (images("breastmnist", "denoise"), unet, 40, 2e-3),
    "unet-deblur": (images("breastmnist", "inverse"), unet, 40, 2e-3),
    "unet-darcy": (darcy, unet, 30, 2e-3),
    "fno-darcy": (darcy, fno, 30, 3e-3),
    "fno-advection": (partial(advection, side=16), fno, 40, 3e-3),
    "conv-autoencode": (images("breastmnist", "autoencode"), strided_autoencoder, 300, 1e-2),
    "dlinear-etth1": (forecast("etth1"), models.dlinear, 8, 1e-3),
    "dlinear-etth2": (forecast("etth2"), models.dlinear, 8, 1e-3),
}
QUICK = {"fno-advection": (partial(advection, side=8), fno, 2, 3e-3)}


def trained(network, train, val, epochs, rate):
    optimiser = torch.optim.Adam(network.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    best, least = None, float("inf")
    for _ in range(epochs):
        for rows in torch.randperm(len(train.inputs)).split(32):
            optimiser.zero_grad()
            nn.functional.mse_loss(network(train.inputs[rows]), train.targets[rows]).backward()
            optimiser.step()
        schedule.step()
        with torch.no_grad():
            if (error := mse(network, *val)) < least:
                best, least = copy.deepcopy(network), error
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="one small case that needs no file")
    parser.add_argument("--data-dir")
    args = parser.parse_args()
    cases = QUICK if args.quick else CASES
    print("| Case | Against the dense map | Against the baseline | Verdict | Form |")
    print("|---" * 5 + "|")
    for name in args.cases or cases:
        make, factory, epochs, rate = cases[name]
        (module := make(args.data_dir)).prepare_data()
        train, val, test = map(module.split, ("train", "val", "test"))
        torch.manual_seed(0)
        spec = models.ModelSpec(*train, rank=min(side[0].numel() for side in train))
        network = trained(factory(spec), train, val, epochs, rate)
        report = linbench.compare(network, tuple(train), tuple(test), tuple(val))
        gaps = f"{report.model_mse / report.dense_mse - 1:+.1%} | {report.gap:+.1%}"
        print(f"| {name} | {gaps} | {report.verdict} | {report.form} |", flush=True)


if __name__ == "__main__":
    main()
