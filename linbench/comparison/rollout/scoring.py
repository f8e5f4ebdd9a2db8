"""Score a model's rollouts beside the baseline's, as a whole and at each lead time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linbench.comparison import rival
from linbench.comparison.linear_part import linear_part
from linbench.comparison.report import Report
from linbench.comparison.rollout import wording
from linbench.comparison.rollout.linear import LinearRollout
from linbench.comparison.rollout.report import Pictured, RolloutReport
from linbench.comparison.rollout.unrolling import DIVERGED
from linbench.comparison.scoring import SOLVER_ROUNDING
from linbench.comparison.subsample import probed_samples
from linbench.comparison.wording import not_examined
from linbench.errors import ProbeError
from linbench.metrics.errors import tally
from linbench.metrics.fields import field_axis, normalised_errors
from linbench.tracing.probes.probe import Inputs, Probe

Rivals = tuple[np.ndarray, ProbeError | None]  # their errors, and why any of those are NaN

_PROBED = 128  # rollouts. Fewer are each probed several times, to average out the anchors' luck


@dataclass(frozen=True, eq=False)
class RolloutScorer:
    """Held-out rollouts and their baseline. Arrays of errors are (samples, steps).

    Attributes:
        history: The model's inputs, such as (samples, lookback, *state).
        future: (samples, steps, *state), like all predictions.
        groups: A code for each sample. Without them, the samples may be neighbours in time.
        weights: Like `future`: what each squared error is multiplied by.
    """

    history: Tensor
    future: Tensor
    linear: LinearRollout
    groups: np.ndarray | None
    block_size: int | None = None
    weights: Tensor | None = None

    def errors(self, predictions: Tensor) -> np.ndarray:
        """The MSE of each state. It is infinite where the prediction is not finite."""
        by_step = []
        for step in range(self.future.shape[1]):
            weights = None if self.weights is None else self.weights[:, step]
            by_step.append(tally(predictions[:, step], self.future[:, step], weights).squared)
        errors = np.stack(by_step, axis=1) / self.future[0, 0].numel()
        return np.where(np.isnan(errors), np.inf, errors)

    @cached_property
    def baseline_errors(self) -> np.ndarray:
        return self.errors(self.linear.predictions)

    @cached_property
    def power(self) -> float:
        """The data's mean square, at the step where it is largest."""
        return float(self.errors(torch.zeros(()).expand(self.future.shape)).mean(axis=0).max())

    @property
    def limit(self) -> float:
        """The MSE above which a state has diverged."""
        return DIVERGED**2 * (self.power or 1.0)

    def diverged_at(self, errors: np.ndarray) -> int | None:
        """The first lead time, from 1, at which any rollout's error is over the limit."""
        diverged = (errors > self.limit).any(axis=0)
        return int(diverged.argmax()) + 1 if diverged.any() else None

    def report(self, split: str, predictions: Tensor, notes: tuple[str, ...] = ()) -> RolloutReport:
        errors = self.errors(predictions)
        report = self.of_errors(split, errors, self.diverged_at(errors))
        by_lead_time = dict(report.by_lead_time)
        measures: dict[str, float] = {}
        sides = {"model": predictions, "baseline": self.linear.predictions}
        if self.weights is None:  # the published measures have no weights
            for side, values in sides.items():
                values = values.nan_to_num(math.inf, math.inf, math.inf)
                found = normalised_errors(values, self.future)
                by_lead_time |= {f"{side}_{name}": each for name, each in found.items()}
                measures |= {f"{side}_{name}": each for name, each in summarised(found).items()}
        shown = (_line(each[0]) for each in (self.future, self.linear.predictions, predictions))
        return replace(
            report,
            notes=(*notes, *report.notes),
            measures=measures,
            by_lead_time=by_lead_time,
            _pictured=Pictured(*shown),
        )

    def of_errors(self, split: str, errors: np.ndarray, diverged_at: int | None) -> RolloutReport:
        """As much of a report as follows from the model's errors alone."""
        leads = tuple(
            Report(**self._fields(split, slice(step, step + 1)), model_errors=errors[:, step])
            for step in range(errors.shape[1])
        )
        return RolloutReport(
            **self.overall(split, errors.mean(axis=1)),
            notes=self.linear.notes,
            gap_by_lead_time=np.array([np.nan if it.gap is None else it.gap for it in leads]),
            diverged_at=diverged_at,
            by_lead_time={
                "model_mse": errors.mean(axis=0),
                "baseline_mse": self.baseline_errors.mean(axis=0),
            },
            baseline_by_lead_time=self.linear.kinds,
            _leads=leads,
        )

    def overall(self, split: str, errors: np.ndarray) -> dict[str, Any]:
        """The fields of a `Report` over all lead times, from each sample's mean error."""
        fields = self._fields(split, slice(None)) | {"model_errors": errors}
        form = wording.form(self.linear.kinds, self.linear.form)
        return fields | {"form": form, "forms": {form: float(self.baseline_errors.mean())}}

    def examined(self, report: RolloutReport, find_rivals: Callable[[], Rivals]) -> RolloutReport:
        """The report, with the nonlinear gaps if the model would beat the baseline anywhere."""
        beats = report.verdict == "beats"
        if not beats and not report.ahead_until:
            return report
        rivals, failure = find_rivals()
        missing = np.isnan(rivals.sum(axis=0))
        leads = tuple(
            lead if absent else replace(lead, _rival_errors=errors)
            for lead, errors, absent in zip(report._leads, rivals.T, missing, strict=True)
        )
        report = replace(report, _leads=leads)
        if beats and not missing.all():  # the other leads may be enough to show a linear win
            known = np.where(missing, self.baseline_errors, rivals)
            report = replace(report, _rival_errors=known.mean(axis=1))
        if failure is not None and (beats or missing[: report.ahead_until].any()):
            report = replace(report, notes=(*report.notes, not_examined(failure)))
        return report

    def rival_errors(self, errors: np.ndarray, probe: Probe | None, inputs: Inputs = ()) -> Rivals:
        """The errors of the best linear rival at each lead time.

        The unrolled model maps a history to all later states. Its linear part is therefore one
        direct map for each lead time, and each is blended with that lead's baseline. An affine
        model stays affine when it is unrolled, so it is its own rival.

        Args:
            probe: Gives whole rollouts.
            inputs: What it takes, if that is not just `history`.
        """
        rivals, failure = np.full(errors.shape, np.nan), None
        if probe is None:
            return rivals, ProbeError("linbench has no way to run the model on other inputs")
        count, steps = errors.shape
        affordable = probed_samples(self.future[0].numel())
        chosen = np.sort(np.random.default_rng(0).permutation(count)[:affordable])
        repeats = max(min(_PROBED, affordable) // count, 1)
        rows = torch.from_numpy(np.tile(chosen, repeats))
        inputs = [values[rows] for values in inputs or (self.history,)]
        try:
            model = probe(inputs)
            estimates = linear_part(probe, inputs, model)
        except ProbeError as error:
            return rivals, error
        size = self.future[0, 0].numel()
        for step in range(steps):
            own = slice(step * size, (step + 1) * size)
            baseline, truth = (
                it[rows, step].flatten(1).double() for it in (self.linear.predictions, self.future)
            )
            weights = 1.0 if self.weights is None else self.weights[rows, step].flatten(1)
            terms = np.full((len(rival.Terms._fields), count), np.nan)
            try:
                found = rival.blend_terms(
                    model[:, own], estimates[..., own], baseline, truth, weights
                )
                terms[:, chosen] = np.reshape(found, (len(terms), repeats, -1)).mean(axis=1) / size
                rivals[:, step] = rival.rival_errors(
                    errors[:, step], self.baseline_errors[:, step], rival.Terms(*terms)
                )
            except ProbeError as error:
                failure = failure or error
        return rivals, failure

    @cached_property
    def _mean_errors(self) -> np.ndarray:
        """Of the training mean, at each lead time."""
        return self.errors(self.linear.mean.expand(self.future.shape)).mean(axis=0)

    def _fields(self, split: str, steps: slice) -> dict[str, Any]:
        """What a report on these steps holds, but for the model's errors."""
        mean_mse = float(self._mean_errors[steps].mean())
        # Each step rounds the state once more, and those errors add up like a random walk.
        last_lead = steps.stop or len(self._mean_errors)
        roundings = 1 + last_lead
        eps = torch.finfo(self.future.dtype).eps
        return {
            "split": split,
            "rank": self.future[0, 0].numel(),
            "train_floor_mse": None,
            "ridge": self.linear.ridge,
            "curve": np.array([mean_mse]),
            "baseline_errors": self.baseline_errors[:, steps].mean(axis=1),
            "_rounding": roundings * (eps**2 * self.power + SOLVER_ROUNDING * mean_mse),
            "_groups": self.groups,
            "_block_size": self.block_size,
        }


def summarised(by_lead_time: dict[str, np.ndarray]) -> dict[str, float]:
    """The means over the lead times that have a value, and the geometric mean of the nRMSE."""
    found = {name: float(np.nanmean(values)) for name, values in by_lead_time.items()}
    if "nrmse" in by_lead_time:
        logarithms = np.log(by_lead_time["nrmse"].clip(np.finfo(float).tiny))
        found["geometric_nrmse"] = float(np.exp(np.nanmean(logarithms)))
    return found


def _line(states: Tensor) -> np.ndarray:
    """From (steps, *state) to (steps, points): the first field, through the middle of the grid."""
    if (axis := field_axis(tuple(states.shape[1:]))) is not None:
        states = states.select(axis + 1, 0)
    while states.ndim > 2:
        states = states[:, states.shape[1] // 2]
    return states.reshape(len(states), -1).double().numpy().copy()
