"""When to solve for the baseline again, as training pairs keep coming."""

from dataclasses import dataclass
from typing import NamedTuple

_GROWTH = 1.25  # of the training pairs, from one solve to the next


class Position(NamedTuple):
    """Where training stands."""

    ends_epoch: bool
    final: bool  # no more training will come


AFTER_TRAINING = Position(ends_epoch=True, final=True)


@dataclass
class Schedule:
    """Solves after the first whole epoch, whenever the pairs grow by a quarter, and at the end."""

    used: int = 0  # the pairs that the present baseline has seen
    saw_whole_epoch: bool = False

    def is_due(self, pairs: int, position: Position) -> bool:
        completes_epoch = position.ends_epoch and not self.saw_whole_epoch
        grown = pairs >= _GROWTH * self.used
        return pairs > self.used and (completes_epoch or grown or position.final)
