"""Turn what a user passes into checked matrices with one sample per row."""

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch

from linbench.errors import LinbenchError

EPS64 = float(np.finfo(np.float64).eps)
EPS32 = float(np.finfo(np.float32).eps)


class Samples(NamedTuple):
    rows: np.ndarray  # (samples, features), in the caller's dtype and, if possible, memory
    shape: tuple[int, ...]  # of one sample
    eps: float  # the relative spacing of the caller's number format


def as_samples(data: Any, name: str) -> Samples:
    """Check everything but finiteness, which costs a pass over the data."""
    eps = None
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu().resolve_conj()
        if data.dtype == torch.bfloat16:
            data, eps = data.float(), torch.finfo(torch.bfloat16).eps
    if np.ma.is_masked(data):
        raise LinbenchError(f"The {name} have masked values. Fill them or drop those samples.")
    try:
        array = np.asarray(data)
    except (ValueError, TypeError) as error:
        raise LinbenchError(
            f"The {name} are not an array ({error}). Pass a dense array or tensor."
        ) from error
    if array.dtype.kind == "c":
        raise LinbenchError(
            f"The {name} are complex. Stack the real and imaginary parts as features, "
            "for instance with torch.view_as_real."
        )
    if array.dtype.kind not in "buif" or array.ndim == 0:
        raise LinbenchError(
            f"The {name} must be an array or tensor of numbers with samples along the first "
            f"axis; got {type(data).__name__} of {array.dtype}, shape {array.shape}."
        )
    if array.size == 0:
        raise LinbenchError(
            f"The {name} are empty (shape {array.shape}). Pass at least one sample and feature."
        )
    if eps is None:
        eps = max(float(np.finfo(array.dtype).eps), EPS64) if array.dtype.kind == "f" else EPS64
    return Samples(array.reshape(len(array), -1), array.shape[1:], eps)


def as_pair(inputs: Any, targets: Any) -> tuple[Samples, Samples]:
    """Inputs and targets; they share `rows` if they hold the same numbers."""
    x = as_samples(inputs, "inputs")
    if targets is None or targets is inputs:
        return x, x
    y = as_samples(targets, "targets")
    if len(x.rows) != len(y.rows):
        raise LinbenchError(
            f"There are {len(x.rows)} inputs but {len(y.rows)} targets. "
            "Pass one target per input, with samples along the first axis."
        )
    if np.array_equal(x.rows[0], y.rows[0]) and np.array_equal(x.rows, y.rows):
        return x, y._replace(rows=x.rows)
    return x, y


def masked(y: Samples, mask: Any) -> tuple[Samples, np.ndarray | None]:
    """The targets with 0 where the mask is, and the mask as one weight for each element."""
    if mask is None:
        return y, None
    given = as_samples(
        [np.asarray(mask.detach().cpu().float() if torch.is_tensor(mask) else mask)],
        "mask's values",
    )
    weights = given.rows.astype(np.float32, copy=False).reshape(given.shape)
    shape = (len(y.rows), *y.shape)
    try:
        weights = weights if weights.size == y.rows.size else np.broadcast_to(weights, shape)
    except ValueError:
        raise LinbenchError(
            f"The mask has shape {weights.shape}. It must broadcast to the targets, {shape}."
        ) from None
    if not (np.isfinite(weights).all() and weights.min() >= 0):
        raise LinbenchError("The mask must hold true and false, or finite weights of 0 or more.")
    weights = np.require(weights, requirements=["C", "W"]).reshape(y.rows.shape)
    return y if weights.all() else y._replace(rows=np.where(weights > 0, y.rows, 0)), weights


def all_finite(values: np.ndarray) -> bool:
    """Whether there is no NaN or infinity. A sum shows one sooner than a look at each number."""
    if values.dtype.kind != "f":
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.einsum(values, range(values.ndim), ())  # unlike a product, it wakes no threads
    return bool(np.isfinite(total) or np.isfinite(values).all())


def check_finite(x: Samples, y: Samples) -> None:
    sides = {"inputs": x.rows} if y.rows is x.rows else {"inputs": x.rows, "targets": y.rows}
    for name, rows in sides.items():
        if all_finite(rows):
            continue
        bad = np.flatnonzero(~np.isfinite(rows).all(axis=1))
        raise LinbenchError(
            f"The {name} hold NaN or infinite values in {len(bad)} sample(s), first in "
            f"sample {bad[0]}. Drop or fill them."
        )


def check_rank(rank: Any, limit: float = math.inf) -> None:
    """`limit` is the smaller of the input and output sizes."""
    if isinstance(rank, bool) or not isinstance(rank, Integral) or not 1 <= int(rank) <= limit:
        allowed = (
            "1 or more"
            if limit == math.inf
            else f"from 1 to {limit}, the smaller of the input and output sizes"
        )
        raise LinbenchError(f"The rank is {rank!r}. Pass a whole number, {allowed}.")
