"""Rollout tasks: a model is trained on single steps, and judged on whole test trajectories."""

import json
import time
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor, nn
from xxhash import xxh3_128

import linbench
from linbench.comparison.report import Report
from linbench.comparison.rollout import wording
from linbench.comparison.rollout.linear import LinearRollout, linear_rollout
from linbench.comparison.rollout.report import RolloutReport
from linbench.comparison.rollout.scoring import Rivals, RolloutScorer, summarised
from linbench.comparison.rollout.unrolling import scale_of, unroll
from linbench.comparison.scoring import Examples
from linbench.errors import LinbenchError
from linbench.leaderboard.results.result import (
    TRAINING_MEAN,
    Reference,
    Result,
    Rollout,
    SampleErrors,
)
from linbench.leaderboard.running import predicting, scores
from linbench.leaderboard.running.judgement import examine_win, stored_nonlinear_gap
from linbench.leaderboard.running.references import cache_folder
from linbench.leaderboard.running.splits import TaskData
from linbench.leaderboard.sources import one_line
from linbench.metrics.fields import normalised_errors
from linbench.storage import atomic_path
from linbench.tracing.probes.probe import Inputs, Probe

_CAPPED = "Its errors are capped at the size that counts as divergence, to give it a finite MSE."


def unroller(model: nn.Module, device: torch.device, data: TaskData, alone: bool) -> Probe:
    """A probe from first states to whole rollouts. The model keeps nothing between steps."""
    starts, future = data.splits["test"]
    scale = scale_of(*data.trajectories.values())

    def step(history: Tensor) -> Tensor:
        return predicting.call(model, history[:, 0], history[:, 0].shape)

    def rollouts(inputs: Inputs) -> Tensor:
        model.to(device)
        return unroll(step, inputs[0].reshape(-1, 1, *starts.shape[1:]), future.shape[1], scale)

    return Probe(rollouts, 1 if alone else len(starts))


class RolloutJudge:
    """Compares models with the baseline of a rollout task, from the models' errors alone."""

    def __init__(self, data: TaskData, *, cache: bool = True) -> None:
        starts, future = data.splits["test"]
        linear, self._seconds = _baseline(data, cache)
        self._scorer = RolloutScorer(starts[:, None], future, linear, np.arange(len(starts)))

    def judged(self, seeds: list[tuple[Tensor, Probe | None]]) -> dict[str, Any]:
        """A result's scores, from each seed's rollouts and probe."""
        scorer = self._scorer
        true_errors = [scorer.errors(predictions) for predictions, _ in seeds]
        errors = np.minimum(true_errors, scorer.limit)
        diverged_at = scorer.diverged_at(np.max(true_errors, axis=0))
        report = scorer.of_errors("test", errors.mean(axis=0), diverged_at)

        def rivals() -> Rivals:
            found = [scorer.rival_errors(own, it[1]) for own, it in zip(errors, seeds, strict=True)]
            failures = [failure for _, failure in found if failure is not None]
            return np.mean([each for each, _ in found], axis=0), failures[0] if failures else None

        report = scorer.examined(report, rivals)
        measures = [self._measures(predictions) for predictions, _ in seeds]
        metrics = {key: float(np.mean([it[key] for it in measures])) for key in measures[0]}
        packed = SampleErrors.packed(errors.mean(axis=0).ravel().tolist(), 1)
        return self._fields(report, report.ahead_until, metrics, packed) | {
            "model_mse": report.model_mse,
            "seed_mses": errors.mean(axis=(1, 2)).tolist(),
            "sample_errors": scores.stored({"test": report.model_errors}),
        }

    def rejudged(self, result: Result) -> dict[str, Any]:
        """A stored result's scores against today's baseline.

        No lead time can be examined without the model, so `ahead_until` can only fall.
        """
        if (stored := result.rollout) is None:
            raise LinbenchError("it was not scored on rollouts. Submit the model again")
        errors = np.reshape(stored.errors.unpacked(), self._scorer.baseline_errors.shape)
        report = self._scorer.of_errors("test", errors, stored.diverged_at)
        ahead_until = min(report.ahead_until, stored.ahead_until)
        fields = self._fields(report, ahead_until, result.metrics, stored.errors)
        if report.verdict == "beats":
            examine_win(fields, report, partial(stored_nonlinear_gap, result))
        if report.gap is not None and result.model_mse is not None:
            fields["gap"] = result.model_mse / report.baseline_mse - 1  # from all of its digits
        return fields

    def examples(self, predictions: Tensor) -> Examples:
        scorer = self._scorer
        shown = (
            scorer.history[:, 0],
            scorer.future,
            scorer.linear.predictions,
            self._capped(predictions),
        )
        return Examples(*(each[:4].float() for each in shown))

    def _fields(
        self,
        report: RolloutReport,
        ahead_until: int,
        metrics: dict[str, float],
        errors: SampleErrors,
    ) -> dict[str, Any]:
        shared = (
            "baseline_mse gap interval verdict matching_rank train_floor_mse form forms "
            "nonlinear_gap nonlinear_interval groups"
        )
        notes = [wording.lead_times(ahead_until, report.diverged_at, report.steps), *report.notes]
        metrics = metrics | {"ahead_until": ahead_until}
        if report.diverged_at is not None:
            metrics["diverged_at"] = report.diverged_at
            notes.insert(1, _CAPPED)
        scorer = self._scorer
        return {key: getattr(report, key) for key in shared.split()} | {
            "metrics": metrics,
            "notes": [one_line(note) for note in notes],
            "references": [
                self._reference("optimal linear", scorer.linear.predictions, report.rank),
                self._reference(TRAINING_MEAN, scorer.linear.mean.expand(scorer.future.shape), 0),
            ],
            "curve": [(report.rank, report.baseline_mse)],
            "rollout": Rollout(
                ahead_until=ahead_until,
                diverged_at=report.diverged_at,
                baseline_mses=report.by_lead_time["baseline_mse"].tolist(),
                errors=errors,
            ),
        }

    def _reference(self, name: str, predictions: Tensor, rank: int) -> Reference:
        report = Report(
            **self._scorer.overall("test", self._scorer.errors(predictions).mean(axis=1))
        )
        return Reference(
            name=name,
            rank=rank,
            mse=report.model_mse,
            parameters=None,
            seconds=self._seconds if rank else None,
            metrics=self._measures(predictions),
            **{key: getattr(report, key) for key in "gap interval verdict matching_rank".split()},
        )

    def _measures(self, predictions: Tensor) -> dict[str, float]:
        return summarised(normalised_errors(self._capped(predictions), self._scorer.future))

    def _capped(self, predictions: Tensor) -> Tensor:
        """Move diverged states back to the limit, since a result holds only finite numbers."""
        scorer, capped = self._scorer, predictions.double().clone()
        diverged = torch.from_numpy(scorer.errors(predictions) > scorer.limit)
        capped[diverged] = scorer.future[diverged].double() + scorer.limit**0.5
        return capped


def _baseline(data: TaskData, cache: bool) -> tuple[LinearRollout, float]:
    """The linear rollout and the seconds that it took. The cache keeps its predictions only."""
    key = xxh3_128(repr([linbench.__version__, data.task.version]).encode())
    for states in data.trajectories.values():
        key.update(repr(states.shape).encode() + states.numpy().tobytes())
    path = cache_folder(data.data_dir) / f"{key.hexdigest()[:24]}-rollout.safetensors"
    if cache:
        with suppress(OSError, ValueError, LookupError, TypeError, SafetensorError):
            return _unpacked(load(path.read_bytes()))
    start, (starts, future) = time.perf_counter(), data.splits["test"]
    train, val = data.trajectories["train"], data.trajectories.get("val")
    linear = linear_rollout(train, val, starts[:, None], future)
    seconds = time.perf_counter() - start
    if cache:
        try:
            with atomic_path(path) as file:
                file.write_bytes(save(_packed(linear, seconds)))
        except OSError as error:
            warnings.warn(f"The baseline could not be cached ({error}).", stacklevel=2)
    return linear, seconds


def _packed(linear: LinearRollout, seconds: float) -> dict[str, Tensor]:
    facts: dict[str, Any] = linear._asdict() | {"seconds": seconds}
    tensors = {name: facts.pop(name).contiguous() for name in ("predictions", "mean")}
    tensors["facts"] = torch.tensor(list(json.dumps(facts).encode()), dtype=torch.uint8)
    return tensors | {"seal": _seal(tensors)}


def _unpacked(tensors: dict[str, Tensor]) -> tuple[LinearRollout, float]:
    if not tensors.pop("seal").equal(_seal(tensors)):
        raise ValueError("the cache is damaged")
    facts = json.loads(tensors.pop("facts").numpy().tobytes())
    seconds = facts.pop("seconds")
    facts |= {name: tuple(facts[name]) for name in ("kinds", "notes")}
    return LinearRollout(**(facts | tensors)), seconds


def _seal(tensors: dict[str, Tensor]) -> Tensor:
    content = b"".join(tensors[name].numpy().tobytes() for name in sorted(tensors))
    return torch.tensor(list(xxh3_128(content).digest()), dtype=torch.uint8)
