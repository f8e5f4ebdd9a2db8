"""From predictions to the numbers of a row."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.comparison.near_copies import TRAINING_ROWS, InputSample, near_copies
from linbench.comparison.observation import Observation
from linbench.comparison.report import Report
from linbench.comparison.scoring import Examples, Scorer
from linbench.data.swe.physics import CHANNELS
from linbench.errors import LinbenchError
from linbench.leaderboard.results.result import (
    BEST_POSSIBLE,
    TRAINING_MEAN,
    Reference,
    SampleErrors,
)
from linbench.leaderboard.running.references import ClosedForm
from linbench.leaderboard.running.splits import TaskData
from linbench.leaderboard.sources import one_line
from linbench.metrics.errors import relative_l2, sample_errors, tally
from linbench.metrics.factors import explained_variance
from linbench.tracing.probes.probe import Probe

Predictions = dict[str, Tensor]  # by split

_CHUNK = 250  # samples that are predicted or scored at once
_CURVE_POINTS = 40  # ranks at which a result keeps the baseline's MSE, for the page's chart
_MOST_STORED = 160_000  # samples' errors in one result, which then take 0.85 of its 1 MiB


class Measured(NamedTuple):
    """A model's scores that do not depend on the baseline."""

    errors: dict[str, np.ndarray]  # by split, of each sample, averaged over the seeds
    seed_mses: list[float]
    metrics: dict[str, float]


def measure(data: TaskData, seeds: list[Predictions], rank: int) -> Measured:
    """Score each split that every seed has predictions for."""
    errors, metrics = {}, {}
    for name in [name for name in seeds[0] if all(name in each for each in seeds)]:
        targets, prefix = data.splits[name].targets, "" if name == "test" else f"{name}_"
        errors[name] = np.stack([_by_sample(sample_errors, it[name], targets) for it in seeds])
        found = [_measures(data, rank, each[name], targets) for each in seeds]
        for key in [key for key in found[0] if all(key in each for each in found)]:
            metrics[prefix + key] = float(np.mean([each[key] for each in found]))
    averaged = {name: each.mean(axis=0) for name, each in errors.items()}
    return Measured(averaged, errors["test"].mean(axis=1).tolist(), metrics)


def stored(
    errors: dict[str, np.ndarray], groups: dict[str, np.ndarray] | None = None
) -> dict[str, SampleErrors]:
    """Pack each split's errors for a result. Too many are summed over runs of neighbours."""
    groups = groups or {}
    group = math.ceil(sum(map(len, errors.values())) / _MOST_STORED)
    return {
        name: SampleErrors.packed(_grouped(each, group, groups.get(name)).tolist(), group)
        for name, each in errors.items()
    }


class Judge:
    """Compares models with the closed forms of one rank, from the models' errors alone."""

    def __init__(self, data: TaskData, forms: list[ClosedForm]) -> None:
        self._data, self._forms, self._baseline = data, forms, forms[0]
        self._scorers: dict[str, Scorer] = {}  # they remember the baseline's side of each batch
        predictions = self._predictions(self._baseline.baselines.held_out)
        if "test" not in predictions:
            raise LinbenchError(
                f"The test samples of {data.task.id} differ in size from its training samples, and "
                "the baseline's form takes one size only. Give it test samples of that size."
            )
        self._reports = {name: self._report(name, each) for name, each in predictions.items()}
        self._references = self._reference_rows()

    def report(self, errors: dict[str, np.ndarray], group: int) -> Report:
        """The report on the test split, for a model with these errors."""
        return self._compared(errors, {}, group)[0]

    def rival_errors(self, predictions: Tensor, probe: Probe) -> np.ndarray:
        """Each test sample's error for the blend of the baseline and the model's linear part."""
        return self._scorer("test", predictions, probe).rival_errors()

    def as_reference(self, other: "Judge", name: str) -> Reference | None:
        """The other's baseline, scored against this one's."""
        form = other._baseline
        fitted = form.baselines.held_out
        predictions = self._predictions(fitted)
        return self._reference(name, predictions, form.baselines.rank, fitted.size, form.seconds)

    def fields(self, errors: dict[str, np.ndarray], metrics: dict[str, float], group: int) -> dict:
        """The fields of a result that depend on the baseline. Its notes are the baseline's."""
        report, metrics = self._compared(errors, metrics, group)
        curve, last = self._baseline.curve, len(self._baseline.curve) - 1
        ranks = {
            report.rank,
            *np.geomspace(1, max(last, 1), _CURVE_POINTS).round().astype(int).tolist(),
        }
        shared = "baseline_mse gap interval verdict matching_rank train_floor_mse form forms groups"
        baseline, *others = self._references
        notes = [one_line(note) for note in report.notes]
        if report.gap is None:
            notes.insert(0, "No gap is given, because the baseline's error is only rounding.")
        return {key: getattr(report, key) for key in shared.split()} | {
            "metrics": metrics,
            "notes": notes,
            # Scored as a model, the baseline runs in other batches, which may round differently.
            "references": [baseline.model_copy(update={"mse": report.baseline_mse}), *others],
            "curve": [(r, float(f"{curve[r]:.5g}")) for r in sorted(ranks) if 1 <= r <= last],
        }

    def examples(self, predictions: Tensor) -> Examples:
        examples = self._scorer("test", predictions).examples
        assert examples is not None
        return examples

    def _predictions(self, predict: Callable[[Tensor], Tensor]) -> Predictions:
        """A map's predictions for each scored split whose size it can take."""
        found = {}
        for name, (inputs, targets) in self._data.scored.items():
            try:
                outputs = torch.cat([predict(part.double()) for part in inputs.split(_CHUNK)])
            except LinbenchError:
                if self._data.has_training_size(name):
                    raise
                continue
            if outputs.numel() == targets.numel():
                found[name] = outputs.reshape(targets.shape)
        return found

    def _scorer(self, name: str, predictions: Tensor, probe: Probe | None = None) -> Scorer:
        curve = self._baseline.curve if name == "test" else None
        scorer = Scorer(self._baseline.baselines, curve=curve, earlier=self._scorers.get(name))
        sides = *self._data.splits[name], predictions
        for inputs, targets, predicted in zip(*(side.split(_CHUNK) for side in sides), strict=True):
            scorer.add(Observation(inputs, targets, predicted, probe=probe))
        self._scorers.setdefault(name, scorer)
        return scorer

    def _report(self, name: str, predictions: Tensor) -> Report:
        data, scorer = self._data, self._scorer(name, predictions)
        notes = data.notes if name == "test" else ()
        if name == "test" and data.task.family == "own":
            train = InputSample(TRAINING_ROWS)
            for inputs in data.splits["train"].inputs.split(_CHUNK):
                train.add(Observation(inputs, inputs))
            notes += near_copies(train, scorer.inputs, name)
        report = scorer.report(name, block_size=data.task.block_size, notes=notes)
        assert report is not None
        return replace(report, _groups=data.groups.get(name))

    def _compared(
        self, errors: dict[str, np.ndarray], metrics: dict[str, float], group: int = 1
    ) -> tuple[Report, dict[str, float]]:
        """The report on the test split, and the metrics with the gap on each other split."""
        reports = {
            name: replace(
                report,
                model_errors=errors[name],
                baseline_errors=_grouped(report.baseline_errors, group, report._groups),
                _groups=_of_runs(report._groups, group),
            )
            for name, report in self._reports.items()
            if name in errors
        }
        test = reports.pop("test")
        gaps = {f"{name}_gap": it.gap for name, it in reports.items() if it.gap is not None}
        return test, {key: it for key, it in metrics.items() if not key.endswith("_gap")} | gaps

    def _reference_rows(self) -> list[Reference]:
        """Score the closed forms, the noise-free targets and the training mean as models."""
        data, rows = self._data, []
        for form in self._forms:
            fitted, rank = form.baselines.held_out, form.baselines.rank
            predictions = self._predictions(fitted)
            rows.append(self._reference(form.name, predictions, rank, fitted.size, form.seconds))
        rows.append(self._reference(BEST_POSSIBLE, data.noise_free_targets, data.max_rank))
        mean = data.target_mean
        predictions = self._predictions(lambda inputs: mean.expand(len(inputs), -1))
        rows.append(self._reference(TRAINING_MEAN, predictions, 0, len(mean)))
        return [row for row in rows if row is not None]

    def _reference(
        self,
        name: str,
        predictions: Predictions,
        rank: int,
        parameters: int | None = None,
        seconds: float | None = None,
    ) -> Reference | None:
        """The row for these predictions, or None if they lack the test split."""
        if "test" not in predictions:
            return None
        errors, _, metrics = measure(self._data, [predictions], rank)
        report, metrics = self._compared(errors, metrics)
        shared = {key: getattr(report, key) for key in "gap interval verdict matching_rank".split()}
        facts: dict[str, Any] = {"rank": rank, "parameters": parameters, "seconds": seconds}
        return Reference(name=name, mse=report.model_mse, metrics=metrics, **shared, **facts)


def _of_runs(codes: np.ndarray | None, run: int) -> np.ndarray | None:
    """The code of the first sample in each of `_grouped`'s runs."""
    return codes if codes is None or run == 1 else np.sort(codes)[::run]


def _grouped(errors: np.ndarray, group: int, codes: np.ndarray | None) -> np.ndarray:
    """Sums over runs of neighbours, scaled to keep the mean. Samples of one code are neighbours."""
    if codes is not None and group > 1:
        errors = errors[np.argsort(codes, kind="stable")]
    sums = np.add.reduceat(errors, np.arange(0, len(errors), group))
    return sums * (len(sums) / len(errors))


def _by_sample(function: Callable[..., np.ndarray], *sides: Tensor) -> np.ndarray:
    """Apply `function` chunk by chunk, so that overlapping windows are never copied whole."""
    parts = zip(*(side.split(_CHUNK) for side in sides), strict=True)
    return np.concatenate([function(*part) for part in parts])


def _measures(data: TaskData, rank: int, predictions: Tensor, targets: Tensor) -> dict[str, float]:
    """The metrics of one split: those of every task, and those of the task's domain."""
    measures = {}
    squared, absolute = _by_sample(
        lambda *parts: np.stack(tally(*parts)[:2], axis=1), predictions, targets
    ).T
    power = _by_sample(lambda part: tally(0 * part, part).squared, targets)
    if power.any():
        measures["nrmse"] = math.sqrt(squared.sum() / power.sum())
        measures["relative_l2"] = relative_l2(squared, power)
    measures["mae"] = absolute.sum() / targets.numel()
    if data.task.family == "shallow water":
        for channel, name in enumerate(CHANNELS):
            errors = predictions[:, channel].double() - targets[:, channel]
            measures[f"{name}_mae"] = float(errors.abs().mean())
            measures[f"{name}_rmse"] = float(errors.square().mean().sqrt())
    if data.task.family == "market" and bool(predictions.diff(dim=0).any()):
        # CEV depends on the bottleneck's coordinates, which a model could choose to inflate it.
        # The predictions' principal series depend on the map alone.
        centred = predictions.double() - data.target_mean
        directions = torch.linalg.svd(centred, full_matrices=False).Vh[:rank]
        if len(directions) < len(targets) - 1:
            with warnings.catch_warnings(action="ignore"):
                found = explained_variance(targets, centred @ directions.T)
            measures |= {"cev": found.cev, "balance": found.balance}
    return measures
