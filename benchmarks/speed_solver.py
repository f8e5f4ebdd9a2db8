"""Time the solver beside its alternatives: python benchmarks/speed_solver.py [CASE ...] [--quick]

Each contestant runs in a process of its own, so that its peak memory (data included) is its own.
Short contests report the best of three runs. The error is the training MSE of the map found.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from pydmd import OptDMD
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import gaussian_filter
from sklearn.decomposition import PCA, IncrementalPCA

from linbench import Moments, fit, fit_operator
from linbench.data import ShallowWaterDataModule

RANKS = range(25, 776, 25)
NOISE = 0.05


def blur_matrix():
    return (
        gaussian_filter(np.eye(784).reshape(784, 28, 28), 1.5, radius=2, axes=(1, 2))
        .reshape(784, 784)
        .T
    )


def images(count, dtype=np.float64):
    """Smooth random images with some grain, generated in pieces to keep the peak low."""
    rng, mixing = np.random.default_rng(0), blur_matrix().T + 0.05 * np.eye(784)
    result = np.empty((count, 784), dtype)
    for piece in np.array_split(result, count // 5000 + 1):
        piece[:] = rng.random(piece.shape) @ mixing
    return (result,)


def blurred_pairs(count):
    (clean,), rng, blur = images(count), np.random.default_rng(1), blur_matrix()
    seen = clean @ blur.T
    for piece in np.array_split(seen, count // 5000 + 1):
        piece += rng.normal(0, NOISE, piece.shape)
    return seen, clean


def shallow_water(quick):
    data = ShallowWaterDataModule.small(n_train=600) if quick else ShallowWaterDataModule()
    return tuple(array.flatten(1).numpy() for array in data.split("train"))


def batches(x):
    return (x[start : start + 256] for start in range(0, len(x) - 255, 256))


# A contestant does the timed work, and returns a function that predicts.


def ours_streamed(x, passes=1):
    moments = Moments()
    for _ in range(passes):
        for batch in batches(x):
            moments.update(batch)
    return moments.solve(100)


def ours_every_rank(seen, clean, known):
    full = fit_operator(clean, blur_matrix(), noise_std=NOISE) if known else fit(seen, clean)
    return [full.truncate(rank) for rank in RANKS][3]


def pca(x):
    model = PCA(100).fit(x)
    return lambda x: model.inverse_transform(model.transform(x))


def incremental_pca(x):
    model = IncrementalPCA(100)
    for batch in batches(x):
        model.partial_fit(batch)
    return lambda x: model.inverse_transform(model.transform(x))


def optdmd(x, y):
    decoder, encoder = OptDMD("svd", svd_rank=100).operator.compute_operator(x.T, y.T)
    return lambda x: x @ encoder @ decoder.T


def recipe(gram, cross, rank):
    """The paper's steps: a Cholesky factor, its inverse, a full SVD."""
    inverse = solve_triangular(
        cholesky(gram, lower=True), np.eye(len(gram), dtype=gram.dtype), lower=True
    )
    u, s, vt = np.linalg.svd(cross @ inverse.T)
    return (u[:, :rank] * s[:rank]) @ (vt[:rank] @ inverse)


def recipe_every_rank(seen, clean, known):
    n, mean_x, mean_y = len(seen), seen.mean(0), clean.mean(0)
    if known:
        blur, signal = blur_matrix(), clean.T @ clean / n - np.outer(mean_y, mean_y)
        gram, cross = blur @ signal @ blur.T + NOISE**2 * np.eye(784), signal @ blur.T
        mean_x = blur @ mean_y
    else:
        gram = seen.T @ seen / n - np.outer(mean_x, mean_x)
        cross = clean.T @ seen / n - np.outer(mean_y, mean_x)
    matrix = [recipe(gram, cross, rank) for rank in RANKS][3]
    return lambda x: (x - mean_x) @ matrix.T + mean_y


def recipe_float32(x, y):
    mean_x, mean_y = x.mean(0), y.mean(0)
    x, y = x - mean_x, y - mean_y
    gram = x.T @ x / len(x) + 1e-2 * np.eye(x.shape[1], dtype=np.float32)
    matrix = recipe(gram, y.T @ x / len(x), 250)
    return lambda x: (x - mean_x) @ matrix.T + mean_y


def cases(quick):
    """name: (data, repeats, the alternative, our contestants)."""
    many, few = (2000, 1000) if quick else (165_000, 5000)
    rank_100 = partial(fit, rank=100)
    return {
        "pca64": (partial(images, many), 3, pca, {"fit": rank_100}),
        "pca32": (
            partial(images, many, np.float32),
            3,
            pca,
            {"fit": partial(rank_100, precision="float32")},
        ),
        "streamed": (partial(images, many), 1, incremental_pca, {"Moments": ours_streamed}),
        **{
            name: (
                partial(blurred_pairs, many),
                2,
                partial(recipe_every_rank, known=known),
                {"one fit, truncated": partial(ours_every_rank, known=known)},
            )
            for name, known in [("ranks-operator", True), ("ranks-pairs", False)]
        },
        "optdmd": (
            partial(blurred_pairs, few),
            3,
            optdmd,
            {"fit": partial(rank_100, affine=False)},
        ),
        "tenfold": (
            partial(images, many // 2),
            1,
            partial(ours_streamed, passes=10),
            {"a tenth of the samples": ours_streamed},
        ),
        "swe": (
            partial(shallow_water, quick),
            1,
            recipe_float32,
            {f"ridge={ridge}": partial(fit, rank=250, ridge=ridge) for ridge in (1e-2, "auto")},
        ),
    }


def measure(make_data, contestant, repeats):
    data, seconds = make_data(), []
    for _ in range(repeats):
        start = time.perf_counter()
        predict = contestant(*data)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    pieces = zip(*(np.array_split(a, 40) for a in (data[0], data[-1])), strict=True)
    with torch.no_grad():
        error = sum(((np.asarray(predict(x), float) - y) ** 2).sum() for x, y in pieces)
    return min(seconds), peak, error / data[-1].size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(cases(True)))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, in this process")
    args = parser.parse_args()
    print("| Case | Contestant | Seconds | Speed-up | Peak GB | MSE |\n|---|---|---|---|---|---|")
    for name in args.cases or cases(args.quick):
        make_data, repeats, alternative, contestants = cases(args.quick)[name]
        reference = None
        label = getattr(alternative, "func", alternative).__name__
        for who, contestant in {label: alternative, **contestants}.items():
            if args.quick:
                seconds, peak, error = measure(make_data, contestant, 1)
            else:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    seconds, peak, error = pool.submit(
                        measure, make_data, contestant, repeats
                    ).result()
            reference = reference or seconds
            figures = f"{seconds:.2f} | {reference / seconds:.2f} | {peak:.2f} | {error:.7e}"
            print(f"| {name} | {who} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
