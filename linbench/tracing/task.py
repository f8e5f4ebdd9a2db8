"""What one step did, and how the chunks of one batch become one task.

    for x, y in zip(inputs.split(8), targets.split(8)):
        prediction = self.net(x)
        loss += mse_loss(prediction, y)

Here each chunk is read as a task, and they are joined into one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.loss.targets import Scored, equal
from linbench.tracing.loss.units import Units
from linbench.tracing.probes.probe import Probe
from linbench.tracing.remedies import PAIR


@dataclass(frozen=True)
class Task:
    """What one step did. The fields mean what those of an `Observation` do."""

    parts: tuple[Tensor, ...]  # the inputs before they were joined
    model_inputs: tuple[Tensor, ...]
    probe: Probe | None
    rows_per_sample: int  # in the step's own tensors
    inputs: Tensor
    main_shape: tuple[int, ...] | None
    scored: Scored
    rank: int | None
    units: Units
    adaptive: bool  # whether the data may have decided `units.passes`
    raw_targets: Tensor  # before any change of units
    causal: bool  # whether only the last step counts
    plain: bool  # whether it has one input, and other numbers could not bring a mask or weights
    inputs_text: str  # where in the batch they come from
    target_text: str
    target_slices: str  # the positions at which the step cut its target from the batch
    notes: tuple[str, ...]


def one_task(tasks: list[Task]) -> Task:
    """Tasks that repeat each other are one, and so are chunks of one batch."""
    first, *others = tasks
    others = [task for task in others if not _repeats(task, first)]
    if not others:
        return first
    if not all(_is_chunk_like(task, first) for task in others):
        found = "; ".join(dict.fromkeys(task.target_text for task in tasks))
        raise LinbenchError(f"The step has several tasks ({found}). Choose one with {PAIR}.")
    chunks = [first, *others]
    columns = zip(*(chunk.scored for chunk in chunks), strict=True)
    targets = [chunk.scored.targets for chunk in chunks]
    return replace(
        first,
        inputs=torch.cat([chunk.inputs for chunk in chunks]),
        model_inputs=tuple(map(torch.cat, zip(*(it.model_inputs for it in chunks), strict=True))),
        scored=Scored(*(_stacked(column, targets) for column in columns)),  # type: ignore[arg-type]
        plain=False,
        rank=max(chunk.rank or 0 for chunk in chunks) or None,
        notes=tuple(dict.fromkeys(note for chunk in chunks for note in chunk.notes)),
    )


def _repeats(task: Task, first: Task) -> bool:
    return equal(task.inputs, first.inputs) and equal(task.scored.targets, first.scored.targets)


def _is_chunk_like(task: Task, first: Task) -> bool:
    def kind(task: Task) -> tuple:
        shapes = task.inputs.shape[1:], task.scored.targets.shape[1:]
        return task.inputs_text, task.target_text, task.units, shapes

    return kind(task) == kind(first) and not equal(task.inputs, first.inputs)


def _stacked(parts: tuple[Tensor | None, ...], targets: list[Tensor]) -> Tensor | None:
    if all(part is None for part in parts):
        return None
    pairs = zip(parts, targets, strict=True)
    return torch.cat([torch.ones_like(like) if part is None else part for part, like in pairs])
