"""Agreeing between the processes of a distributed run."""

from dataclasses import dataclass

import numpy as np

from linbench.baseline.gather import gather


@dataclass(frozen=True)
class Team:
    """The processes that share a comparison. Every one of them must make each call.

    So a decision to call again may rest only on what an earlier call returned.
    """

    distributed: bool = False

    def gather(self, arrays: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        """Every process's arrays, in rank order."""
        return gather(arrays) if self.distributed else [arrays]

    def sum(self, *own: int) -> list[int]:
        return self._counts(own).sum(axis=0).tolist()

    def max(self, *own: int) -> list[int]:
        return self._counts(own).max(axis=0).tolist()

    def any(self, own: bool) -> bool:
        return bool(self.sum(own)[0])

    def _counts(self, own: tuple[int, ...]) -> np.ndarray:
        return np.stack([part["own"] for part in self.gather({"own": np.array(own, np.int64)})])


ALONE = Team()
