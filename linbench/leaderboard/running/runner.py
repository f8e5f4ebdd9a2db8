"""Run an entry: train it if need be, predict, measure the rank, and score."""

import copy
import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from rich.progress import TextColumn
from torch import nn

from linbench import plots
from linbench.baseline.samples import check_rank
from linbench.comparison import sandbox
from linbench.comparison.scoring import Examples
from linbench.data.progress import progress_bar
from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.running import predicting, training
from linbench.leaderboard.running.entry import Entry
from linbench.leaderboard.running.references import ClosedForm, closed_forms
from linbench.leaderboard.running.scores import Predictions, reference_rows, score
from linbench.leaderboard.running.splits import TaskData
from linbench.models import ModelSpec


class Outcome(NamedTuple):
    result: Result
    examples: Examples | None = None


class _Run(NamedTuple):
    predictions: Predictions
    rank: int | None  # None where it could not be measured
    parameters: int | None = None
    seconds: float | None = None


def is_first_process() -> bool:
    """Under DDP every process runs the submission, and only this one reports."""
    return getattr(rank_zero_only, "rank", 0) == 0


def run(
    entry: Entry, data_dir: Any, *, progress: bool = False, cached: bool = True, logger: Any = None
) -> Outcome:
    """Bad input raises. A fault in the model gives a failed result."""
    device = training.device_for(entry.settings.trainer)
    state = predicting.read_weights(entry.weights) if entry.weights else None
    data = TaskData.load(entry.task, data_dir)
    check_rank(entry.settings.rank, data.max_rank)
    if entry.model is None:
        predictions = predicting.read_predictions(entry.predictions, data.scored)
        runs = [_Run(predictions, entry.settings.rank)]
    forms = cache(partial(closed_forms, data, cache=cached))
    if entry.model is not None:
        forms(entry.settings.rank)  # so that a fault of ours is not blamed on the model
        runs, epochs = [], len(entry.settings.seeds) * (entry.settings.epochs or 0)
        show = progress and epochs > 0 and is_first_process()
        with progress_bar(TextColumn("{task.fields[gap]}"), show=show) as bar:
            line = bar.add_task(f"Training {entry.name}", total=epochs, gap="")

            def on_epoch(gap: float | None) -> None:
                bar.update(line, advance=1, gap="" if gap is None else f"validation gap {gap:+.1%}")

            try:
                for seed in entry.settings.seeds or [0]:
                    with sandbox.seeded(seed):
                        model = _build(entry, data, state)
                        seconds = _train(
                            entry, model, data, forms, seed, on_epoch, None if runs else logger
                        )
                        runs.append(_predict(model.to(device), data, seconds))
            except (Exception, SystemExit) as error:
                if isinstance(error, SystemExit) and isinstance(
                    error.__context__, KeyboardInterrupt
                ):
                    raise KeyboardInterrupt from None  # Lightning turns one into the other
                if isinstance(error, SIGTERMException):
                    raise
                return Outcome(entry.failure(sources.explain(error)))
    return _scored(entry, data, runs, forms)


def _build(entry: Entry, data: TaskData, state: dict | None) -> nn.Module:
    if isinstance(entry.model, nn.Module):
        model = copy.deepcopy(entry.model)
    else:
        model = entry.model(ModelSpec(*data.splits["train"], rank=entry.settings.rank))
    if not isinstance(model, nn.Module):
        raise LinbenchError(f"The factory returns a {type(model).__name__}, not an nn.Module.")
    if state is not None:
        predicting.load_weights(model, state)
    return model


def _train(
    entry: Entry,
    model: nn.Module,
    data: TaskData,
    forms: Callable[[int], list[ClosedForm]],
    seed: int,
    on_epoch: training.OnEpoch,
    logger: Any,
) -> float | None:
    if (epochs := entry.settings.epochs) is None:
        return None
    _, rank = predicting.predict(model, data.splits["train"], first_only=True)
    baseline = forms(_bounded(rank, data))[0].baselines.held_out
    start, options = time.perf_counter(), entry.settings.trainer
    training.train(
        model,
        data,
        baseline,
        epochs=epochs,
        seed=seed,
        options=options,
        on_epoch=on_epoch,
        logger=logger,
    )
    return time.perf_counter() - start


def _predict(model: nn.Module, data: TaskData, seconds: float | None) -> _Run:
    found = {name: predicting.predict(model, split) for name, split in data.scored.items()}
    ranks = [rank or 0 for _, rank in found.values()]
    predictions = {name: values for name, (values, _) in found.items()}
    parameters = sum(parameter.numel() for parameter in model.parameters())
    return _Run(predictions, max(ranks) if all(ranks) else None, parameters, seconds)


def _bounded(rank: int | None, data: TaskData) -> int:
    return min(rank or data.max_rank, data.max_rank)


def _scored(
    entry: Entry, data: TaskData, runs: list[_Run], forms: Callable[[int], list[ClosedForm]]
) -> Outcome:
    rank = max(_bounded(run.rank, data) for run in runs)
    reference = forms(rank)[0]
    report, seed_mses, metrics, examples = score(data, reference, [run.predictions for run in runs])
    asked, epochs, budget = entry.settings.rank, entry.settings.epochs, entry.task.epochs
    notes = {
        "Its path could not be followed, so it counts as full rank.": not all(r.rank for r in runs),
        f"Submitted for rank {asked}, and ranked at its true rank, {rank}.": rank != asked,
        "Its rank is declared by the submitter, not measured.": entry.model is None,
        "Trained outside the runner, on data that the runner cannot check.": epochs is None,
        f"Trained for {epochs} epochs; the task's budget is {budget}.": (epochs or 0) > budget,
        "No gap is given, because the baseline's error is only rounding.": report.gap is None,
    }
    last = len(reference.curve) - 1
    drawn = {min(rank, last), *np.geomspace(1, max(last, 1), 40).round().astype(int).tolist()}
    # Scored as a model, the baseline runs in other batches, which may round differently.
    baseline, *others = reference_rows(data, forms(rank))
    result = entry.result(
        status="ok",
        rank=rank,
        rank_source="declared" if entry.model is None else "measured",
        **{
            key: getattr(report, key)
            for key in (
                "model_mse",
                "baseline_mse",
                "gap",
                "interval",
                "verdict",
                "matching_rank",
                "train_floor_mse",
            )
        },
        seed_mses=seed_mses,
        seed_std=statistics.stdev(seed_mses) if len(runs) > 1 else None,
        parameters=runs[0].parameters,
        train_seconds=epochs and statistics.fmean(run.seconds or 0 for run in runs),
        metrics=metrics,
        notes=[text for text, applies in notes.items() if applies] + list(report.notes),
        references=[baseline.model_copy(update={"mse": report.baseline_mse}), *others],
        data=data.fingerprint,
        curve=[(r, float(f"{reference.curve[r]:.5g}")) for r in sorted(drawn) if 1 <= r <= last],
        gallery=plots.thumbnails(
            examples.inputs[:2], examples.targets[:2], [examples.baseline[:2], examples.model[:2]]
        ),
    )
    return Outcome(result, examples)
