"""What one batch shows of a task, from a traced step or from the user's own functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from linbench.baseline import Shapes, all_finite, as_pair, check_rank
from linbench.errors import LinbenchError
from linbench.tracing.probes.probe import Probe
from linbench.tracing.probes.receptive_field import LAST_STEP, NO_COPIES
from linbench.tracing.probes.samples import grouped
from linbench.tracing.task import Task

Pair = Callable[..., tuple]

_BY_SAMPLE = ("inputs", "targets", "predictions", "weights", "scale", "groups")
MASKED = "Elements that the loss masks out count for neither the model nor the baseline."
_WEIGHTED = "The errors of the model and the baseline are weighted as the loss weights them."


@dataclass(frozen=True)
class Observation:
    """One batch, with the samples along the first axis of every tensor.

    Attributes:
        inputs: With several inputs, each is flattened and all are joined, the main one first.
        main_shape: Of one sample of the main input; None where there is no other.
        targets: The same object as `inputs` when autoencoding. Finite wherever the weight is 0.
        weights: In the targets' shape: how much the loss counts each element. None is all ones.
        scale: In the targets' shape. Where evaluation decodes its targets, they are given here in
            the units of training, and errors are multiplied by this to be in the decoded ones.
        units: The arithmetic done on a traced target.
        notes: What the report should say about how the task was read.
        model_inputs: What `probe` takes to give the predictions. Empty if that is just `inputs`.
        rows_per_sample: In the step's own tensors. It is over 1 where rows read one another.
        probe: Runs the model on other inputs; None if there is no way to.
        groups: A code for each held-out sample, which those of one group share.
        unrolled_steps: How many of training's steps the targets hold.
    """

    inputs: Tensor
    targets: Tensor
    predictions: Tensor | None = None
    rank: int | None = None
    units: str | None = None
    main_shape: tuple[int, ...] | None = None
    weights: Tensor | None = None
    scale: Tensor | None = None
    notes: tuple[str, ...] = ()
    model_inputs: tuple[Tensor, ...] = ()
    rows_per_sample: int = 1
    probe: Probe | None = None
    groups: Tensor | None = None
    unrolled_steps: int = 1

    def probed_by(self, probe: Probe | None, model_inputs: tuple[Tensor, ...]) -> "Observation":
        only_inputs = len(model_inputs) == 1 and _same_memory(model_inputs[0], self.inputs)
        return replace(self, probe=probe, model_inputs=() if only_inputs else model_inputs)

    def without_probe(self) -> "Observation":
        """A probe holds on to the model, and to a batch on its device."""
        return replace(self, probe=None)

    def rows(self, chosen: slice | Tensor) -> "Observation":
        """Views for a slice. Copies for indices, or for a mask with one entry for each sample."""
        if isinstance(chosen, slice):
            return self._changed(lambda values: values[chosen])
        indices = chosen.nonzero()[:, 0] if chosen.dtype == torch.bool else chosen
        return self._changed(lambda values: values.index_select(0, indices.to(values.device)))

    def grouped(self, rows_per_sample: int) -> "Observation":
        """With each run of so many rows as one sample."""
        if rows_per_sample == 1:
            return self
        samples = len(self.inputs) // rows_per_sample
        seen = self._changed(lambda values: grouped(values, samples))
        return replace(seen, main_shape=None, rows_per_sample=rows_per_sample)

    def in_words(self) -> str:
        """What was understood, in shapes."""
        shapes, (inputs, _) = self.shapes, self.sizes
        more = inputs - math.prod(shapes.main)
        given = f"{shapes.main} and {more:,} more numbers" if more else str(shapes.main)
        words = f"one sample: {given} → {shapes.targets}, {len(self.inputs):,} per batch"
        if self.weights is not None and not self.weights.all():
            words += f", {float((self.weights > 0).float().mean()):.0%} of the targets count"
        return words

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers in one input and one target."""
        return self.inputs.shape[1:].numel(), self.targets.shape[1:].numel()

    @property
    def shapes(self) -> Shapes:
        inputs, targets = tuple(self.inputs.shape[1:]), tuple(self.targets.shape[1:])
        return Shapes(inputs, targets, tuple(self.main_shape or inputs))

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in (*self._held().values(), *self.model_inputs))

    @property
    def layout(self) -> tuple:
        """Batches with the same layout can be joined without changing any of them."""
        held = [*self._held().items(), *enumerate(self.model_inputs)]
        tensors = [(name, values.shape[1:], values.dtype) for name, values in held]
        return self.main_shape, self.rows_per_sample, *tensors

    def on_cpu(self, *, copy: bool = False) -> "Observation":
        """A GPU is waited for once: its last copy arrives only after those before it."""
        held = [*self._held().values(), *self.model_inputs]
        away = [values for values in held if not values.is_cpu]
        if not (away or copy or any(values.requires_grad for values in held)):
            return self

        def fetched(values: Tensor) -> Tensor:
            queued = values.is_cuda and values is not away[-1] and values.device == away[-1].device
            return values.detach().to("cpu", non_blocking=queued, copy=copy)

        return self._changed(fetched)

    def settled(self) -> "Observation":
        """On the CPU, where the baseline works, and with targets that equal the inputs as those."""
        seen = self.on_cpu()
        apart = seen.targets is not seen.inputs
        same = apart and _alike(seen.inputs, seen.targets) and seen.inputs.equal(seen.targets)
        return replace(seen, targets=seen.inputs) if same else seen

    def _held(self) -> dict[str, Tensor]:
        held = {name: value for name in _BY_SAMPLE if (value := getattr(self, name)) is not None}
        if self.targets is self.inputs:
            del held["targets"]
        return held

    def _changed(self, change: Callable[[Tensor], Tensor]) -> "Observation":
        parts: dict[str, Any] = {name: change(value) for name, value in self._held().items()}
        parts["model_inputs"] = tuple(map(change, self.model_inputs))
        return replace(self, **{"targets": parts["inputs"]} | parts)

    def weighted(self, weights: Tensor | None, notes: tuple[str, ...] = ()) -> "Observation":
        """With these weights on top of its own, and a note that says so."""
        if weights is None or bool((weights == 1).all()):
            return replace(self, notes=self.notes + notes) if notes else self
        weights = weights.to(self.targets.device)
        weights = weights if self.weights is None else weights * self.weights
        targets, counted = self.targets, weights > 0
        if not math.isfinite(targets.sum()):
            targets = torch.where(counted | targets.isfinite(), targets, 0)
        if not {LAST_STEP, NO_COPIES} & set(notes) and not counted.all():
            notes += (MASKED,)
        if (weights != counted).any():
            notes += (_WEIGHTED,)
        notes = tuple(dict.fromkeys(self.notes + notes))
        return replace(self, targets=targets, weights=weights, notes=notes)

    def finite(self) -> "Observation":
        """Without the samples whose data holds NaN or infinity."""
        return self if self._sound is None else self.rows(self._sound)

    @cached_property
    def _sound(self) -> Tensor | None:
        """Which samples are finite; None if all are."""
        data = [self.inputs] if self.targets is self.inputs else [self.inputs, self.targets]
        if all(map(_all_finite, data)):
            return None
        sides = [tensor.reshape(len(tensor), -1).isfinite().all(dim=1).cpu() for tensor in data]
        return sides[0] & sides[-1]


def observed(task: Task, *, predictions: bool) -> Observation:
    """A traced task, settled."""
    seen = replace(
        checked_pair(task.inputs, task.scored.targets),
        predictions=task.scored.predictions if predictions else None,
        rank=task.rank,
        main_shape=task.main_shape,
        rows_per_sample=task.rows_per_sample,
        weights=task.scored.weights,
        scale=task.scored.scale,
    )
    if predictions:
        seen = seen.probed_by(task.probe, task.model_inputs)
    seen = seen.settled()
    return replace(seen, weights=None).weighted(seen.weights, task.notes)


def concatenated(batches: list[Observation]) -> Observation:
    """Batches whose samples have the same shapes, as one."""
    if len(batches) == 1:
        return batches[0]
    parts: dict[str, Any] = {}
    for name in _BY_SAMPLE:
        held = [getattr(batch, name) for batch in batches]
        if name == "targets" and all(batch.targets is batch.inputs for batch in batches):
            parts[name] = parts["inputs"]
        elif any(values is not None for values in held):
            pairs = zip(held, batches, strict=True)
            parts[name] = torch.cat(
                [torch.ones_like(batch.targets) if own is None else own for own, batch in pairs]
            )
    model_inputs = zip(*(batch.model_inputs for batch in batches), strict=True)
    parts["model_inputs"] = tuple(map(torch.cat, model_inputs))
    parts["notes"] = tuple(dict.fromkeys(note for batch in batches for note in batch.notes))
    return replace(batches[0], **parts)


def checked_rank(given: int | None, seen: Observation) -> int:
    limit = min(seen.inputs[0].numel(), seen.targets[0].numel())
    if given is not None:
        check_rank(given, limit)
        return int(given)
    if not seen.rank:
        raise LinbenchError(
            "linbench could not follow the input through the model to measure its rank. "
            "Pass rank=, the fewest numbers per sample that the model passes on."
        )
    return min(seen.rank, limit)


def checked_pair(inputs: Tensor, targets: Tensor) -> Observation:
    if inputs.is_complex() or targets.is_complex() or inputs.shape[:1] != targets.shape[:1]:
        as_pair(inputs, targets)  # which words the refusal
    return Observation(inputs, inputs if _same_memory(inputs, targets) else targets)


def _all_finite(values: Tensor) -> bool:
    """NumPy is the faster where it can read them, since torch would wake its threads."""
    if values.is_cpu and values.dtype in (torch.float32, torch.float64):
        return all_finite(values.numpy(force=True))
    return bool(values.isfinite().all())


def _same_memory(a: Tensor, b: Tensor) -> bool:
    return _alike(a, b) and (a.data_ptr(), a.stride()) == (b.data_ptr(), b.stride())


def _alike(a: Tensor, b: Tensor) -> bool:
    return (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
