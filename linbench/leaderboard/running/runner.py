"""Run an entry: train it if need be, predict, measure the rank, and score."""

import copy
import statistics
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities.exceptions import SIGTERMException
from rich.progress import TextColumn
from torch import nn

from linbench import plots
from linbench.baseline import check_rank
from linbench.comparison import sandbox
from linbench.comparison.scoring import Examples
from linbench.data.progress import progress_bar
from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.relative_error import without_unreliable_metrics
from linbench.leaderboard.results.result import Reason, Result
from linbench.leaderboard.running import predicting, provenance, rollouts, scores, trained, training
from linbench.leaderboard.running.entry import Entry
from linbench.leaderboard.running.judgement import by_probing, judged_fields
from linbench.leaderboard.running.references import ClosedForm, closed_forms
from linbench.leaderboard.running.splits import TaskData
from linbench.models import ModelSpec
from linbench.tracing.probes.probe import Probe

Forms = Callable[[int], list[ClosedForm]]  # by rank

_SCORED_ALONE = f"{predicting.MIXES_SAMPLES}, so each sample was scored alone."


class Outcome(NamedTuple):
    result: Result
    examples: Examples | None = None
    traceback: str = ""  # of a failure. It names folders, so the result does not keep it


@dataclass
class _Run:
    """What one seed of a model gave."""

    predictions: scores.Predictions = field(default_factory=dict)
    rank: int | None = None  # None where it could not be measured
    parameters: int | None = None
    epochs: int = 0
    alone: bool = False  # each test sample had to be a batch of its own
    seconds: float = 0.0
    probe: Probe | None = None
    outside: str | None = None  # the evidence that its factory brought weights
    pretrained: str | None = None  # the evidence that its factory trained them
    findings: list[str] = field(default_factory=list)


class _BadRequest(LinbenchError):
    """Bad input that shows only once the model is built. It raises, and records no failure."""


def run(
    entry: Entry, data_dir: Any, *, progress: bool = False, cached: bool = True, logger: Any = None
) -> Outcome:
    """Run and score an entry. Bad input raises, and a fault in the model gives a failed result."""
    training.device_for(entry.settings.trainer)
    weights = trained.read_weights(entry.weights) if entry.weights else None
    data = TaskData.load(entry.task, data_dir)
    check_rank(entry.settings.rank, data.max_rank)
    forms = cache(partial(closed_forms, data, cache=cached))
    if entry.model is None:
        if data.has_bottleneck and not entry.rank_given:
            raise LinbenchError(
                "The rank of predictions cannot be measured. Declare it with --rank."
            )
        predictions = trained.read_predictions(entry.predictions, data.scored)
        return _scored(entry, data, [_Run(predictions, entry.settings.rank)], forms, cached)
    forms(entry.settings.rank)  # so that a fault of ours is not blamed on the model
    try:
        runs = _every_seed(entry, data, weights, forms, progress, logger)
    except (SIGTERMException, _BadRequest):
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None  # Lightning turns one into the other
        failure = entry.failure(sources.explain(error), bottleneck=data.has_bottleneck)
        return Outcome(failure, traceback=traceback.format_exc())
    return _scored(entry, data, runs, forms, cached)


def with_caveats(fields: dict[str, Any], budget: int) -> dict[str, Any]:
    """Mark a result's fields as over budget if they are, and add the notes on the model."""
    epochs = fields["train_epochs"] or 0
    unchecked = [reason for reason in fields["unchecked"] if reason != "over budget"]
    if epochs > budget:
        unchecked.append("over budget")
    sentences = {
        "declared rank": "Its rank is declared by the submitter, not measured.",
        "trained outside": "Trained outside the runner, on data that the runner cannot check.",
        "trained in factory": "Trained in its factory, where the runner cannot count the epochs.",
        "over budget": f"Trained for {epochs} epochs; the task's budget is {budget}.",
    }
    notes = fields["findings"] + [sentences[reason] for reason in unchecked] + fields["notes"]
    return fields | {"unchecked": unchecked, "notes": notes}


def _every_seed(
    entry: Entry,
    data: TaskData,
    weights: trained.Weights | None,
    forms: Forms,
    progress: bool,
    logger: Any,
) -> list[_Run]:
    settings, runs = entry.settings, []
    epochs = len(settings.seeds) * (settings.epochs or 0)
    with progress_bar(TextColumn("{task.fields[gap]}"), show=progress and epochs > 0) as bar:
        line = bar.add_task(f"Training {entry.name}", total=epochs, gap="")

        def on_epoch(gap: float | None) -> None:
            bar.update(line, advance=1, gap="" if gap is None else f"validation gap {gap:+.1%}")

        for seed in settings.seeds or [0]:
            with sandbox.seeded(seed):
                model, run = _build(entry, data, weights, forms)
                if settings.epochs:
                    baseline = forms(_bounded(run.rank, data))[0].baselines.held_out
                    run.epochs, seconds = training.train(
                        model, data, baseline, settings, seed=seed, on_epoch=on_epoch, logger=logger
                    )
                    run.seconds += seconds
                device = training.device_for(settings.trainer)
                if data.trajectories:
                    _unroll(model, device, data, run)
                else:
                    _predict(model.to(device), data, run)
                    run.probe = predicting.probe_of(model, device, data.splits["test"], run.alone)
                run.parameters = sum(parameter.numel() for parameter in model.parameters())
                model.cpu()
            runs.append(run)
            logger = None  # it follows the first seed only
    return runs


def _build(
    entry: Entry, data: TaskData, weights: trained.Weights | None, forms: Forms
) -> tuple[nn.Module, _Run]:
    train, start = data.splits["train"], time.perf_counter()
    if isinstance(entry.model, nn.Module):
        return copy.deepcopy(entry.model), _Run()
    built = provenance.build(entry.model, ModelSpec(*train, rank=entry.settings.rank))
    model, run = built.model, _Run(seconds=time.perf_counter() - start)
    if not isinstance(model, nn.Module):
        raise LinbenchError(f"The factory returns a {type(model).__name__}, not an nn.Module.")
    if entry.settings.learning_rate and training.trains_itself(model):
        raise _BadRequest("A LightningModule sets its own learning rate. Leave it out.")
    if weights is not None:
        trained.load_weights(model, weights)
    else:
        run.rank = predicting.rehearse(model, train)
        run.outside = provenance.outside_weights(built, train)
        if not run.outside:
            baseline = forms(_bounded(run.rank, data))[0].baselines.held_out
            run.pretrained = provenance.factory_training(built, data, baseline)
    return model, run


def _predict(model: nn.Module, data: TaskData, run: _Run) -> None:
    """Fill in the run's predictions for each scored split, and its rank.

    Only samples of the training size tell the rank. A model may fail on a split of another size,
    unless that is the test split.
    """
    train = data.splits["train"]
    ranks = [] if data.has_training_size("test") else [predicting.rehearse(model, train)]
    for name, split in data.scored.items():
        usual = data.has_training_size(name)
        try:
            run.predictions[name], rank, alone = predicting.predict(model, split, train)
        except Exception:
            if usual or name == "test":
                raise
            run.findings.append(f"It cannot take the {name} samples, which are of another size.")
            continue
        if usual:
            ranks.append(rank)
        if name == "test":
            run.alone = alone
        if alone:
            run.findings.append(_SCORED_ALONE)
    run.rank = predicting.widest(ranks)


def _unroll(model: nn.Module, device: torch.device, data: TaskData, run: _Run) -> None:
    """Fill in the run's test rollouts. Their baseline has full rank, so no rank is measured."""
    starts, future = data.splits["test"]
    run.alone = predicting.mixes_samples(model.to(device), data.splits["val"], data.splits["train"])
    if run.alone:
        run.findings.append(_SCORED_ALONE)
    run.probe = rollouts.unroller(model, device, data, run.alone)
    with torch.no_grad():
        parts = [run.probe.call([part]) for part in starts.split(run.probe.batch_size)]
    run.predictions["test"], run.rank = torch.cat(parts).reshape(future.shape), data.max_rank


def _bounded(rank: int | None, data: TaskData) -> int:
    """The rank at which a model is judged: full, if its own is higher or was not measured."""
    return min(rank or data.max_rank, data.max_rank)


def _findings(entry: Entry, data: TaskData, runs: list[_Run], rank: int) -> list[str]:
    """The notes on the model that do not depend on the baseline, each once."""
    asked, found = entry.settings.rank, []
    if data.has_bottleneck:
        if not all(run.rank for run in runs):
            found.append("Its path could not be followed, so it counts as full rank.")
        if rank != asked:
            found.append(f"Submitted for rank {asked}, and ranked at its true rank, {rank}.")
    elif rank < data.max_rank:
        found.append(f"It passes only {rank:,} numbers per sample.")
    for run in runs:
        found += filter(None, [run.outside, run.pretrained, *run.findings])
    return list(dict.fromkeys(found))


def _unchecked(entry: Entry, data: TaskData, runs: list[_Run], rank: int) -> list[Reason]:
    reasons: list[Reason] = []
    if entry.model is None and rank < data.max_rank:
        reasons.append("declared rank")
    if not entry.settings.epochs or any(run.outside for run in runs):
        reasons.append("trained outside")
    if any(run.pretrained for run in runs):
        reasons.append("trained in factory")
    return reasons


def _judged(
    data: TaskData, runs: list[_Run], rank: int, forms: Forms, cached: bool
) -> tuple[dict[str, Any], Examples]:
    """The scores and the verdict, and a few predictions to show."""
    seeds = [(run.predictions["test"], run.probe) for run in runs]
    if data.trajectories:
        judge = rollouts.RolloutJudge(data, cache=cached)
        return judge.judged(seeds), judge.examples(seeds[0][0])
    errors, seed_mses, metrics = scores.measure(data, [run.predictions for run in runs], rank)
    judges = cache(lambda rank: scores.Judge(data, forms(rank)))
    fields = judged_fields(data, judges, rank, errors, metrics, by_probing(seeds)) | {
        "model_mse": float(errors["test"].mean()),
        "seed_mses": seed_mses,
        "sample_errors": scores.stored(errors, data.groups),
    }
    return fields, judges(rank).examples(seeds[0][0])


def _scored(entry: Entry, data: TaskData, runs: list[_Run], forms: Forms, cached: bool) -> Outcome:
    rank = data.max_rank if data.trajectories else max(_bounded(run.rank, data) for run in runs)
    fields, shown = _judged(data, runs, rank, forms, cached)
    trains = bool(entry.settings.epochs)
    fields |= {
        "status": "ok",
        "bottleneck": data.has_bottleneck,
        "rank": rank,
        "rank_source": "declared" if entry.model is None else "measured",
        "seed_std": statistics.stdev(fields["seed_mses"]) if len(runs) > 1 else None,
        "parameters": runs[0].parameters,
        "train_epochs": max(run.epochs for run in runs) if trains else None,
        "train_seconds": statistics.fmean(run.seconds for run in runs) if trains else None,
        "unchecked": _unchecked(entry, data, runs, rank),
        "findings": _findings(entry, data, runs, rank),
        "data": data.fingerprint,
        "gallery": plots.thumbnails(
            shown.inputs[:2], shown.targets[:2], [shown.baseline[:2], shown.model[:2]]
        ),
    }
    result = entry.result(**with_caveats(fields, entry.task.epochs))
    return Outcome(without_unreliable_metrics(result), shown)
