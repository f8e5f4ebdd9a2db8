"""The baseline on the published forecasting tasks: python benchmarks/forecasts.py [NAME ...]

Each is fitted on the training windows and chosen on the validation ones, with a look-back of 720.
"""

import argparse

import numpy as np

import linbench
from linbench.data import ForecastDataModule


def mse(predict, inputs, targets):
    parts = zip(inputs.split(256), targets.split(256), strict=True)
    return sum(float((predict(x) - y).double().square().sum()) for x, y in parts) / targets.numel()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["etth1", "etth2", "exchange"])
    parser.add_argument("--quick", action="store_true", help="short windows")
    parser.add_argument("--data-dir")
    args = parser.parse_args()
    lookback, horizons = (24, [6]) if args.quick else (720, [96, 192, 336, 720])
    print("| Data | Horizon | Persistence | Baseline | Form |\n" + "|---" * 5 + "|")
    for name in args.names:
        errors = []
        for horizon in horizons:
            data = ForecastDataModule(
                name, lookback=lookback, horizon=horizon, data_dir=args.data_dir
            )
            data.prepare_data()
            baseline = linbench.fit(*data.split("train"), form="auto", val=data.split("val"))
            errors.append(
                [mse(each, *data.split("test")) for each in (lambda x: x[:, -1:], baseline)]
            )
            both = "{:.4f} | {:.4f}".format(*errors[-1])
            print(f"| {name} | {horizon} | {both} | {baseline.form} |", flush=True)
        print(
            "| {} | mean | {:.4f} | {:.4f} | |".format(name, *np.mean(errors, axis=0)), flush=True
        )


if __name__ == "__main__":
    main()
