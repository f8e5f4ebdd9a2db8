"""The dense solver beside others: python benchmarks/speed_solver.py [CASE ...] [--quick]

The error is the training MSE of the map found. The kooplearn cases need `pip install kooplearn`.
"""

from functools import partial

import numpy as np
from contests import Contest, bare_products, main
from pydmd import OptDMD
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import gaussian_filter
from sklearn.decomposition import PCA, IncrementalPCA
from sklearn.linear_model import RidgeCV

from linbench import Moments, fit, fit_operator

RANKS = range(25, 776, 25)
NOISE, RIDGE = 0.05, 1e-3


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


def noisy_fields(count, side):
    """Smooth fields, and their targets: the same a little further on, with noise."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(count, side, side)), 1.5, axes=(1, 2), mode="wrap")
    both = np.vstack([fields.reshape(count, -1), np.roll(fields, 2, axis=1).reshape(count, -1)])
    both += rng.normal(0, NOISE, both.shape)
    return np.split(both, 2)


def batches(x):
    return (x[start : start + 256] for start in range(0, len(x) - 255, 256))


def ours_streamed(x):
    moments = Moments()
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


def ridge_cv(x, y):
    return RidgeCV(len(x) * np.logspace(-6, 1, 15)).fit(x, y).predict


def koopman(x, y, solver):
    """It takes one array, in which the targets follow the inputs at a lag of all the samples."""
    from kooplearn.linear_model import Ridge

    model = Ridge(50, lag_time=len(x), alpha=RIDGE, eigen_solver=solver, copy_X=False)
    matrix = model.fit(x.base).estimator_
    return lambda x: x @ matrix


def against_ridges(label, data, quick):
    limit = {"bare products": bare_products}
    ridge_auto = {"RidgeCV": ridge_cv, "fit": partial(fit, ridge="auto"), **limit}
    solvers = {f"kooplearn, {it}": partial(koopman, solver=it) for it in ("randomized", "arpack")}
    ours = partial(fit, rank=50, ridge=RIDGE, affine=False)
    return {
        f"ridge-{label}": Contest(data, 2, ridge_auto),
        f"rank-50-{label}": Contest(data, 2, ({} if quick else solvers) | {"fit": ours}),
    }


def contests(quick):
    many, few = (2000, 1000) if quick else (165_000, 5000)
    tall, wide = ((300, 8), (100, 12)) if quick else ((20_000, 28), (2000, 64))
    rank_100, limit = partial(fit, rank=100), {"bare products": bare_products}
    single = partial(rank_100, precision="float32")
    streams = {"IncrementalPCA": incremental_pca, "Moments": ours_streamed}
    return {
        "pca64": Contest(partial(images, many), 5, {"PCA": pca, "fit": rank_100, **limit}),
        "pca32": Contest(partial(images, many, np.float32), 5, {"PCA": pca, "fit": single}),
        "streamed": Contest(partial(images, many), 2, streams),
        **against_ridges("tall", partial(noisy_fields, *tall), quick),
        **against_ridges("wide", partial(noisy_fields, *wide), quick),
        **{
            name: Contest(
                partial(blurred_pairs, many),
                2,
                {
                    "recipe": partial(recipe_every_rank, known=known),
                    "one fit, truncated": partial(ours_every_rank, known=known),
                },
            )
            for name, known in [("ranks-operator", True), ("ranks-pairs", False)]
        },
        "optdmd": Contest(
            partial(blurred_pairs, few),
            3,
            {"OptDMD": optdmd, "fit": partial(rank_100, affine=False)},
        ),
    }


if __name__ == "__main__":
    main(contests, __doc__)
