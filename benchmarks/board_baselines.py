"""The baseline beside the paper's map on the board's tasks: python benchmarks/board_baselines.py

Both are fitted on the training split and scored on the test split. The paper's map has the known
operator, where the task has one. With --few, it is also chosen by 8, 20 and 50 samples.
"""

import argparse

import numpy as np
from training import mse

import linbench
from linbench.leaderboard.running.references import closed_forms
from linbench.leaderboard.running.splits import TaskData
from linbench.leaderboard.tasks import TASKS

FAMILIES = (
    "synthetic-market",
    "market",
    "breastmnist",
    "retinamnist",
    "pneumoniamnist",
    "swe-small",
)


def paper_mse(data, forms):
    if not data.physics:
        return mse(forms[1].baselines.held_out, *data.splits["test"])
    signals = data.splits["train"][data.physics["task"] != "forward"]
    known = linbench.fit_operator(signals, rank=data.task.rank, **data.physics)
    return mse(known, *data.splits["test"])


def with_few(data, count):
    """The test MSE of the baseline from pairs alone, chosen by so many validation samples."""
    rows = np.random.default_rng(count).choice(len(data.splits["val"].inputs), count, replace=False)
    val = tuple(side[rows] for side in data.splits["val"])
    baseline = linbench.fit(*data.splits["train"], rank=data.task.rank, form="auto", val=val)
    return mse(baseline, *data.splits["test"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help="ids, or their first halves")
    parser.add_argument("--quick", action="store_true", help="the synthetic market alone")
    parser.add_argument("--few", action="store_true", help="also try small validation sets")
    parser.add_argument("--data-dir")
    args = parser.parse_args()
    wanted = {*(args.tasks or (FAMILIES[:1] if args.quick else (*FAMILIES, "swe")))}
    print(
        "| Task | Against the paper's map | Form | With few, against dense |\n" + "|---" * 4 + "|"
    )
    for task in (it for it in TASKS.values() if wanted & {it.id, it.id.split("/")[0]}):
        data = TaskData.load(task, args.data_dir)
        forms = closed_forms(data, task.rank)
        baseline, dense = (mse(it.baselines.held_out, *data.splits["test"]) for it in forms)
        few = [f"{with_few(data, count) / dense - 1:+.1%}" for count in (8, 20, 50) if args.few]
        change, form = baseline / paper_mse(data, forms) - 1, forms[0].baselines.held_out.form
        print(f"| {task.id} | {change:+.1%} | {form} | {', '.join(few)} |", flush=True)


if __name__ == "__main__":
    main()
