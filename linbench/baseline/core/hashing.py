"""Hashes of samples, to tell repeated ones from new ones."""

from functools import lru_cache

import numpy as np

from linbench.baseline import settings


def pair_hashes(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each pair, to tell repeated pairs from new ones."""
    hashes = np.zeros(len(inputs), np.uint64)
    for seed, rows in enumerate([inputs] if targets is inputs else [inputs, targets]):
        exact = rows if rows.dtype == np.float32 else rows.astype(np.float64, copy=False)
        words = np.ascontiguousarray(exact).view(np.uint32)
        hashes += np.einsum("ij,j->i", words, _multipliers(seed, words.shape[1]))
    return hashes


def fingerprints(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A hash that a sample keeps under fresh input noise: of its target, if that tells enough."""
    if targets.shape[1] < settings.TELLING_TARGET:
        return pair_hashes(inputs, targets)
    hashes = pair_hashes(targets, targets)
    if (blank := targets.min(axis=1) == targets.max(axis=1)).any():
        hashes[blank] = pair_hashes(inputs[blank], targets[blank])
    return hashes


def among(hashes: np.ndarray, known: np.ndarray | None) -> np.ndarray:
    """Which of the hashes are in the sorted `known`."""
    if known is None or not len(known):
        return np.zeros(len(hashes), bool)
    return known.take(np.searchsorted(known, hashes), mode="clip") == hashes


def scrambled(values: np.ndarray) -> np.ndarray:
    """64-bit numbers that look random, however regular the values are (SplitMix64)."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


@lru_cache(maxsize=64)
def _multipliers(seed: int, size: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(2**64, size=size, dtype=np.uint64)
