"""Random numbers that belong to a sample, however the samples are batched."""

import math
import numbers
import zlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from linbench.errors import LinbenchError


def sample_rng(seed: int, stream: str, index: int) -> np.random.Generator:
    """The generator of sample `index`; differently named streams are independent."""
    return np.random.default_rng([index, zlib.crc32(stream.encode()), seed])


def sample_noise(seed: int, split: str, indices: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Standard normal float32 noise, shaped (len(indices), *shape)."""
    noise = np.empty((len(indices), *shape), np.float32)
    for row, index in zip(noise, indices, strict=True):
        sample_rng(seed, f"noise/{split}", index).standard_normal(dtype=np.float32, out=row)
    return torch.from_numpy(noise)


def noise_level(name: str, value: float) -> float:
    """`value` as a float, refused unless it can be a standard deviation."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise LinbenchError(f"{name} is {value!r}; pass a finite number, 0 or more.")
    return float(value)
