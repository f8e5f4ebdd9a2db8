"""Optimal and learned error by rank: python benchmarks/paper_medmnist.py [DATASET ...] [--quick]

Each finished network is kept in --out/errors.csv, so a stopped run resumes.
"""

import argparse
import itertools
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from training import mse, trained

import linbench
from linbench import models, plots
from linbench.data import MedMNISTDataModule

PAPER = ["tissuemnist", "chestmnist", "organamnist", "retinamnist"]
RANKS = range(25, 776, 25)
KEY = ["dataset", "task", "family", "rank", "epochs"]
MAPS = {"optimal": "-", "full-batch": "s:", "mini-batch": "o--"}


def optimal_map(data, family):
    """Every rank at once, from the known operator and noise as in the paper."""
    signals = data.split("train")[0 if data.task == "forward" else 1]
    physics = {"task": data.task, "noise_std": data.noise_std, "affine": family == "affine"}
    return linbench.fit_operator(signals, data.operator, **physics)


def compare_at(data, family, rank, epochs, picture):
    train, test = data.split("train"), data.split("test")
    spec, factory = models.ModelSpec(*train, rank=rank), getattr(models, family)
    maps = {
        "optimal": optimal_map(data, family).truncate(rank),
        "full-batch": trained(factory, spec, epochs=epochs, batch_size=len(train.inputs)),
        "mini-batch": trained(factory, spec, epochs=epochs, batch_size=64),
    }
    shown = {name: model(test.inputs[:3]) for name, model in maps.items()}
    plots.gallery(test.inputs[:3], test.targets[:3], shown).savefig(picture)
    splits = {"train": train, "test": test}
    return {f"{name} {s}": mse(maps[name], *splits[s]) for name in maps for s in splits}


def draw(errors, datasets, split):
    figure = Figure(figsize=(13, 2.9 * len(datasets) + 0.5), layout="constrained")
    grid = figure.subplots(len(datasets), len(MedMNISTDataModule.tasks), squeeze=False)
    for axes, data in zip(grid.flat, itertools.chain(*datasets.values()), strict=True):
        for family, colour in [("linear", "C1"), ("affine", "C0")]:
            rows = errors.query(
                "dataset == @data.name and task == @data.task and family == @family"
            )
            curve = optimal_map(data, family).truncate(RANKS[-1]).rank_curve(*data.split(split))
            points = {"optimal": pd.Series(curve[RANKS], RANKS).where(lambda e: e > 1e-9)}
            for name, style in MAPS.items():
                line = points.get(name, rows.set_index("rank")[f"{name} {split}"].sort_index())
                axes.semilogy(line, style, color=colour, markersize=4, label=f"{family}, {name}")
        axes.set(title=f"{data.name}/{data.task}", xlabel="rank", ylabel=f"{split} MSE")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", default=PAPER, metavar="DATASET")
    parser.add_argument("--ranks", nargs="+", type=int, default=RANKS)
    parser.add_argument("--quick", action="store_true", help="rank 25 and one epoch")
    parser.add_argument("--data-dir")
    parser.add_argument("--out", type=Path, default=Path("runs/medmnist"))
    args = parser.parse_args()
    ranks, epochs = ([25], 1) if args.quick else (args.ranks, 200)
    args.out.mkdir(parents=True, exist_ok=True)
    table, partial = args.out / "errors.csv", args.out / "errors.partial"
    rows = pd.read_csv(table).to_dict("records") if table.exists() else []
    datasets = {
        name: [
            MedMNISTDataModule(name, task=task, data_dir=args.data_dir)
            for task in MedMNISTDataModule.tasks
        ]
        for name in args.datasets
    }
    everything = itertools.chain(*datasets.values())
    for rank, data, family in itertools.product(ranks, everything, ["linear", "affine"]):
        key = dict(zip(KEY, [data.name, data.task, family, rank, epochs], strict=True))
        if not any(key.items() <= row.items() for row in rows):
            print(*key.values(), flush=True)
            picture = args.out / f"{data.name}-{data.task}-{family}-{rank}.png"
            rows.append(key | compare_at(data, family, rank, epochs, picture))
            pd.DataFrame(rows).to_csv(partial, index=False, float_format="%.4e")
            partial.replace(table)
    errors = pd.DataFrame(rows).query("epochs == @epochs and dataset in @args.datasets")
    for split in ("train", "test"):
        draw(errors, datasets, split).savefig(args.out / f"error-by-rank-{split}.png", dpi=80)
    print(errors.to_string(index=False, float_format="{:.2e}".format))


if __name__ == "__main__":
    main()
