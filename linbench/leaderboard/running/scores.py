"""From predictions to the numbers of a row."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.comparison.report import Report, averaged
from linbench.comparison.scoring import Examples, Scorer
from linbench.data.swe.physics import CHANNELS
from linbench.leaderboard.results.result import Reference
from linbench.leaderboard.running.references import ClosedForm
from linbench.leaderboard.running.splits import TaskData
from linbench.metrics.factors import explained_variance

Predictions = dict[str, Tensor]  # by split

_CHUNK = 250


class Score(NamedTuple):
    report: Report  # of the test split, with each sample's error averaged over the seeds
    seed_mses: list[float]
    metrics: dict[str, float]
    examples: Examples


def score(data: TaskData, reference: ClosedForm, seeds: list[Predictions]) -> Score:
    reports: dict[str, list[Report]] = {}
    metrics, examples = {}, None
    for name in seeds[0]:
        inputs, targets = data.splits[name]
        reports[name], measures = [], []
        for predictions in seeds:
            scorer = Scorer(reference.baselines, curve=reference.curve if name == "test" else None)
            for parts in zip(
                *(t.split(_CHUNK) for t in (inputs, targets, predictions[name])), strict=True
            ):
                scorer.update(*parts)
            report = scorer.report(name, block_size=data.task.block_size)
            assert report is not None
            reports[name].append(report)
            measures.append(_measures(data, reference, report, predictions[name], targets))
            examples = examples or (scorer.examples if name == "test" else None)
        prefix = "" if name == "test" else f"{name}_"
        for key in [key for key in measures[0] if all(key in each for each in measures)]:
            metrics[prefix + key] = float(np.mean([each[key] for each in measures]))
        if prefix and (gap := averaged(reports[name]).gap) is not None:
            metrics[f"{prefix}gap"] = gap
    assert examples is not None
    return Score(
        averaged(reports["test"]), [r.model_mse for r in reports["test"]], metrics, examples
    )


def reference_rows(data: TaskData, forms: list[ClosedForm]) -> list[Reference]:
    """Each closed form, and then the training mean, scored as if they were models."""

    def row(name: str, predict: Any, **facts: Any) -> Reference:
        predictions = {split: predict(inputs) for split, (inputs, _) in data.scored.items()}
        report, _, metrics, _ = score(data, forms[0], [predictions])
        shared = {
            key: getattr(report, key) for key in ("gap", "interval", "verdict", "matching_rank")
        }
        return Reference(name=name, mse=report.model_mse, metrics=metrics, **shared, **facts)

    rows = []
    for form in forms:
        fitted = form.baselines.held_out
        size = fitted.encoder.numel() + fitted.decoder.numel() + len(fitted.target_mean)
        facts: dict[str, Any] = {
            "rank": form.baselines.rank,
            "parameters": size,
            "seconds": form.seconds,
        }
        rows.append(row(form.name, lambda x, fitted=fitted: fitted(x.double()), **facts))
    mean = fitted.target_mean
    facts = {"rank": 0, "parameters": len(mean), "seconds": None}
    return [*rows, row("training mean", lambda x: mean.expand(len(x), -1), **facts)]


def _measures(
    data: TaskData, reference: ClosedForm, report: Report, predictions: Tensor, targets: Tensor
) -> dict[str, float]:
    predictions, measures = predictions.reshape(targets.shape), {}
    if power := float(torch.linalg.vector_norm(targets, dtype=torch.float64)) ** 2:
        measures["nrmse"] = (report.model_mse * targets.numel() / power) ** 0.5
    if data.task.family == "shallow water":
        for channel, name in enumerate(CHANNELS):
            errors = predictions[:, channel].double() - targets[:, channel]
            measures[f"{name}_mae"] = float(errors.abs().mean())
            measures[f"{name}_rmse"] = float(errors.square().mean().sqrt())
    if data.task.family == "market" and bool(predictions.diff(dim=0).any()):
        # CEV depends on the bottleneck's coordinates, which a model could choose to inflate it.
        # The predictions' principal series depend on the map alone.
        centred = predictions.double() - reference.baselines.held_out.target_mean
        directions = torch.linalg.svd(centred, full_matrices=False).Vh[: report.rank]
        if len(directions) < len(targets) - 1:
            with warnings.catch_warnings(action="ignore"):
                found = explained_variance(targets, centred @ directions.T)
            measures |= {"cev": found.cev, "balance": found.balance}
    return measures
