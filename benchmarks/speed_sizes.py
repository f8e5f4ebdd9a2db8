"""Time and peak memory at large sizes: python benchmarks/speed_sizes.py [--quick]

Each case runs in a process of its own, on generated data. Its peak includes the data and imports.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import linbench
from linbench.data import MedMNISTDataModule
from linbench.leaderboard import submit
from linbench.leaderboard.results.result import to_json


def wide(folder, scale):
    """2,000 pairs of 3×224×224 at rank 100, with an automatic ridge"""
    rng, count = np.random.default_rng(0), 2000 // scale
    targets = rng.standard_normal((count, 200), "f") @ rng.standard_normal((200, 150_528), "f")
    inputs = targets + 5 * rng.standard_normal(targets.shape, "f")
    pair = [array.reshape(count, 3, 224, 224) for array in (inputs, targets)]
    return lambda: linbench.fit(*pair, rank=100 // scale, ridge="auto")


def tissue(folder, scale):
    """Load 165,466 images of 28×28, blur them, and fit the deblurring baseline"""
    rng, sizes = np.random.default_rng(0), {"train": 165_466, "val": 23_640, "test": 47_280}
    arrays = {}
    for name, size in sizes.items():
        arrays[f"{name}_images"] = rng.integers(64, size=(size // scale, 28, 28), dtype=np.uint8)
        arrays[f"{name}_labels"] = np.zeros((size // scale, 1), np.uint8)
    np.savez_compressed(folder / "tissuemnist.npz", **arrays)
    data = MedMNISTDataModule("tissuemnist", task="inverse", data_dir=folder)
    return lambda: linbench.fit(*data.split("train"), rank=25, ridge="auto")


def board(folder, scale):
    """`linbench report` on 10,000 results"""
    options = {"epochs": 1, "board": folder, "data_dir": folder, "progress": False}
    result = submit("affine", task="synthetic-market/autoencode", **options)
    for number in range(10_000 // scale):
        renamed = result.model_copy(update={"name": f"model {number}"})
        (folder / "results" / f"{number}.json").write_text(to_json(renamed), "utf-8")
    command = [sys.executable, "-m", "linbench", "report", "--board", folder]
    return lambda: subprocess.run(command, check=True, capture_output=True)


def measure(case, scale):
    with tempfile.TemporaryDirectory() as folder:
        work = case(Path(folder), scale)
        start = time.perf_counter()
        work()
        seconds = time.perf_counter() - start
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return f"| {case.__doc__} | {seconds:.1f} | {peak * 1024 / 1e9:.2f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth, in this process")
    quick = parser.parse_args().quick
    print("| Work | Seconds | Peak GB |\n|---|---|---|")
    for case in (wide, tissue, board):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(
                measure(case, 100) if quick else pool.submit(measure, case, 1).result(), flush=True
            )


if __name__ == "__main__":
    main()
