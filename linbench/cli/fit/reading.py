"""From the files on the command line to inputs and targets that match, sample for sample."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from linbench.baseline.memory import Budget
from linbench.baseline.solver import memory_needed
from linbench.errors import LinbenchError
from linbench.files import gaps
from linbench.files.arrays import SizeCheck, has_columns, parse_array_spec, read_labelled
from linbench.files.labelled import Labelled, Layout, in_time_order, paired

_REMEDY = (
    "If it holds several series, say what tells them apart with --trajectories. Otherwise sort "
    "it, or pass --by-position to take the rows as they stand."
)


@dataclasses.dataclass(frozen=True)
class Source:
    """How files are to be read, and what they are read for.

    Attributes:
        codes: Numbers that mark a missing value.
        dense: Whether each sample is one row of a dense fit, whose memory its shape tells.
    """

    layout: Layout
    codes: Sequence[float]
    by_position: bool
    forecast: bool
    dense: bool
    rank: int | None
    memory_gb: float | None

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
            gaps.report_gaps(side)
        return [sides[0], sides[-1]]

    def _one(self, spec: str, columns: Sequence[str]) -> list[Labelled]:
        layout = dataclasses.replace(self.layout, keep=[*self.layout.keep, *columns])
        data = self._file(spec, layout, self._check(alone=not columns))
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
        if len(x.values) != len(y.values):
            raise LinbenchError(
                f"There are {len(x.values)} inputs but {len(y.values)} targets. Pass one target "
                "per input, with samples along the first axis or that of --sample-dim."
            )
        if not np.array_equal(x.runs, y.runs):  # type: ignore[arg-type]
            raise LinbenchError(f"{x.source} and {y.source} differ in their trajectories.")
        return [x, y]

    def _file(self, spec: str, layout: Layout, check: SizeCheck) -> Labelled:
        data = read_labelled(*parse_array_spec(spec), layout, check)
        data = gaps.with_missing(data, self.codes)
        if self.by_position:
            data = dataclasses.replace(data, labels=None)
        return in_time_order(data, _REMEDY) if self.forecast or data.runs is not None else data

    def _check(self, *, alone: bool, inputs: int | None = None) -> SizeCheck:
        """Refuses what cannot be fitted. A side that is still unknown counts as one number."""

        def check(shape: tuple[int, ...], size: int) -> None:
            budget, count, width = Budget(self.memory_gb), shape[0], math.prod(shape[1:])
            if not self.dense or self.layout.drop:
                budget.require(size / 8, f"Reading {count:,} samples of {width:,} features")
            else:
                p, q = (inputs, width) if inputs else (width, width if alone else 1)
                rank = self.rank and min(self.rank, p, q)
                budget.require(
                    memory_needed(count, p, q, rank, autoencode=alone or p == q),
                    f"Fitting {count:,} samples of {p:,} features at rank {self.rank or 'full'}",
                )

        return check


def stem(spec: str) -> str:
    """The name of a file, without its folder, its suffixes and what follows its colon."""
    return parse_array_spec(spec)[0].resolve().name.lstrip(".").partition(".")[0]
