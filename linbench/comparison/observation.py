"""What one batch shows of a task, from a traced step or from the user's own functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from linbench.baseline.samples import as_pair, check_rank
from linbench.comparison import sandbox
from linbench.errors import LinbenchError
from linbench.tracing.rank import Predict, traced_call
from linbench.tracing.task import PAIR, PREDICT

Pair = Callable[[Any], tuple[Tensor, Tensor]]

_BY_SAMPLE = ("inputs", "targets", "predictions", "weights", "scale")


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
    """

    inputs: Tensor
    targets: Tensor
    predictions: Tensor | None = None
    rank: int | None = None
    units: str | None = None
    description: str = "as pair= gives them"
    main_shape: tuple[int, ...] | None = None
    weights: Tensor | None = None
    scale: Tensor | None = None
    notes: tuple[str, ...] = ()

    def rows(self, chosen: slice | Tensor) -> "Observation":
        held = {name: value for name, value in vars(self).items() if name in _BY_SAMPLE}
        parts = {name: value[chosen] for name, value in held.items() if value is not None}
        if self.targets is self.inputs:
            parts["targets"] = parts["inputs"]
        return replace(self, **parts)

    def finite(self) -> "Observation":
        """Without the samples whose data holds NaN or infinity."""
        return self if self._sound is None else self.rows(self._sound)

    @cached_property
    def _sound(self) -> Tensor | None:
        """Which samples are finite; None if all are."""
        data = [self.inputs] if self.targets is self.inputs else [self.inputs, self.targets]
        if all(math.isfinite(tensor.sum()) for tensor in data):
            return None
        sides = [tensor.reshape(len(tensor), -1).isfinite().all(dim=1).cpu() for tensor in data]
        sound = sides[0] & sides[-1]
        return None if sound.all() else sound


def given_pair(pair: Pair, batch: Any) -> Observation:
    found = pair(batch)
    if not isinstance(found, tuple | list) or [isinstance(t, Tensor) for t in found] != [True] * 2:
        raise LinbenchError(f"The pair must be two tensors, as in {PAIR}.")
    return checked_pair(found[0].detach(), found[1].detach())


def call_model(
    module: Any, predict: Predict | None, seen: Observation, measure: bool, compiled: bool
) -> Observation:
    """Predict in evaluation mode, with `predict` or else the module's `forward`."""
    call = predict or (lambda module, inputs: module(inputs))
    inputs, rank = seen.inputs.clone(), None
    try:
        with sandbox.evaluating(module), sandbox.eagerly(compiled):
            output, rank = (
                traced_call(call, module, inputs) if measure else (call(module, inputs), None)
            )
    except (RuntimeError, TypeError) as error:
        if predict is not None:
            raise
        raise LinbenchError(
            f"Calling the model on the inputs fails ({error}). Pass {PREDICT}."
        ) from error
    wanted = seen.targets.shape
    if not isinstance(output, Tensor) or (output.shape[:1], output.numel()) != (
        wanted[:1],
        wanted.numel(),
    ):
        got = (
            f"shape {tuple(output.shape)}"
            if isinstance(output, Tensor)
            else f"a {type(output).__name__}"
        )
        raise LinbenchError(
            f"The model gives {got} for targets of shape {tuple(wanted)}. Pass {PREDICT}, "
            "giving one tensor of the targets' shape."
        )
    if output.ndim == len(wanted) and output.shape != wanted:
        raise LinbenchError(
            f"The model gives shape {tuple(output.shape)} for targets of shape {tuple(wanted)}. "
            "Give the axes in the targets' order."
        )
    return replace(seen, predictions=output.detach().reshape(wanted), rank=rank)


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
    alike = inputs.shape == targets.shape and inputs.dtype == targets.dtype
    shared = (inputs.data_ptr(), inputs.stride()) == (targets.data_ptr(), targets.stride())
    return Observation(inputs, inputs if alike and (shared or inputs.equal(targets)) else targets)
