"""When to solve for the baseline again, as training pairs keep coming."""

from dataclasses import dataclass
from typing import NamedTuple

_GROWTH, _COSTLY_GROWTH = 1.25, 3.0  # of the training pairs, from one solve to the next


class Position(NamedTuple):
    """Where training stands."""

    ends_epoch: bool
    final: bool  # no more training will come


AFTER_TRAINING = Position(ends_epoch=True, final=True)


@dataclass
class Schedule:
    """Solves after the first whole epoch, whenever the pairs have grown enough, and at the end."""

    used: int = 0  # the pairs that the present baseline has seen
    seen: int = 0  # those that the model has
    saw_whole_epoch: bool = False
    costly: bool = False

    def is_due(self, pairs: int, position: Position) -> bool:
        completes_epoch = position.ends_epoch and not self.saw_whole_epoch
        grown = pairs >= (_COSTLY_GROWTH if self.costly else _GROWTH) * self.used
        return pairs > self.used and (completes_epoch or grown or position.final)

    def notes(self) -> tuple[str, ...]:
        """A run that stops early may end on a validation whose baseline is well behind."""
        if self.seen <= _GROWTH * self.used:
            return ()
        return (
            f"At this validation the baseline had seen {self.used:,} of the {self.seen:,} training "
            "pairs. It is fitted on all of them when training ends, so quote the gap of a test.",
        )
