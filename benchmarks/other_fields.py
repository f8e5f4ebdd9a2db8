"""The baseline against other fields' own linear methods: python benchmarks/other_fields.py FOLDER

FOLDER holds `reference.csv`, with the columns part, setting, file and reference_mse. Each file is
an .npz of train_, val_ and test_inputs and _targets, and perhaps an operator and its noise_std.
A setting's ratio is the baseline's mean test MSE over its files, over the mean of the references.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from linbench.baseline import BaselineFitter, FitOptions, as_pair, fit

BEHIND = 1.05


def fitted(arrays):
    train, val = ((arrays[f"{it}_inputs"], arrays[f"{it}_targets"]) for it in ("train", "val"))
    if "operator" not in arrays:
        return fit(*train, form="auto", val=val)
    noise_std = float(arrays["noise_std"])
    fitter = BaselineFitter(
        FitOptions.checked(True, "auto", arrays["operator"], "inverse", noise_std, None)
    )
    fitter.update(*as_pair(*train))
    fitter.update_validation(*as_pair(*val))
    return fitter.solve(fitter.shapes.max_rank).held_out


def scored(path):
    """The test MSE and the form."""
    with np.load(path) as arrays:
        baseline, targets = fitted(arrays), arrays["test_targets"]
        predictions = baseline(arrays["test_inputs"]).numpy().reshape(targets.shape)
    return float(np.mean((predictions - targets.astype(float)) ** 2)), baseline.form


def made_up(folder):
    """A folder of one setting: 3 of 60 inputs matter, and the reference knows which."""
    rng, arrays = np.random.default_rng(0), {}
    for split, count in {"train": 50, "val": 50, "test": 500}.items():
        x = arrays[f"{split}_inputs"] = rng.normal(size=(count, 60))
        arrays[f"{split}_targets"] = (
            x[:, :3].sum(1, keepdims=True) + rng.normal(size=(count, 1)) / 2
        )
    np.savez(folder / "sparse.npz", **arrays)
    row = {"part": "develop", "setting": "sparse", "file": "sparse.npz", "reference_mse": 0.25}
    pd.DataFrame([row]).to_csv(folder / "reference.csv")
    return folder


def run(folder, part, names):
    table, ratios = pd.read_csv(folder / "reference.csv"), []
    print("| Setting | Ratio | Seconds | Form, in the last file |\n" + "|---" * 4 + "|")
    for setting, rows in table[table["part"] == part].groupby("setting"):
        if names and not setting.startswith(tuple(names)):
            continue
        start = time.perf_counter()
        errors, forms = zip(*(scored(folder / file) for file in rows["file"]), strict=True)
        ratios.append(np.mean(errors) / rows["reference_mse"].mean())
        seconds = time.perf_counter() - start
        print(f"| {setting} | {ratios[-1]:.3f} | {seconds:.1f} | {forms[-1]} |", flush=True)
    print(
        f"Geometric mean {np.exp(np.mean(np.log(ratios))):.3f}; "
        f"{np.sum(np.array(ratios) > BEHIND)} of {len(ratios)} over 5% behind; "
        f"the worst {max(ratios):.2f}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("settings", nargs="*", help="how their names start; by default all")
    parser.add_argument("--part", default="develop", help="which part of the table")
    parser.add_argument("--quick", action="store_true", help="one made-up setting, with no folder")
    args = parser.parse_args()
    if args.quick:
        with tempfile.TemporaryDirectory() as folder:
            run(made_up(Path(folder)), "develop", [])
    elif args.folder is None or not (args.folder / "reference.csv").is_file():
        parser.error("Name a folder that holds reference.csv, or pass --quick.")
    else:
        run(args.folder, args.part, args.settings)


if __name__ == "__main__":
    main()
