"""The paper's four market tables: python benchmarks/paper_markets.py [--quick]

Every figure is on the test days. Networks give the mean ± standard deviation over their seeds.
"""

import argparse
import warnings

import numpy as np
import torch
from torch import nn
from training import mse, trained

import linbench
from linbench import models
from linbench.data import MarketDataModule, SyntheticMarketDataModule, read_fama_french
from linbench.metrics.factors import aligned_correlations, explained_variance


def narrow(spec):
    """As in the paper's released notebook: two leaky-ReLU layers of 5 on each side."""

    def half(inputs, outputs):
        hidden = nn.Linear(inputs, 5), nn.LeakyReLU(), nn.Linear(5, 5), nn.LeakyReLU()
        return nn.Sequential(*hidden, nn.Linear(5, outputs))

    (assets,) = spec.input_shape
    return nn.Sequential(half(assets, spec.rank), half(spec.rank, assets))


NETWORKS = [
    ("affine", models.affine, 150),
    ("nonlinear, 5 wide", narrow, 100),
    ("nonlinear, 144 wide", models.mlp, 100),
]


def contestants(data, seeds, quick):
    """name: a (model, encoder) for each seed."""
    train, test = data.split("train").inputs, data.split("test").inputs
    for name, days in [("all days", torch.cat([train, test])), ("training days", train)]:
        baseline = linbench.fit(days, rank=3)
        yield f"Optimal affine, fitted on {name}", [(baseline, baseline.encode)]
    spec = models.ModelSpec(train, train, rank=3)
    for name, factory, epochs in NETWORKS:
        options = {"epochs": 2 if quick else epochs, "batch_size": 64}
        networks = [trained(factory, spec, seed=seed, **options) for seed in range(seeds)]
        yield f"Trained {name}", [(network, network[0]) for network in networks]


def row(name, runs):
    cells = [
        f"{np.mean(values):.3g}" + (f" ± {np.std(values, ddof=1):.2g}" if len(values) > 1 else "")
        for values in zip(*runs, strict=True)
    ]
    print("|", " | ".join([name, *cells]).replace("nan", ""), "|", flush=True)


def variance(returns, factors):
    found = explained_variance(returns, factors)
    return [*found.shares, found.cev, found.balance, found.r_squared]


def real(args):
    data = MarketDataModule(returns="simple", val_fraction=0, data_dir=args.data_dir)
    test = data.split("test").inputs
    print("\n| Real market | MSE × 1e4 | Largest share | Second | Third | CEV | Balance | R² |")
    print("|---" * 8 + "|")
    for name, runs in contestants(data, args.seeds, args.quick):
        row(name, [[1e4 * mse(m, test, test), *variance(test, e(test))] for m, e in runs])
    if args.fama_french:
        factors = read_fama_french(args.fama_french).loc[
            data.dates("test"), ["Mkt-RF", "SMB", "HML"]
        ]
        row("Fama-French", [[np.nan, *variance(test, factors)]])


def synthetic(args):
    data = SyntheticMarketDataModule(val_fraction=0)
    test, truth = data.split("test").inputs, data.factors("test")
    print("\n| Synthetic market | MSE × 1e5 | Market | SMB | HML |\n|---|---|---|---|---|")
    for name, runs in contestants(data, args.seeds, args.quick):
        row(
            name,
            [[1e5 * mse(m, test, test), *aligned_correlations(e(test), truth)] for m, e in runs],
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["real", "synthetic"])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="two seeds and two epochs")
    parser.add_argument("--data-dir")
    parser.add_argument("--fama-french", metavar="FILE", help="the daily factors, for their row")
    args = parser.parse_args()
    args.seeds = 2 if args.quick else args.seeds
    warnings.filterwarnings("ignore", "CEV is")  # the table has R² beside it
    for experiment in (real, synthetic):
        if args.only in (None, experiment.__name__):
            experiment(args)


if __name__ == "__main__":
    main()
