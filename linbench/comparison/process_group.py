"""Agreeing between the processes of a distributed run."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from torch import distributed

from linbench.processes import gather, in_turn


@dataclass(frozen=True)
class ProcessGroup:
    """The processes that share a comparison. Every one of them must make each call.

    So a decision to call again may rest only on what an earlier call returned.
    """

    distributed: bool = False

    @property
    def size(self) -> int:
        if self.distributed and distributed.is_initialized():
            return distributed.get_world_size()
        return 1

    def gather(self, arrays: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        """Every process's arrays, in rank order."""
        return gather(arrays) if self.distributed else [arrays]

    def in_turn(self, arrays: dict[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
        """As `gather`, holding one process's arrays at a time. All must iterate to the end."""
        return in_turn(arrays) if self.distributed else iter([arrays])

    def union(self, texts: Iterable[str]) -> tuple[str, ...]:
        """The distinct texts of all processes, in rank order."""
        own = np.frombuffer(json.dumps(list(texts)).encode(), np.uint8)
        lists = (json.loads(part["texts"].tobytes()) for part in self.gather({"texts": own}))
        return tuple(dict.fromkeys(text for each in lists for text in each))

    def sum(self, *own: int) -> list[int]:
        """Each argument's sum over the processes."""
        return self._counts(own).sum(axis=0).tolist()

    def max(self, *own: int) -> list[int]:
        return self._counts(own).max(axis=0).tolist()

    def any(self, own: bool) -> bool:
        return bool(self.sum(own)[0])

    def _counts(self, own: tuple[int, ...]) -> np.ndarray:
        return np.stack([part["own"] for part in self.gather({"own": np.array(own, np.int64)})])


SINGLE_PROCESS = ProcessGroup()
