"""When to solve for the baseline again, as training pairs keep coming."""

from dataclasses import dataclass
from typing import NamedTuple

from linbench.baseline import Baselines

# How much the training pairs must grow from one solve to the next: where a solve is cheap, where
# it is costly, and where the last one gained next to nothing.
_GROWTH, _COSTLY_GROWTH, _SETTLED_GROWTH = 1.25, 3.0, 10.0
_NO_GAIN = 0.01  # if tripling the pairs gains under this, all further pairs gain half of it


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
    settled: bool = False  # a costly refit has shown that more pairs hardly help

    def is_due(self, pairs: int, position: Position) -> bool:
        completes_epoch = position.ends_epoch and not self.saw_whole_epoch
        grown = pairs >= self._growth * self.used
        return pairs > self.used and (completes_epoch or grown or position.final)

    @property
    def _growth(self) -> float:
        if not self.costly:
            return _GROWTH
        return _SETTLED_GROWTH if self.settled else _COSTLY_GROWTH

    def has_settled(self, before: Baselines | None, after: Baselines, pairs: int) -> bool:
        """Whether no form gained on the validation data, although the pairs grew by a full step."""
        if before is None or before.rank != after.rank or pairs < _COSTLY_GROWTH * self.used:
            return False
        then, now = before.held_out.forms, after.held_out.forms
        if not then or not now:
            return False
        best = min(then.values())  # a blend's name changes with its weights
        return all(mse > (1 - _NO_GAIN) * then.get(form, best) for form, mse in now.items())

    def notes(self) -> tuple[str, ...]:
        """A run that stops early may end on a validation whose baseline is well behind."""
        if self.seen <= _GROWTH * self.used:
            return ()
        return (
            f"At this validation the baseline had seen {self.used:,} of the {self.seen:,} training "
            "pairs. It is fitted on all of them when training ends, so quote the gap of a test.",
        )
