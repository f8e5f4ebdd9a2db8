"""Which step the task is read from, where a stage's own step will not do."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from linbench.errors import LinbenchError
from linbench.tracing.task import NoLoss, Task
from linbench.tracing.units import Units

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
        with suppress(LinbenchError):
            runs_free = read(step)[0].units.passes > task.units.passes
            return Source(step, (_FREE_RUNNING,)) if runs_free else OWN
    return OWN


def for_evaluation(read: Read, training: Units | None) -> Source:
    try:
        task = read(None)[0]
    except NoLoss:
        return _NO_LOSS
    return _DECODED if training is not None and task.units.bends(training) else OWN
