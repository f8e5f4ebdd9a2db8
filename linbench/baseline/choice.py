"""Choose the baseline: the form, ridge and rank of least error on pairs that were not fitted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import order
from linbench.baseline.cutting import Cut, baseline_of, cut
from linbench.baseline.evidence import Contender, clearly_better, passed_over, winner_of
from linbench.baseline.forms.base import Data
from linbench.baseline.forms.dense import DenseMap
from linbench.baseline.forms.shared import SharedMap
from linbench.baseline.memory import Budget
from linbench.baseline.model import LinearBaseline
from linbench.baseline.pairs import Pairs, in_chunks
from linbench.baseline.resizing import Resizer, roughness
from linbench.baseline.search import FAMILIES, Tell, stacks
from linbench.baseline.stacking import Search, Stack

_HELD_OUT = 0.2
_BLOCKS = 6  # of validation samples that overlap in time, at most
_FEW_NUMBERS, _FEW_WINDOWS = 1000, 256  # validation data under these is topped up


class Exact(NamedTuple):
    """A closed form that tunes nothing on validation data: the paper's, or a known operator's."""

    whole: LinearBaseline  # on all training pairs
    fit: Callable[[Pairs], LinearBaseline]


@dataclass(frozen=True)
class Choice:
    """`train` is in the order that it came, if there is no `val`.

    `summary` is a few pairs with the moments of `train`, where the forms need nothing more.
    """

    train: Pairs
    val: Pairs | None
    rank: int
    affine: bool
    budget: Budget
    tell: Tell
    summary: Pairs | None = None

    def best(self, exact: list[Exact], families: dict[str, Search] = FAMILIES) -> LinearBaseline:
        """The first of `exact`, or a simpler form, stands unless another is clearly better."""
        fitted, held_out = self._split()
        held_out = _in_blocks(held_out)
        lessons = fitted if self.summary is None or fitted is not self.train else self.summary
        data = Data.centred(lessons, held_out, self.rank, self.affine, self.budget)
        papers = [self._exact(each, fitted, held_out) for each in exact]
        found = stacks(data, families, papers[-1].error if papers else 0, self.tell)
        data.memo.clear()
        forms, listed = self._cut(found, fitted, papers)
        contenders = [*papers, *forms]
        winner = winner_of(papers, forms, held_out)
        self.tell(winner.words)
        baseline = winner.build()
        listed |= {each.words: each.error for each in contenders}
        baseline.forms = dict(sorted(listed.items(), key=lambda item: item[1]))
        baseline.notes = passed_over(winner, contenders)
        if self.rank == data.shapes.max_rank:
            baseline.resizer = _resizer(found, winner, fitted)
        return baseline

    def _cut(
        self, found: dict[str, Stack], fitted: Pairs, papers: list[Contender]
    ) -> tuple[list[Contender], dict[str, float]]:
        """The forms at the model's rank, simplest first; and those that lose even at full rank."""
        contenders: dict[str, Contender] = {}
        hopeless, narrow = {}, self.rank < fitted.shapes.max_rank
        for name, stack in sorted(found.items(), key=lambda item: item[1].error):
            bar = min((each.error for each in [*papers, *contenders.values()]), default=math.inf)
            if narrow and stack.maps and stack.error > bar:
                hopeless[f"{stack.words}, at full rank"] = stack.error
            else:
                self.tell(f"cutting to rank {self.rank}")
                contenders[name] = self._structured(cut(stack), fitted)
        return [contenders[name] for name in found if name in contenders], hopeless

    def _split(self) -> tuple[Pairs, Pairs]:
        """The pairs to fit, and those that choose: if too few, with the last training pairs."""
        train, val = self.train, self.val
        if val is not None and (len(val) >= _FEW_WINDOWS or not train.can_hold_out):
            return train, val
        in_time = order.time_order(train)
        if val is not None and in_time is None and val.numbers >= _FEW_NUMBERS:
            return train, val
        places = torch.from_numpy(
            order.by_first_target(train) if in_time is None else in_time.order
        )
        count = math.ceil(_HELD_OUT * len(train))
        last = train[places[-count:]]
        return train[places[:-count]], last if val is None else val.joined(last)

    def _exact(self, exact: Exact, fitted: Pairs, val: Pairs) -> Contender:
        self.tell(exact.whole.form)
        trial = exact.whole if fitted is self.train else exact.fit(fitted)
        trial = trial.truncate(max(min(self.rank, trial.rank), 1))

        def errors(rank: int) -> Tensor:
            baseline = trial.truncate(min(rank, trial.rank))
            return val.errors(
                in_chunks(lambda rows: baseline(rows).reshape(len(rows), -1), val.inputs)
            )

        curve = trial.rank_curve(val.inputs, val.targets, mask=val.weights)[1:]
        lower, whole = int(np.argmin(curve)) + 1 if len(curve) else 1, errors(self.rank)
        if lower < len(curve) and clearly_better(fewer := errors(lower), whole):
            narrow = _ending_at(exact.whole, lower)
            return Contender(narrow.form, fewer, lambda: narrow)
        return Contender(exact.whole.form, whole, lambda: exact.whole.replace())

    def _structured(self, chosen: Cut, fitted: Pairs) -> Contender:
        def build() -> LinearBaseline:
            stack = chosen.stack
            if fitted is not self.train:
                everything = Data.centred(self.train, None, self.rank, self.affine, self.budget)
                stack = stack.refitted(everything)
            return baseline_of(chosen, stack, self.train)

        maps = chosen.stack.maps
        lean = len(maps) == 1 and not isinstance(maps[0], DenseMap) and chosen.basis is None
        shared = len(maps) == 1 and isinstance(maps[0], SharedMap)
        return Contender(chosen.words, chosen.errors, build, lean, shared)


def _in_blocks(val: Pairs) -> Pairs:
    """Samples that overlap in time are evidence only in runs that are longer than two pairs."""
    if len(val) < 4 * _BLOCKS or (in_time := order.time_order(val)) is None:
        return val
    runs = int(len(val) / (2 * in_time.overlap))
    ordered = val[torch.from_numpy(in_time.order)]
    return replace(ordered, blocks=min(max(runs, 1), _BLOCKS), time_axis=in_time.axis)


def _ending_at(baseline: LinearBaseline, rank: int) -> LinearBaseline:
    """Cut to that rank for good: any further components are zero."""
    narrow = baseline.truncate(min(rank, baseline.rank))
    spectrum = torch.cat([narrow.spectrum[:-1], narrow.spectrum.new_zeros(1)])
    return narrow.replace({"spectrum": spectrum}, form=f"{baseline.form}, cut to rank {rank}")


def _resizer(found: dict[str, Stack], winner: Contender, train: Pairs) -> Resizer | None:
    """From the best form that works on any grid."""
    shape = train.shapes.inputs
    free = [s for s in found.values() if len(s.maps) == 1 and s.maps[0].resized(shape) is not None]
    if not free or shape != train.shapes.main:
        return None
    stack = min(free, key=lambda stack: stack.error)
    (cellwise,) = stack.maps
    on_a_grid = (
        "convolutions" in found
        and found["convolutions"].maps[0].source.axes == cellwise.source.axes
    )
    return Resizer(
        cellwise=cellwise,
        bias=stack.channel_bias(cellwise.target, stack.biases()[1]),
        shortfall=stack.error / max(winner.error, 1e-300) - 1,
        periodic="Fourier" in winner.words,
        roughness=roughness(cellwise.source, train.thinned(2**22).inputs) if on_a_grid else None,
    )
