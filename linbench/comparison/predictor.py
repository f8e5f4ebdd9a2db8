"""Get a model's predictions by calling it, with the user's `predict` or else its `forward`."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from linbench.comparison import sandbox
from linbench.comparison.observation import Observation
from linbench.comparison.user_pair import (
    BatchContext,
    UserPair,
    as_weights,
    ask,
    parameter_names,
    parts_of,
    worded,
)
from linbench.errors import LinbenchError, ProbeError
from linbench.tracing.graph import Node, Trace
from linbench.tracing.inputs.features import real
from linbench.tracing.nested import swapped, tensors_in
from linbench.tracing.probes.copies import exact_copies
from linbench.tracing.probes.inspector import Inspector
from linbench.tracing.probes.probe import Inputs, Probe
from linbench.tracing.probes.receptive_field import ReceptiveField
from linbench.tracing.probes.samples import grouped
from linbench.tracing.probes.step import RecordedModel
from linbench.tracing.rank import Predict, narrowest_cut
from linbench.tracing.record.recorder import Recorder
from linbench.tracing.remedies import PREDICT, UNCHECKED, brief


class _Recording(NamedTuple):
    trace: Trace
    inputs: list[Node]
    output: Node


@dataclass(frozen=True)
class _Checked:
    """What the probes found. They only choose what is scored: the inputs are the user's choice."""

    rows_per_sample: int = 1
    field: ReceptiveField = ReceptiveField()  # noqa: RUF009


class Predictor:
    """Calls the model in evaluation mode.

    Attributes:
        may_call_again: False for a sharded model, whose every call needs all the processes.
    """

    def __init__(self, predict: Predict | None) -> None:
        self.may_call_again = True
        self._predict, self._inspector = predict, Inspector()
        self._checked: dict[tuple, _Checked] = {}
        self._masks = False

    def complete(
        self, module: nn.Module, given: UserPair, *, predictions: bool, rank: bool, compiled: bool
    ) -> Observation:
        """The observation with the model's part. The model runs only if something needs it."""
        seen, rows = given.seen, len(given.seen.inputs)
        key = seen.inputs.ndim, seen.targets.ndim
        checked = self._checked.get(key) or self._checked.get((key, rows))
        if checked is not None and rows % checked.rows_per_sample:
            checked = None
        needed = predictions or rank or self._masks
        call = partial(self._call_again, module, given, compiled)
        output = mask = recording = None
        if needed or checked is None:
            # A first call that only looks for a mask or causality need not succeed.
            optional = nullcontext() if needed else suppress(LinbenchError)
            with sandbox.evaluating(module), sandbox.eagerly(compiled), optional:
                output, mask, recording = self._run(module, given, traced=rank or checked is None)
            self._masks = mask is not None
        if checked is None:
            checked = _Checked()
            if output is not None and given.rows_per_sample is None:
                with sandbox.evaluating(module):
                    checked = self._check(given, recording, call)
            # A batch that is one sample does not show how a larger one divides.
            self._checked[key if checked.rows_per_sample < rows else (key, rows)] = checked

        if output is not None:
            seen = replace(seen, predictions=output.detach().reshape(seen.targets.shape))
        if mask is not None:
            seen = seen.weighted(as_weights(mask, seen.targets, "predict="))
        seen = seen.grouped(checked.rows_per_sample)
        if recording is not None:
            trace, sources, node = recording
            seen = replace(seen, rank=narrowest_cut(trace, sources, [node], len(seen.inputs)))
        if predictions:
            reads_batch = self._predict is not None and "batch" in parameter_names(self._predict)
            seen = probed_by_calling(seen, given, call, whole_batches=reads_batch)
        if seen.weights is not None:  # a mask says what counts
            return seen
        return seen.weighted(checked.field.weights(None, seen.targets), checked.field.notes)

    def _run(
        self, module: nn.Module, given: UserPair, *, traced: bool
    ) -> tuple[Tensor, Any, _Recording | None]:
        """The predictions, any mask, and the graph if the call could be followed."""
        inputs = swapped(given.inputs, Tensor, lambda own: own.detach().clone())
        recorder = Recorder(inputs if traced else None, module)
        sources = [recorder.node(part) for part in parts_of(inputs) if traced]
        recorder.follow(given.context.batch if traced else None)
        with recorder.recording() if traced else nullcontext():
            found = self._call(module, inputs, given.context)
        output, mask = self._output(found, inputs, _output_shape(given, len(given.seen.targets)))
        if traced and (node := recorder.node(output)).data and not recorder.trace.fault:
            return output, mask, _Recording(recorder.trace, sources, node)
        return output, mask, None

    def _check(
        self, given: UserPair, recording: _Recording | None, call: Callable[[Any, int], Tensor]
    ) -> _Checked:
        seen, parts = given.seen.settled(), parts_of(given.inputs)
        rows, targets = len(seen.targets), real(seen.targets)

        recorded = None
        if recording is not None:
            recorded = RecordedModel(
                recording.inputs, [recording.output], itemgetter(recording.output)
            )

        def run(inputs: Inputs) -> Tensor:
            if recorded is not None:
                with suppress(ProbeError):
                    return recorded.wiring(inputs)
            if not self.may_call_again:
                raise ProbeError("the model is sharded over several processes")
            return call(_laid_out(given.inputs, [own.clone() for own in inputs]), rows)

        inspection = self._inspector.step(targets.ndim, run, parts)
        is_index = [part.dtype in (torch.int32, torch.int64) for part in parts]
        layout = inspection.layout(rows, is_index)
        samples = rows // layout.rows_per_sample
        values = {at: grouped(it, samples) for at, it in enumerate(parts) if it.is_floating_point()}
        field = ReceptiveField()
        if seen.targets is not seen.inputs:
            field = inspection.receptive_field(values, grouped(targets, samples)).steps_only()
            # The user has said what a sample is. Unchecked, only a copy can mislead the baseline.
            if inspection.failed and exact_copies(seen.inputs, targets).any():
                field = ReceptiveField(notes=(UNCHECKED,))
        return _Checked(layout.rows_per_sample, field)

    def _call_again(
        self, module: nn.Module, given: UserPair, compiled: bool, inputs: Any, rows: int
    ) -> Tensor:
        with sandbox.evaluating(module), sandbox.eagerly(compiled), sandbox.scratch_state(module):
            found = self._call(module, inputs, given.context)
        return self._output(found, inputs, _output_shape(given, rows))[0]

    def _call(self, module: nn.Module, inputs: Any, context: BatchContext) -> Any:
        if self._predict is not None:
            return ask("predict=", self._predict, (module, inputs), context)
        try:
            if isinstance(inputs, Mapping):
                return module(**inputs)
            return module(*parts_of(inputs))
        except Exception as error:
            raise LinbenchError(
                f"Calling the model on the inputs fails ({brief(error)}). Pass {PREDICT}; "
                "it may also ask for the batch."
            ) from error

    def _output(
        self, found: Any, inputs: Any, shape: tuple[int, ...]
    ) -> tuple[Tensor, Tensor | None]:
        """The predictions in what the call returned, and the mask if there is one."""
        mask = None
        if self._predict is not None and isinstance(found, tuple | list) and len(found) == 2:
            found, mask = found
        elif self._predict is None and not isinstance(found, Tensor):
            # Many models return their prediction among states, codes and their own input.
            echoes = set(map(id, parts_of(inputs)))
            fitting = [t for _, t in tensors_in(found) if t.shape == shape]
            fitting = [tensor for tensor in fitting if id(tensor) not in echoes]
            found = fitting[0] if len(fitting) == 1 else found
        check_shape(found, shape)
        return found, mask


def probed_by_calling(
    seen: Observation,
    given: UserPair,
    call: Callable[[Any, int], Tensor],
    *,
    whole_batches: bool = False,
) -> Observation:
    """With a probe that hands `call` other inputs, laid out as the given ones, and their count."""
    parts, samples, given_rows = parts_of(given.inputs), len(seen.inputs), len(given.seen.inputs)
    rows = given_rows * (given.rows_per_sample or 1)
    own_parts = [part for part in parts if part.shape[:1] == (rows,)]

    def probe(inputs: Inputs) -> Tensor:
        changed = {
            id(part): _like(part, values).reshape(-1, *part.shape[1:])
            for part, values in zip(own_parts, inputs, strict=True)
        }
        laid_out = _laid_out(given.inputs, [changed.get(id(part), part) for part in parts])
        return call(laid_out, len(inputs[0]) * given_rows // samples)

    whole_batches = whole_batches or len(own_parts) < len(parts) or rows > samples
    model_inputs = tuple(grouped(part.detach(), samples) for part in own_parts)
    return seen.probed_by(Probe(probe, samples, whole_batches), model_inputs)


def _output_shape(given: UserPair, rows: int) -> tuple[int, ...]:
    """Of the model's own output, for so many rows of `given.seen`."""
    shape = given.seen.targets.shape[1:]
    return (rows, *shape) if (given.rows_per_sample or 1) == 1 else (rows * shape[0], *shape[1:])


def _laid_out(inputs: Any, parts: list[Tensor]) -> Any:
    """The inverse of `parts_of`."""
    if isinstance(inputs, Mapping):
        return dict(zip(inputs, parts, strict=True))
    if isinstance(inputs, tuple | list):
        return getattr(inputs, "_make", type(inputs))(parts)
    return parts[0]


def _like(original: Tensor, values: Tensor) -> Tensor:
    """On the original's device and in its precision. Fractions of whole numbers stay floats."""
    inexact = original.is_floating_point() or original.is_complex()
    return values.to(original) if inexact else values.to(original.device)


def check_shape(output: Any, wanted: tuple[int, ...]) -> None:
    sized = isinstance(output, Tensor) and output.numel() == math.prod(wanted)
    if not sized or output.shape[:1] != wanted[:1]:
        raise LinbenchError(
            f"The model gives {worded(output)} for targets of shape {tuple(wanted)}. "
            f"Pass {PREDICT}, giving one tensor of the targets' shape."
        )
    if output.ndim == len(wanted) and output.shape != wanted:
        raise LinbenchError(
            f"The model gives shape {tuple(output.shape)} for targets of shape {tuple(wanted)}. "
            "Give the axes in the targets' order."
        )
