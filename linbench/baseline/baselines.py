"""What a fit gives a comparison: the held-out baseline, the paper's map, and the floor."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch

from linbench.baseline.maps.model import LinearBaseline
from linbench.errors import LinbenchError


@dataclass(frozen=True)
class Baselines:
    """The maps that a model of some rank is compared with.

    Attributes:
        every_rank: Tuned for `rank`, with higher ranks where they are affordable.
        floor_mse: The least training MSE of any linear map of that rank.
        dense: The paper's map at `rank`, from the pairs alone.
        fingerprints: Sorted hashes of the training samples, to tell held-out ones that are among
            them. None if they have been lost.
    """

    every_rank: LinearBaseline
    rank: int
    floor_mse: float | None
    dense: LinearBaseline | None = None
    fingerprints: np.ndarray | None = field(
        default_factory=lambda: np.empty(0, np.uint64), repr=False
    )

    @cached_property
    def held_out(self) -> LinearBaseline:
        """The baseline that gives the gap."""
        return at_rank(self.every_rank, self.rank)

    @property
    def max_rank(self) -> int:
        return min(len(self.every_rank.input_mean), len(self.every_rank.target_mean))

    @classmethod
    def given(cls, baseline: LinearBaseline, rank: int) -> "Baselines":
        """A user's own map. One of lower rank than the model would flatter it, so is refused."""
        try:
            enough = baseline if baseline.rank >= rank else baseline.truncate(rank)
        except LinbenchError:
            raise LinbenchError(
                f"The baseline has rank {baseline.rank}, but the model has rank {rank}. "
                f"Fit the baseline at rank {rank}, or pass rank={baseline.rank}."
            ) from None
        return cls(enough, rank, None)


def at_rank(baseline: LinearBaseline, rank: int) -> LinearBaseline:
    """Cut to that rank, if it has more."""
    with torch.inference_mode(False):
        return baseline.truncate(max(min(rank, baseline.rank), 1))
