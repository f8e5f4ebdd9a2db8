"""The outcome of unrolling a model beside its baseline."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from linbench.comparison import display
from linbench.comparison.report import Report
from linbench.comparison.rollout import wording
from linbench.metrics.verdict import Verdict
from linbench.tracing.remedies import UNCHECKED


class Pictured(NamedTuple):
    """One line through the first trajectory's states, as (steps, points)."""

    truth: np.ndarray
    baseline: np.ndarray
    model: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class RolloutReport(Report):
    """A `Report` whose samples are whole rollouts. Its MSEs are means over all lead times.

    In each array by lead time, item 0 is for one step ahead.

    Attributes:
        diverged_at: The first step at which any of the model's rollouts was not finite, or was
            wrong by 100 times the size of the data. Such a model trails. None if there is none.
        by_lead_time: `model_mse`, `model_nrmse` and `model_vrmse`, and the baseline's likewise.
        baseline_by_lead_time: "iterated", "direct" or "mean".
        measures: The means of the nRMSE and the VRMSE over the lead times, and as
            `model_geometric_nrmse` and `baseline_geometric_nrmse`, APEBench's score.
    """

    diverged_at: int | None
    by_lead_time: dict[str, np.ndarray] = field(repr=False)
    baseline_by_lead_time: tuple[str, ...] = field(repr=False)
    _leads: tuple[Report, ...] = field(repr=False)  # the comparison at each lead time alone
    _pictured: Pictured | None = field(default=None, repr=False)

    @property
    def steps(self) -> int:
        """How far the model was unrolled."""
        return len(self._leads)

    @cached_property
    def interval_by_lead_time(self) -> np.ndarray:
        """(steps, 2): the 95% interval of each gap by itself; NaN where there is none."""
        return np.array([lead.interval or (np.nan, np.nan) for lead in self._leads])

    @cached_property
    def ahead_until(self) -> int:
        """The model beats the baseline at every lead time up to this one; 0 if not at the first.

        As for any verdict, a lead does not count if a linear map inside the model does as well.
        It is also 0 if a check of the model could not run.
        """
        if UNCHECKED in self.notes:
            return 0
        for passed, lead in enumerate(self._leads):
            if lead.verdict != "beats" or passed + 1 == self.diverged_at:
                return passed
        return self.steps

    @property
    @override
    def verdict(self) -> Verdict | None:
        """As for a `Report`, over all lead times. A model that diverges trails."""
        return "trails" if self.diverged_at is not None else super().verdict

    @override
    def to_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("steps", "ahead_until", "diverged_at")}
        return super().to_dict() | own

    @override
    def _repr_html_(self) -> str:
        from linbench import plots

        return display.html_of(self, {"Both errors by lead time": plots.rollout(self)})

    @override
    def __str__(self) -> str:
        return wording.in_words(self)
