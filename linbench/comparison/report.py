"""The outcome of comparing a model with its baseline."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from linbench.baseline import DENSE, first_rank_within
from linbench.comparison import display, wording
from linbench.metrics.bootstrap import gap_interval, interval_note
from linbench.metrics.verdict import TIE, Verdict, is_conclusive, verdict_of
from linbench.tracing.remedies import UNCHECKED


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """A model and the optimal linear map of its rank, scored on the same held-out samples.

    `print(report)` gives the verdict in words, and a notebook shows it with its plot.

    Attributes:
        split: What was scored: "val" or "test".
        rank: The rank at which the two are compared.
        train_floor_mse: The least training error of any map of that rank, where it is known.
        ridge: The baseline's ridge.
        form: The baseline's, in words, such as "7×7 convolution".
        forms: The leading forms, each with its MSE on the samples that chose among them. Without
            a search, it holds only the baseline, with its MSE on the scored samples.
        dense_mse: Of the paper's dense map on these samples. None where that map is not at hand:
            it was too costly, a checkpoint had no room for it, the samples are on another grid,
            or the baseline was given.
        measures: `model_mae`, `baseline_mae`, `model_relative_l2` and `baseline_relative_l2`.
        gap_by_channel, gap_by_lead_time: None where the targets have no such axis.
        curve: `curve[r]` is the baseline's MSE on these samples at rank r.
        model_errors, baseline_errors: The MSE of each sample.
        notes: What to know before quoting the gap.
    """

    split: str
    rank: int
    train_floor_mse: float | None
    ridge: float
    curve: np.ndarray = field(repr=False)
    model_errors: np.ndarray = field(repr=False)
    baseline_errors: np.ndarray = field(repr=False)
    form: str = DENSE
    forms: dict[str, float] = field(default_factory=dict, repr=False)
    dense_mse: float | None = None
    measures: dict[str, float] = field(default_factory=dict)
    gap_by_channel: np.ndarray | None = field(default=None, repr=False)
    gap_by_lead_time: np.ndarray | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    _rounding: float = field(default=0.0, repr=False)  # an MSE that is only rounding
    _block_size: int | None = field(default=None, repr=False)
    _groups: np.ndarray | None = field(default=None, repr=False)  # a code for each sample
    _interval_note: str | None = field(default=None, repr=False)
    _rival_errors: np.ndarray | None = field(default=None, repr=False)  # see comparison/rival.py

    def __post_init__(self) -> None:
        """Put what there is to say of the interval among the notes, in place of a copy's."""
        notes = tuple(note for note in self.notes if note != self._interval_note)
        errors = self.model_errors, self.baseline_errors
        note = None
        if self._has_finite_gap:
            note = interval_note(*errors, self._block_size, self._groups)
        object.__setattr__(self, "_interval_note", note)
        object.__setattr__(self, "notes", (*notes, note) if note else notes)

    @property
    def samples(self) -> int:
        return len(self.model_errors)

    @property
    def groups(self) -> int | None:
        """How many groups the samples come in. None if no groups were given."""
        return None if self._groups is None else len(np.unique(self._groups))

    @property
    def model_mse(self) -> float:
        return float(self.model_errors.mean())

    @property
    def baseline_mse(self) -> float:
        return float(self.baseline_errors.mean())

    @property
    def difference(self) -> float:
        """model_mse − baseline_mse."""
        return self.model_mse - self.baseline_mse

    @property
    def gap(self) -> float | None:
        """model_mse / baseline_mse − 1. None where the baseline's error is only rounding."""
        exact = self.baseline_mse <= self._rounding
        return None if exact else self.model_mse / self.baseline_mse - 1

    @property
    def _has_finite_gap(self) -> bool:
        return self.gap is not None and math.isfinite(self.gap)

    @cached_property
    def interval(self) -> tuple[float, float] | None:
        """The gap's paired 95% interval. None without a gap, or with too few samples."""
        if not self._has_finite_gap:
            return None
        return gap_interval(self.model_errors, self.baseline_errors, self._block_size, self._groups)

    @property
    def nonlinear_gap(self) -> float | None:
        """The gap to a blend of the baseline and the linear map inside the model.

        It is the part of a win that is owed to nonlinearity. None where it was not examined, as
        for a model that does not beat the baseline.
        """
        if self._rival_errors is None:
            return None
        rival_mse = float(self._rival_errors.mean())
        return self.model_mse / rival_mse - 1 if rival_mse else 0.0

    @cached_property
    def nonlinear_interval(self) -> tuple[float, float] | None:
        """The 95% interval of `nonlinear_gap`."""
        if self._rival_errors is None:
            return None
        if not self._rival_errors.any():  # the model is affine, and exact
            return 0.0, 0.0
        return gap_interval(self.model_errors, self._rival_errors, self._block_size, self._groups)

    @property
    def verdict(self) -> Verdict | None:
        """The model "beats" or "trails" only if the whole interval says so; else it "ties".

        It also "ties" if `nonlinear_interval` reaches zero: then a linear map does as well.
        None where there are too few samples for an interval, or a check of the model could not
        run; `notes` says so. An exact baseline, or a model whose error is not finite, needs no
        interval.
        """
        if UNCHECKED in self.notes:
            return None
        if not self._has_finite_gap:
            return "ties" if self.model_mse <= self._rounding else "trails"
        return verdict_of(self.interval, self.nonlinear_interval)

    @property
    def conclusive(self) -> bool:
        """False without a verdict, and for a tie that leaves room for a difference of over 5%."""
        return is_conclusive(self.verdict, self.interval, self.nonlinear_interval)

    @property
    def matching_rank(self) -> int | None:
        """The lowest rank on `curve` that is as good as the model, if there is one."""
        return first_rank_within(self.curve, self.model_mse * (1 + TIE))

    def to_dict(self) -> dict[str, Any]:
        """The scalars, the intervals' ends, the verdict and the notes."""
        names = "split rank samples model_mse baseline_mse difference gap verdict matching_rank"
        values = {name: getattr(self, name) for name in names.split()}
        low, high = self.interval or (None, None)
        nonlinear_low, nonlinear_high = self.nonlinear_interval or (None, None)
        return values | {
            "groups": self.groups,
            "gap_low": low,
            "gap_high": high,
            "conclusive": self.conclusive,
            "nonlinear_gap": self.nonlinear_gap,
            "nonlinear_gap_low": nonlinear_low,
            "nonlinear_gap_high": nonlinear_high,
            "train_floor_mse": self.train_floor_mse,
            "ridge": self.ridge,
            "form": self.form,
            "dense_mse": self.dense_mse,
            **self.measures,
            "notes": " ".join(self.notes),
        }

    def to_latex(self, name: str = "Model", *, header: bool = False) -> str:
        """A row for a LaTeX `tabular` of seven columns. It needs no package.

        The columns are the name, the rank, the baseline's form, both MSEs, the gap and any
        nonlinear gap with their intervals, and the verdict. The notes come first, as comments.

        Args:
            name: What to call the model. It is plain text: LaTeX's special characters are escaped.
            header: Put a row of headings above it.
        """
        return display.latex_row(self, str(name), header=header)

    def _repr_html_(self) -> str:
        return display.notebook_html(self)

    def __str__(self) -> str:
        return wording.in_words(self)
