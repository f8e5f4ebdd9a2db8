"""Which step the task is read from, where a stage's own step will not do."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from linbench.errors import LinbenchError
from linbench.tracing.loss.targets import equal
from linbench.tracing.loss.units import Units
from linbench.tracing.reader import NoLoss
from linbench.tracing.task import Task

# Reads the tasks of the watched batch: from the step that ran, or by rehearsing the named one.
Read = Callable[[str | None], list[Task]]


class Source(NamedTuple):
    """A step to rehearse on each watched batch, and why. By default, the step that ran."""

    step: str | None = None
    notes: tuple[str, ...] = ()


OWN = Source()
_NO_LOSS = Source(
    "training_step",
    ("Evaluation computes no loss, so training_step was run on its batches, in evaluation mode.",),
)
_DECODED = Source(
    "training_step",
    ("Evaluation decodes its predictions nonlinearly, so the errors are in training's units.",),
)
_FREE_RUNNING = (
    "Training feeds the model the true earlier steps, and evaluation does not. The baseline is "
    "fitted without them."
)


def for_training(read: Read) -> Source:
    """A model that is taught step by step may be evaluated on its own forecasts."""
    task = read(None)[0]
    for step in ("validation_step", "test_step") if task.causal else ():
        if (twin := _same_targets(read, step, task)) is not None:
            return Source(step, (_FREE_RUNNING,)) if twin.units.passes > task.units.passes else OWN
    return OWN


def for_evaluation(read: Read, training: Units | None) -> Source:
    try:
        task = read(None)[0]
    except NoLoss:
        return _NO_LOSS
    bends = training is not None and task.units.bends(training)
    return _DECODED if bends and _same_targets(read, "training_step", task) else OWN


def _same_targets(read: Read, step: str, task: Task) -> Task | None:
    """The other step's task, unless it cuts other samples from the batch or cannot be read.

    Some libraries hand every stage the whole series, and each step cuts its own windows.
    """
    with suppress(LinbenchError):
        if equal((twin := read(step)[0]).raw_targets, task.raw_targets):
            return twin
    return None
