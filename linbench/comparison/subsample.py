"""A bounded random sample of the held-out data, kept so that the model can be probed on it."""

import numpy as np
import torch

from linbench.comparison.observation import Observation, concatenated
from linbench.tracing.probes.probe import Probe

_SAMPLES = 512  # more would hardly narrow the nonlinear gap's interval
_SAMPLES_PER_RANK = 3  # a bottleneck's directions are found from the other samples
_MOST_NUMBERS = 2**23  # in the kept inputs or targets; the check then needs under 1 GB
_FEWEST_SAMPLES = 16  # however large they are


def probed_samples(size: int, rank: int = 0) -> int:
    """How many samples of `size` numbers the model is probed on, under a bottleneck of `rank`."""
    affordable = max(_MOST_NUMBERS // size, _FEWEST_SAMPLES)
    return min(max(_SAMPLES, _SAMPLES_PER_RANK * rank), affordable)


class Subsample:
    """Each sample draws a random key, and those with the lowest keys are kept.

    Only samples like the first batch's count, since that batch brings the probe.
    """

    def __init__(self, rank: int) -> None:
        self.probe: Probe | None = None
        self._rank, self._limit = rank, 0
        self._rng = np.random.default_rng(0)
        self._shapes: list[torch.Size] = []
        self._batches: list[Observation] = []
        self._keys, self._positions = np.empty(0), np.empty(0, int)
        self._count = 0

    def add(self, seen: Observation) -> None:
        """Every batch that is scored must come here, in the same order."""
        positions = np.arange(self._count, self._count + len(seen.inputs))
        shapes = [part.shape[1:] for part in (seen.inputs, seen.targets, *seen.model_inputs)]
        if not self._count:
            self.probe, self._shapes = seen.probe, shapes
            self._limit = probed_samples(max(seen.sizes), self._rank)
        self._count += len(positions)
        keys = self._rng.random(len(positions))
        every_key = np.append(self._keys, keys)
        last = min(self._limit, len(every_key)) - 1
        chosen = keys <= np.partition(every_key, last)[last]
        if self.probe is None or shapes != self._shapes or not chosen.any():
            return
        self._batches.append(seen.rows(torch.from_numpy(chosen)).without_probe())
        self._keys = np.append(self._keys, keys[chosen])
        self._positions = np.append(self._positions, positions[chosen])
        if len(self._keys) > 2 * self._limit:
            self.kept()

    def kept(self) -> tuple[Observation, np.ndarray]:
        """The samples in their order, and where each stands among all that were added."""
        lowest = np.sort(np.argsort(self._keys)[: self._limit])
        self._batches = [concatenated(self._batches).rows(torch.from_numpy(lowest))]
        self._keys, self._positions = self._keys[lowest], self._positions[lowest]
        return self._batches[0], self._positions

    def release(self) -> None:
        """Free the samples and the probe, which holds on to the model."""
        self.probe, self._batches = None, []
