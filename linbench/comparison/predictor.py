"""Get a model's predictions by calling it, with the user's `predict` or else its `forward`."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from linbench.comparison import sandbox
from linbench.comparison.observation import Observation
from linbench.comparison.user_pair import (
    UserPair,
    call_with_context,
    parameter_names,
    parts_of,
    shape_or_type,
    with_mask,
    with_parts,
)
from linbench.errors import LinbenchError, ProbeError
from linbench.tracing.graph import Node, Trace
from linbench.tracing.inputs.features import real
from linbench.tracing.nested import swapped, tensors_in
from linbench.tracing.probes.copies import exact_copies
from linbench.tracing.probes.inspector import Inspector
from linbench.tracing.probes.movement import Run
from linbench.tracing.probes.probe import Inputs, Probe
from linbench.tracing.probes.receptive_field import ReceptiveField
from linbench.tracing.probes.samples import grouped
from linbench.tracing.probes.step import RecordedModel
from linbench.tracing.rank import Predict, narrowest_cut
from linbench.tracing.record.recorder import Recorder
from linbench.tracing.remedies import PREDICT, UNCHECKED, brief


class _Recording(NamedTuple):
    """The graph of a call that could be followed."""

    trace: Trace
    inputs: list[Node]
    output: Node


class _Output(NamedTuple):
    predictions: Tensor
    mask: Any  # None unless `predict` gave one
    recording: _Recording | None


class Predictor:
    """Calls the model in evaluation mode, and checks what it reads.

    Attributes:
        may_call_again: False for a sharded model, whose every call needs all the processes.
    """

    def __init__(self, predict: Predict | None) -> None:
        self.may_call_again = True
        self._predict, self._inspector = predict, Inspector()
        self._gives_masks: bool | None = None  # None until the model has been called
        # Both are judged once, on the first batch that raises the question.
        self._autoencodes: bool | None = None
        self._inputs_hold_targets: bool | None = None

    def complete(
        self, module: nn.Module, given: UserPair, *, predictions: bool, rank: bool, compiled: bool
    ) -> Observation:
        """The observation with the model's part. The model runs only if something needs it.

        Args:
            predictions, rank: Whether the caller needs them.
            compiled: Whether `torch.compile` wraps any part of the model.
        """
        call = _BatchCall(module, self._predict, given, compiled)
        required = predictions or rank or self._gives_masks
        will_call = required or self._gives_masks is None

        rows_per_sample, field = 1, ReceptiveField()
        if given.rows_per_sample is None:
            run = partial(self._run_for_checks, call, will_call=will_call)
            rows_per_sample, field = self._check(given, run)

        seen, recording = given.seen, None
        if will_call:
            self._gives_masks = bool(self._gives_masks)
            # A first call that only looks for a mask need not succeed.
            with nullcontext() if required else suppress(LinbenchError):
                call.once(traced=rank)
        if call.output is not None:
            found, mask, recording = call.output
            seen = replace(seen, predictions=found.detach().reshape(seen.targets.shape))
            self._gives_masks = mask is not None
            if mask is not None:
                seen = with_mask(seen, mask, "predict=")
        seen = seen.grouped(rows_per_sample)

        if rank and recording is not None:
            trace, sources, node = recording
            seen = replace(seen, rank=narrowest_cut(trace, sources, [node], len(seen.inputs)))
        if predictions:
            reads_batch = self._predict is not None and "batch" in parameter_names(self._predict)
            # A call of its own, so that the probe does not keep this one's graph alive.
            again = _BatchCall(module, self._predict, given, compiled).again
            seen = probed_by_calling(seen, given, again, whole_batches=reads_batch)
        if seen.weights is not None:  # a mask says what counts
            return seen
        return seen.weighted(field.weights(None, seen.targets), field.notes)

    def _check(self, given: UserPair, run: Run) -> tuple[int, ReceptiveField]:
        """The rows in one sample, and which targets to score. `Inspector` remembers both."""
        parts, targets = parts_of(given.inputs), real(given.seen.targets)
        inspection = self._inspector.step(targets.ndim, run, parts)
        is_index = [part.dtype in (torch.int32, torch.int64) for part in parts]
        rows_per_sample = inspection.layout(len(targets), is_index).rows_per_sample

        if self._autoencodes is None:
            seen = given.seen.settled()
            self._autoencodes = seen.targets is seen.inputs
        if self._autoencodes:
            return rows_per_sample, ReceptiveField()

        samples = len(targets) // rows_per_sample
        values = {at: grouped(it, samples) for at, it in enumerate(parts) if it.is_floating_point()}
        field = inspection.receptive_field(values, grouped(targets, samples)).steps_only()
        # The user has said what a sample is. Unchecked, only a copy can mislead the baseline.
        if inspection.failed:
            if self._inputs_hold_targets is None:
                self._inputs_hold_targets = bool(exact_copies(given.seen.inputs, targets).any())
            if self._inputs_hold_targets:
                field = ReceptiveField(notes=(UNCHECKED,))
        return rows_per_sample, field

    def _run_for_checks(self, call: "_BatchCall", inputs: Inputs, *, will_call: bool) -> Tensor:
        """Predictions for changed inputs: by a replay if that works, else by another call."""
        if will_call or self.may_call_again:
            call.once(traced=True)
            if call.recorded_model is not None:
                with sandbox.evaluating(call.module), suppress(ProbeError):
                    return call.recorded_model.wiring(inputs)
        if not self.may_call_again:
            raise ProbeError("the model is sharded over several processes")
        changed = with_parts(call.given.inputs, [own.clone() for own in inputs])
        return call.again(changed, len(call.given.seen.targets))


class _BatchCall:
    """The model's call on one batch.

    Attributes:
        output: None until `once` has succeeded.
    """

    def __init__(
        self, module: nn.Module, predict: Predict | None, given: UserPair, compiled: bool
    ) -> None:
        self.module, self.given = module, given
        self.output: _Output | None = None
        self._predict, self._compiled = predict, compiled

    def once(self, *, traced: bool) -> None:
        """Call the model on the batch, unless that has been done."""
        if self.output is not None:
            return
        inputs = swapped(self.given.inputs, Tensor, lambda own: own.detach().clone())
        rows = len(self.given.seen.targets)
        with sandbox.evaluating(self.module), sandbox.eagerly(self._compiled):
            if not traced:
                self.output = _Output(*self._unpack(self._call(inputs), inputs, rows), None)
                return
            recorder = Recorder(inputs, self.module)
            sources = [recorder.node(part) for part in parts_of(inputs)]
            recorder.follow(self.given.context.batch)
            with recorder.recording():
                found = self._call(inputs)
            predictions, mask = self._unpack(found, inputs, rows)
            node, recording = recorder.node(predictions), None
        if node.data and not recorder.trace.fault:
            recording = _Recording(recorder.trace, sources, node)
        self.output = _Output(predictions, mask, recording)

    @cached_property
    def recorded_model(self) -> RecordedModel | None:
        """What replays the call, if `once` traced it and could follow it."""
        if self.output is None or self.output.recording is None:
            return None
        _, sources, node = self.output.recording
        return RecordedModel(sources, [node], itemgetter(node))

    def again(self, inputs: Any, rows: int) -> Tensor:
        """The predictions for other inputs, which make `rows` targets. The model is unchanged."""
        with (
            sandbox.evaluating(self.module),
            sandbox.eagerly(self._compiled),
            sandbox.scratch_state(self.module),
        ):
            found = self._call(inputs)
        return self._unpack(found, inputs, rows)[0]

    def _call(self, inputs: Any) -> Any:
        if self._predict is not None:
            arguments = self.module, inputs
            return call_with_context("predict=", self._predict, arguments, self.given.context)
        try:
            if isinstance(inputs, Mapping):
                return self.module(**inputs)
            return self.module(*parts_of(inputs))
        except Exception as error:
            raise LinbenchError(
                f"Calling the model on the inputs fails ({brief(error)}). Pass {PREDICT}; "
                "it may also ask for the batch."
            ) from error

    def _unpack(self, found: Any, inputs: Any, rows: int) -> tuple[Tensor, Any]:
        """The predictions in what the call returned, and the mask if there is one."""
        shape, mask = _output_shape(self.given, rows), None
        if self._predict is None:
            found = prediction_in(found, inputs, shape)
        elif isinstance(found, tuple | list) and len(found) == 2:
            found, mask = found
        check_shape(found, shape)
        return found, mask


def prediction_in(found: Any, inputs: Any, shape: tuple[int, ...]) -> Any:
    """The one tensor of this shape in what a model returned; else all that it returned.

    Many models return their prediction among states, codes and their own input.
    """
    echoes = set(map(id, parts_of(inputs)))
    fitting = [it for _, it in tensors_in(found) if it.shape == shape and id(it) not in echoes]
    return fitting[0] if len(fitting) == 1 else found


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
        laid_out = with_parts(given.inputs, [changed.get(id(part), part) for part in parts])
        return call(laid_out, len(inputs[0]) * given_rows // samples)

    whole_batches = whole_batches or len(own_parts) < len(parts) or rows > samples
    model_inputs = tuple(grouped(part.detach(), samples) for part in own_parts)
    return seen.probed_by(Probe(probe, samples, whole_batches), model_inputs)


def _output_shape(given: UserPair, rows: int) -> tuple[int, ...]:
    """Of the model's own output, for so many rows of `given.seen`."""
    shape = given.seen.targets.shape[1:]
    if given.rows_per_sample in (None, 1):
        return rows, *shape
    return rows * shape[0], *shape[1:]


def _like(original: Tensor, values: Tensor) -> Tensor:
    """On the original's device and in its precision. Fractions of whole numbers stay floats."""
    inexact = original.is_floating_point() or original.is_complex()
    return values.to(original) if inexact else values.to(original.device)


def check_shape(output: Any, wanted: tuple[int, ...]) -> None:
    """Refuse an output that a reshape to `wanted` would not line up with the targets."""
    sized = isinstance(output, Tensor) and output.numel() == math.prod(wanted)
    if not sized or output.shape[:1] != wanted[:1]:
        raise LinbenchError(
            f"The model gives {shape_or_type(output)} for targets of shape {tuple(wanted)}. "
            f"Pass {PREDICT}, giving one tensor of the targets' shape."
        )
    # Axes may be merged, split or of length 1, but as many axes of other lengths are transposed.
    own, expected = ([size for size in shape if size > 1] for shape in (output.shape, wanted))
    transposed = len(own) == len(expected) and own != expected
    if transposed or (output.ndim == len(wanted) and output.shape != wanted):
        raise LinbenchError(
            f"The model gives shape {tuple(output.shape)} for targets of shape {tuple(wanted)}. "
            "Give the axes in the targets' order."
        )
