"""From the files on the command line to inputs and targets that match, sample for sample."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linbench.baseline import memory_needed
from linbench.cli.fit.splitting import require_room_for_windows
from linbench.errors import LinbenchError
from linbench.files import gaps
from linbench.files.arrays import has_columns, parse_array_spec, read_labelled
from linbench.files.codes import with_missing
from linbench.files.columns import number_rows
from linbench.files.labelled import Labelled, Layout
from linbench.files.ordering import in_order, in_time_order, time_order
from linbench.files.pairing import paired
from linbench.files.selection import Size, SizeCheck
from linbench.memory import Budget

_REMEDY = (
    "If it holds several series, say what tells them apart with --trajectories. Otherwise sort "
    "it, or pass --by-position to take the rows as they stand."
)


class Window(NamedTuple):
    lookback: int
    horizon: int


@dataclasses.dataclass(frozen=True)
class Limits:
    """What is to be fitted, and so which sizes are refused before a value is read.

    Attributes:
        window: That of a forecast, or None if each sample is a pair.
        dense: Whether the fit is of the dense form alone, whose memory follows from shapes.
    """

    window: Window | None
    dense: bool
    rank: int | None
    memory_gb: float | None

    def check(self, size: Size, *, dropping: bool, alone: bool, inputs: int | None = None) -> None:
        """Refuse what cannot be fitted. A side that is still unknown counts as one number.

        Args:
            dropping: Whether columns will be left out, so that the width is not yet known.
            alone: Whether the samples are both the inputs and the targets.
            inputs: If the samples are targets, the numbers in an input.
        """
        budget = Budget(self.memory_gb)
        p, q = (inputs, size.width) if inputs else (size.width, size.width if alone else 1)
        if self.dense and self.window is None and not dropping:
            rank = self.rank and min(self.rank, p, q)
            budget.require(
                memory_needed(size.count, p, q, rank, autoencode=alone or p == q),
                f"Fitting {size.count:,} samples of {p:,} features at rank {self.rank or 'full'}",
            )
            return
        # A forecast copies its series, even from a file that is mapped.
        nbytes = size.count * size.width * size.itemsize if self.window else size.nbytes
        budget.require(nbytes / 8, f"Reading {size.count:,} samples of {size.width:,} features")
        if self.window and len(size.lengths) > 1 and not dropping:
            lookback, horizon = self.window
            # The fewest there can be: horizon - 1 are lost where the held-out steps begin.
            count = sum(max(length - lookback - 2 * (horizon - 1), 0) for length in size.lengths)
            each = (lookback * p + horizon * q) * size.itemsize
            require_room_for_windows(count, each, self.memory_gb)


@dataclasses.dataclass(frozen=True)
class Source:
    """How files are to be read.

    Attributes:
        codes: Numbers that mark a missing value.
        by_position: Whether to take samples as they stand, whatever their labels.
    """

    layout: Layout
    codes: Sequence[float]
    by_position: bool
    limits: Limits

    @property
    def forecast(self) -> bool:
        return self.layout.series

    def read(self, inputs: str, targets: str | None, columns: Sequence[str]) -> list[Labelled]:
        """The inputs and the targets, which are one object if they are the same."""
        if targets is not None:
            (path, name), (other, wanted) = map(parse_array_spec, (inputs, targets))
            if wanted and not name and path.resolve() == other.resolve() and has_columns(path):
                targets, columns = None, [wanted]
        sides = self._one(inputs, columns) if targets is None else self._two(inputs, targets)
        if not self.forecast:
            sides = gaps.without_blank_samples(*sides)
        among_inputs = self.forecast and targets is None
        for side in sides[:1] if among_inputs else sides:
            gaps.report_gaps(side, series=self.forecast)
        return [sides[0], sides[-1]]

    def _one(self, spec: str, columns: Sequence[str]) -> list[Labelled]:
        layout = dataclasses.replace(self.layout, keep=[*self.layout.keep, *columns])
        data = self._file(spec, layout, self._check(alone=not columns))
        if self.forecast or data.runs is not None:
            data = in_time_order(data, _REMEDY)
        if not columns:
            return [data]
        targets = data.only(columns)
        # A column's own past is the best guide to its future, but its present would give it away.
        return [data if self.forecast else data.without(columns), targets]

    def _two(self, inputs: str, targets: str) -> list[Labelled]:
        x = self._file(inputs, self.layout, self._check(alone=False))
        layout = (
            self.layout if targets == inputs else dataclasses.replace(self.layout, keep=(), drop=())
        )
        y = self._file(targets, layout, self._check(alone=False, inputs=x.values[0].size))
        y = paired(x, y)
        if x.runs is not None and y.runs is not None and not (x.run_keys and y.run_keys):
            # Nothing names the trajectories, so each side's are taken in their own order.
            x, y = (in_order(side, np.argsort(side.run_numbers, kind="stable")) for side in (x, y))
        if len(x.values) != len(y.values):
            raise LinbenchError(
                f"There are {len(x.values)} inputs but {len(y.values)} targets. Pass one target "
                "per input, with samples along the first axis or that of --sample-dim."
            )
        if not np.array_equal(number_rows([x.run_numbers]), number_rows([y.run_numbers])):
            raise LinbenchError(
                f"{x.source} and {y.source} differ in their trajectories. Give both the same ones."
            )
        if not self.forecast and x.runs is None:
            return [x, y]
        # Pairs stay together, so one side's times order both.
        guide = y if x.times is None and y.times is not None else x
        order = time_order(guide, _REMEDY)
        return [in_order(x, order), in_order(y, order)]

    def _file(self, spec: str, layout: Layout, check: SizeCheck) -> Labelled:
        data = with_missing(read_labelled(*parse_array_spec(spec), layout, check), self.codes)
        return data.without_labels() if self.by_position else data

    def _check(self, *, alone: bool, inputs: int | None = None) -> SizeCheck:
        dropping = bool(self.layout.drop)
        return functools.partial(self.limits.check, dropping=dropping, alone=alone, inputs=inputs)


def stem(spec: str) -> str:
    """The name of a file, without its folder, its suffixes and what follows its colon."""
    return parse_array_spec(spec)[0].resolve().name.lstrip(".").partition(".")[0]
