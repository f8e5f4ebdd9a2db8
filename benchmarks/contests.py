"""Time contestants against each other, for the speed scripts beside this file.

Each runs in a process of its own, so that its peak memory (data included) is its own. A contestant
does the timed work, and returns a function that predicts.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import torch


class Contest(NamedTuple):
    data: Callable  # gives the contestants' arguments; the first and the last are scored
    repeats: int  # of which the fastest counts
    contestants: dict[str, Callable]  # each speed-up is over the first
    scored: Callable = lambda *data: (data[0], data[-1])


def measure(name, who, contests, quick):
    contest, seconds = contests(quick)[name], []
    data = contest.data()
    for _ in range(1 if quick else contest.repeats):
        start = time.perf_counter()
        predict = contest.contestants[who](*data)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    if predict is None:
        return min(seconds), peak, np.nan
    inputs, targets = map(np.asarray, contest.scored(*data))
    pieces = zip(np.array_split(inputs, 40), np.array_split(targets, 40), strict=True)
    with torch.no_grad():
        error = sum(((np.asarray(predict(x), float) - y) ** 2).sum() for x, y in pieces)
    return min(seconds), peak, error / targets.size


def main(contests, description):
    """`contests(quick)` gives them by name."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=", ".join(contests(False)))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, in this process")
    args = parser.parse_args()
    print("| Case | Contestant | Seconds | Speed-up | Peak GB | MSE |\n|---|---|---|---|---|---|")
    for name in args.names or contests(args.quick):
        reference = None
        for who in contests(args.quick)[name].contestants:
            job = name, who, contests, args.quick
            if args.quick:
                seconds, peak, error = measure(*job)
            else:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    seconds, peak, error = pool.submit(measure, *job).result()
            reference = reference or seconds
            figures = f"{seconds:.2f} | {reference / seconds:.2f} | {peak:.2f} | {error:.7e}"
            print(f"| {name} | {who} | {figures} |", flush=True)


def bare_products(inputs, targets=None):
    """The least that any exact solver multiplies, in float64 unless the data is in float32."""
    x = np.asarray(inputs).reshape(len(inputs), -1)
    if len(x) < x.shape[1]:
        _ = x @ x.T
    else:
        _ = x.T @ x, None if targets is None else x.T @ np.asarray(targets).reshape(len(x), -1)
