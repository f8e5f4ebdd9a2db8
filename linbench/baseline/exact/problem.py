"""The one form that every task is brought to before it is solved."""

import math
from dataclasses import dataclass

import numpy as np

from linbench.baseline.core.samples import Samples


@dataclass(frozen=True)
class Problem:
    """Rows with the same first and second moments as the training pairs.

    Row 0 of `inputs` and `targets` is the mean. With X and Y the other rows, the inputs'
    covariance is G = XᵀX and the cross covariance is C = YᵀX; with row 0 included the same
    products are the raw second moments. So Xᵀ is a factor L of G = LLᵀ, and there are never more
    rows than samples. For autoencoding, `targets is inputs`.
    """

    inputs: np.ndarray
    targets: np.ndarray
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    samples: int
    distinct: int  # samples, less exact repeats
    input_eps: float
    target_eps: float
    # The targets' covariance beyond YᵀY, which no map can explain: a matrix or its diagonal.
    unexplained: np.ndarray
    input_noise: float = 0.0  # variance of white noise on the inputs, not in the rows
    ill_conditioned: bool = False  # squaring the data may have hidden some of its directions


def problem_from_samples(x: Samples, y: Samples, distinct: int) -> Problem:
    inputs = _centred_rows(x.rows)
    targets = inputs if y.rows is x.rows else _centred_rows(y.rows)
    unexplained = np.zeros(targets.shape[1])
    return Problem(
        inputs, targets, x.shape, y.shape, len(inputs), distinct, x.eps, y.eps, unexplained
    )


def _centred_rows(samples: np.ndarray) -> np.ndarray:
    """Reflect n samples into their mean and n − 1 rows that hold their covariance.

    Subtracting the mean would leave n dependent rows, whose Gram matrix has no Cholesky factor.
    """
    root = math.sqrt(len(samples))
    rows = np.subtract(samples, samples[0], dtype=np.float64)
    offset = rows.mean(axis=0)
    rows -= offset * (root / (root + 1))
    rows /= root
    rows[0] = samples[0] + offset
    return rows
