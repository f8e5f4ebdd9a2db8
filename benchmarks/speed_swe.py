"""Time the shallow-water solvers against a per-simulation NumPy solver, all in one run.

python benchmarks/speed_swe.py            # also generates the paper's 13,000 simulations
python benchmarks/speed_swe.py --quick    # a few seconds: no torch.compile, a small dataset
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from linbench.data.swe import ShallowWaterDataModule, simulate

STEPS = 1500
PAPER_SIZES = {"n_train": 10_000, "n_val": 0, "n_test": 2_000, "n_unseen": 1_000}
QUICK_SIZES = {"n_train": 100, "n_val": 0, "n_test": 20, "n_unseen": 10}


def numpy_solver(states: np.ndarray) -> np.ndarray:
    """The usual way: one float64 simulation at a time, with whole-array operations."""
    n = states.shape[-1]
    gravity, depth, dx = 9.81, 100.0, 1e6 / (n - 1)
    dt = 0.1 * dx / np.sqrt(gravity * depth)
    alpha = dt * (1e-4 + 2e-11 * np.linspace(-5e5, 5e5, n))
    beta = alpha**2 / 4
    flux_x, flux_y = np.zeros((n + 1, n)), np.zeros((n, n + 1))
    finals = []
    for eta, u, v in states.astype(np.float64):
        for _ in range(STEPS):
            u, v = (1 - beta) * u + alpha * v, (1 - beta) * v - alpha * u
            u[:-1] -= gravity * dt / dx * (eta[1:] - eta[:-1])
            v[:, :-1] -= gravity * dt / dx * (eta[:, 1:] - eta[:, :-1])
            u, v = u / (1 + beta), v / (1 + beta)
            u[-1] = v[:, -1] = 0
            h = depth + eta
            flux_x[1:-1] = u[:-1] * np.where(u[:-1] > 0, h[:-1], h[1:])
            flux_y[:, 1:-1] = v[:, :-1] * np.where(v[:, :-1] > 0, h[:, :-1], h[:, 1:])
            eta = eta - dt / dx * (flux_x[1:] - flux_x[:-1] + flux_y[:, 1:] - flux_y[:, :-1])
        finals.append((eta, u, v))
    return np.array(finals)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compare_solvers(quick: bool) -> None:
    count, repeats = (32, 1) if quick else (256, 3)
    with tempfile.TemporaryDirectory() as folder:
        data = ShallowWaterDataModule(n_train=count, steps=1, data_dir=folder, progress=False)
        states = data.split("train").targets.numpy()
    solvers = {
        "NumPy, one at a time": (numpy_solver, 4),
        "torch, CPU": (partial(simulate, backend="torch", device="cpu"), count // 8),
        "numba, CPU": (partial(simulate, backend="numba"), count),
    }
    if not quick:
        solvers["compiled, CPU"] = (partial(simulate, backend="compiled", device="cpu"), 32)
        if torch.cuda.is_available():
            for backend in ("torch", "compiled"):
                solve = partial(simulate, backend=backend, device="cuda")
                solvers[f"{backend}, CUDA"] = (solve, count)

    print(f"64×64 grid, {STEPS} steps, {torch.get_num_threads()} threads, best of {repeats}")
    print(f"{'solver':<22}{'ms each':>10}{'speed-up':>10}{'max error':>11}")
    expected, plain = numpy_solver(states[:4]), None
    for name, (solve, size) in solvers.items():
        batch = states[:size]
        error = np.abs(solve(batch)[:4] - expected).max()  # this run also compiles
        if not error < 1e-4:
            sys.exit(f"{name} differs from the NumPy solver by {error:.1e}")
        each = min(seconds(partial(solve, batch)) for _ in range(repeats)) / size
        plain = plain or each
        print(f"{name:<22}{each * 1e3:>10.2f}{plain / each:>9.1f}×{error:>11.1e}")


def time_dataset(sizes: dict[str, int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        data = ShallowWaterDataModule(**sizes, data_dir=folder, progress=False)
        generate = seconds(data.prepare_data)
        load = seconds(lambda: [data.split(name) for name in data.split_names])
    print(f"{sum(sizes.values()):,} simulations generated and written in {generate:.1f} s")
    print(f"read back, with noise added, in {load:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the shallow-water solvers.")
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    quick = parser.parse_args().quick
    warnings.filterwarnings("error", "torch.compile failed|Cannot write to")
    compare_solvers(quick)
    time_dataset(QUICK_SIZES if quick else PAPER_SIZES)
    unit = 1 if sys.platform == "darwin" else 1024
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
