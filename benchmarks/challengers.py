"""Linear maps that beat a dense estimate: python benchmarks/challengers.py [--quick] [CASE ...]

Each case goes through a real Trainer and the callback with no arguments. The references come from
an independent implementation, which chose its form and ridge on the validation split.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import lightning
import numpy as np
import torch
from torch import nn

from linbench import OptimalBaselineCallback, data


class Case(NamedTuple):
    title: str
    data: Callable  # takes the data folder
    rank: int | None  # None for no bottleneck
    reference: float | Callable  # a test MSE, or a function of the data that gives it


class StandIn(lightning.LightningModule):
    """Shows the callback a task and a rank. How well it predicts does not matter."""

    def __init__(self, inputs, targets, rank):
        super().__init__()
        self.shape, self.size = targets.shape[1:], targets[0].numel()
        self.net = nn.PReLU()
        if rank is not None:
            self.net = nn.Sequential(nn.Linear(inputs[0].numel(), rank), nn.Linear(rank, self.size))

    def forward(self, inputs):
        outputs = self.net(inputs.flatten(1))
        return (outputs[:, -self.size :] + outputs.mean(dim=1, keepdim=True)).view(-1, *self.shape)

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    validation_step = test_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def arrays(inputs, targets, train, val):
    def split(values):
        return dict(
            zip(("train", "val", "test"), np.split(values, [train, train + val]), strict=True)
        )

    return data.ArrayDataModule(split(inputs), split(targets))


def advection(folder, side=64):
    rng, k = np.random.default_rng(0), np.fft.fftfreq(side, 1 / side)
    squares = k[:, None] ** 2 + k**2
    white = np.fft.fft2(rng.normal(size=(700, 1, side, side)))
    inputs = np.fft.ifft2(white * (9 + squares) ** -0.6).real
    inputs /= inputs.std()
    targets = np.fft.ifft2(np.fft.fft2(inputs) * np.exp(-0.001 * squares - 0.1j * k[:, None])).real
    return arrays(inputs, targets + 0.02 * rng.normal(size=targets.shape), 500, 100)


def unlike_units(folder):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2160, 40))
    targets = values @ rng.normal(size=(40, 5)) / 6 + rng.normal(size=(2160, 5))
    return arrays(values * np.geomspace(1e-3, 1e3, 40), targets, 60, 100)


def low_rank(folder):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2300, 50))
    targets = inputs @ rng.normal(size=(50, 3)) @ rng.normal(size=(3, 50)) / 7
    return arrays(inputs, targets + rng.normal(size=targets.shape), 200, 100)


def ridge_regression(module, *, standardised=False, rank=None):
    """The test MSE of a textbook ridge regression, with the ridge that validation likes best."""
    (x, y), val, test = (
        [side.double() for side in module.split(n)] for n in ("train", "val", "test")
    )
    scale = x.std(dim=0) if standardised else 1.0
    rows, centred = (x - x.mean(0)) / scale, y - y.mean(0)

    def error(ridge, inputs, targets):
        matrix = torch.linalg.solve(rows.T @ rows + ridge * torch.eye(x.shape[1]), rows.T @ centred)
        directions = torch.linalg.svd(rows @ matrix, full_matrices=False).Vh[:rank]
        predictions = (inputs - x.mean(0)) / scale @ matrix @ directions.T @ directions
        return float((predictions + y.mean(0) - targets).square().mean())

    return error(min(np.geomspace(1e-3, 1e4, 29), key=lambda ridge: error(ridge, *val)), *test)


def images(name, task):
    return lambda folder: data.MedMNISTDataModule(name, task=task, data_dir=folder)


def forecast(name):
    return lambda folder: data.ForecastDataModule(name, lookback=336, horizon=96, data_dir=folder)


CASES = {
    "breast": Case("BreastMNIST, denoise", images("breastmnist", "denoise"), None, 9.03e-4),
    "pneumonia": Case(
        "PneumoniaMNIST, denoise", images("pneumoniamnist", "denoise"), None, 7.14e-4
    ),
    "autoencode": Case(
        "BreastMNIST, autoencode, rank 400", images("breastmnist", "autoencode"), 400, 1.148e-4
    ),
    "advection": Case("Advection and diffusion, 64×64", advection, None, 4.03e-4),
    "swe": Case(
        "Shallow water, inverse, rank 250",
        lambda folder: data.ShallowWaterDataModule(data_dir=folder),
        250,
        lambda module: 0.0742**2 * float(module.split("test").targets.square().mean()),  # an NRMSE
    ),
    "etth1": Case("ETTh1, 336 steps to 96", forecast("etth1"), None, 0.370),
    "etth2": Case("ETTh2, 336 steps to 96", forecast("etth2"), None, 0.271),
    "exchange": Case("Exchange, 336 steps to 96", forecast("exchange"), None, 0.0854),
    "units": Case(
        "60 samples of 40 features in unlike units",
        unlike_units,
        None,
        partial(ridge_regression, standardised=True),
    ),
    "rank": Case(
        "Noisy targets of rank 3, at rank 20", low_rank, 20, partial(ridge_regression, rank=3)
    ),
}
QUICK = {
    "advection": Case("Advection and diffusion, 16×16", partial(advection, side=16), None, 0.02**2),
    **{name: CASES[name] for name in ("units", "rank")},
}


def quiet_trainer(*callbacks, epochs=1):
    for name in ("lightning.pytorch", "lightning.fabric", "pytorch_lightning"):
        logging.getLogger(f"{name}.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    quiet = {f"enable_{it}": False for it in ("progress_bar", "model_summary", "checkpointing")}
    return lightning.Trainer(
        max_epochs=epochs, callbacks=[*callbacks], logger=False, devices=1, **quiet
    )


def tested(module, rank):
    module.prepare_data()
    callback, model = OptimalBaselineCallback(verbose=False), StandIn(*module.split("train"), rank)
    trainer = quiet_trainer(callback)
    trainer.fit(model, module)
    trainer.test(model, module, verbose=False)
    return callback.report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small cases that need no files")
    parser.add_argument("--data-dir")
    args = parser.parse_args()
    cases, worst = QUICK if args.quick else CASES, -1.0
    print("| Case | Dense map | Reference | Baseline | Against the reference | Form | Seconds |")
    print("|---" * 7 + "|")
    for name in args.cases or cases:
        title, make, rank, reference = cases[name]
        module, start = make(args.data_dir), time.perf_counter()
        report = tested(module, rank)
        seconds = time.perf_counter() - start
        reference = reference(module) if callable(reference) else reference
        worst = max(worst, excess := report.baseline_mse / reference - 1)
        errors = " | ".join(
            f"{mse:.4g}" for mse in (report.dense_mse, reference, report.baseline_mse)
        )
        print(f"| {title} | {errors} | {excess:+.1%} | {report.form} | {seconds:.0f} |", flush=True)
    if worst > 0.03:
        raise SystemExit(f"A reference is {worst:.1%} better than the baseline.")


if __name__ == "__main__":
    main()
