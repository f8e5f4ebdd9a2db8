"""Join held-out batches into chunks, since scoring has a fixed cost for each."""

from collections import deque
from collections.abc import Iterator

from linbench.comparison.observation import Observation, concatenated

_CHUNK_BYTES = 2**23  # the fixed cost is then a small part, and a chunk still fits the cache


class BatchBuffer:
    """The batches of one loader that wait to be scored, in their order.

    The first batch is a chunk of its own, so that a fault in it shows at once. The chunks depend
    on the batches alone, so each validation makes the same ones.
    """

    def __init__(self) -> None:
        self.nbytes = 0
        self._full: deque[Observation] = deque()
        self._open: list[Observation] = []
        self._room = 0  # bytes that the open chunk may still take

    def add(self, seen: Observation) -> None:
        """It is copied, since a loader may reuse its buffers."""
        if self._open and seen.layout != self._open[0].layout:
            self.close()
        self._open.append(seen.on_cpu(copy=True))
        size = seen.nbytes
        self.nbytes += size
        self._room -= size
        if self._room <= 0:
            self.close()

    def close(self) -> None:
        """End the chunk that is being filled."""
        if self._open:
            self._full.append(concatenated(self._open))
            self._open, self._room = [], _CHUNK_BYTES

    def take(self) -> Iterator[Observation]:
        """The chunks that have ended."""
        while self._full:
            chunk = self._full.popleft()
            self.nbytes -= chunk.nbytes
            yield chunk
