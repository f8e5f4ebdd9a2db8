"""Observe a batch through the user's own `pair` and `predict`."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from linbench.comparison import sandbox
from linbench.comparison.observation import Observation, Pair, checked_pair
from linbench.comparison.probe import Inputs, Probe
from linbench.errors import LinbenchError
from linbench.tracing import features
from linbench.tracing.graph import Node
from linbench.tracing.nested import swapped, tensors_in
from linbench.tracing.rank import Predict, narrowest_cut
from linbench.tracing.recorder import Recorder
from linbench.tracing.remedies import PAIR, PREDICT, brief
from linbench.tracing.sight import Sight, examine


class Occasion(NamedTuple):
    """What `pair` and `predict` may ask for, by naming a parameter so."""

    batch: Any
    stage: str  # "train", "val" or "test"
    loader: int = 0


@dataclass(frozen=True)
class Given:
    """What `pair` gave. `inputs` is as it came, for `predict`."""

    seen: Observation
    inputs: Any
    occasion: Occasion

    def rows(self, chosen: slice) -> "Given":
        def cut(value: Any) -> Any:
            return swapped(value, (Tensor, np.ndarray), lambda part: part[chosen])

        occasion = self.occasion._replace(batch=cut(self.occasion.batch))
        return Given(self.seen.rows(chosen), cut(self.inputs), occasion)


def given_pair(pair: Pair, occasion: Occasion) -> Given:
    found = _ask("pair=", pair, (occasion.batch,), occasion)
    fits = isinstance(found, tuple | list) and len(found) in (2, 3)
    parts = _parts(found[0]) if fits else []
    if not parts or not all(isinstance(part, Tensor) for part in (*parts, *found[1:])):
        raise LinbenchError(
            f"The pair must be two tensors, as in {PAIR}. A mask may follow them, and several "
            "inputs go in a tuple."
        )
    inputs, main_shape = parts[0].detach(), None
    if len(parts) > 1:
        if any(part.shape[:1] != inputs.shape[:1] for part in parts):
            shapes = ", ".join(str(tuple(part.shape)) for part in parts)
            raise LinbenchError(f"pair= gives inputs of shapes {shapes}. Put the samples first.")
        inputs, main_shape = features.join([features.real(part.detach()) for part in parts])
    seen = replace(checked_pair(inputs, found[1].detach()), main_shape=main_shape)
    if len(found) == 3:
        seen = seen.weighted(_as_weights(found[2], seen.targets, "pair="))
    return Given(seen, found[0], occasion)


class Predictor:
    """Calls the model in evaluation mode, with `predict` or else the module's `forward`."""

    def __init__(self, predict: Predict | None) -> None:
        self._predict = predict
        self._sights: dict[tuple, Sight] = {}
        self._masks = False

    def complete(
        self, module: nn.Module, given: Given, *, predictions: bool, rank: bool, compiled: bool
    ) -> Observation:
        """The observation with the model's part. The model runs only if something needs it."""
        seen = given.seen
        key = seen.inputs.ndim, seen.targets.ndim
        needed, first = predictions or rank or self._masks, key not in self._sights
        if needed or first:
            # A first call that only looks for a mask or causality need not succeed.
            optional = nullcontext() if needed else suppress(LinbenchError)
            with sandbox.evaluating(module), sandbox.eagerly(compiled), optional:
                seen, sight = self._run(module, given, traced=rank or first, examined=first)
                self._sights.setdefault(key, sight)
        sight = self._sights.setdefault(key, Sight())
        if predictions:
            call = partial(self._call_again, module, given, compiled)
            reads_batch = self._predict is not None and "batch" in _parameters(self._predict)
            seen = probed_by_calling(seen, given, call, whole_batches=reads_batch)
        if seen.weights is not None:  # a mask says what counts
            return seen
        return seen.weighted(sight.weights(None, seen.targets), sight.notes)

    def _call_again(
        self, module: nn.Module, given: Given, compiled: bool, inputs: Any, rows: int
    ) -> Tensor:
        with sandbox.evaluating(module), sandbox.eagerly(compiled), sandbox.scratch_state(module):
            found = self._call(module, inputs, given.occasion)
        return self._output(found, inputs, (rows, *given.seen.targets.shape[1:]))[0]

    def _run(
        self, module: nn.Module, given: Given, *, traced: bool, examined: bool
    ) -> tuple[Observation, Sight]:
        seen, sight = given.seen, Sight()
        inputs = swapped(given.inputs, Tensor, lambda own: own.detach().clone())
        recorder = Recorder(inputs if traced else None, module)
        sources = [recorder.node(part) for part in _parts(inputs) if traced]
        recorder.follow(given.occasion.batch if traced else None)
        with recorder.recording() if traced else nullcontext():
            found = self._call(module, inputs, given.occasion)
        output, mask = self._output(found, inputs, seen.targets.shape)
        if traced and (node := recorder.node(output)).data and not recorder.trace.fault:
            seen = replace(seen, rank=narrowest_cut(recorder.trace, sources, [node], len(output)))
            sight = _sight(sources, node, seen) if examined else sight
        seen = replace(seen, predictions=output.detach().reshape(seen.targets.shape))
        self._masks = mask is not None
        if mask is not None:
            seen = seen.weighted(_as_weights(mask, seen.targets, "predict="))
        return seen, sight

    def _call(self, module: nn.Module, inputs: Any, occasion: Occasion) -> Any:
        if self._predict is not None:
            return _ask("predict=", self._predict, (module, inputs), occasion)
        try:
            if isinstance(inputs, Mapping):
                return module(**inputs)
            return module(*_parts(inputs))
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
            echoes = set(map(id, _parts(inputs)))
            fitting = [t for _, t in tensors_in(found) if t.shape == shape]
            fitting = [tensor for tensor in fitting if id(tensor) not in echoes]
            found = fitting[0] if len(fitting) == 1 else found
        check_shape(found, shape)
        return found, mask


def probed_by_calling(
    seen: Observation,
    given: Given,
    call: Callable[[Any, int], Tensor],
    *,
    whole_batches: bool = False,
) -> Observation:
    """With a probe that hands `call` other inputs, laid out as the given ones, and their count."""
    parts, rows = _parts(given.inputs), len(seen.inputs)
    by_sample = [part for part in parts if part.shape[:1] == (rows,)]

    def probe(inputs: Inputs) -> Tensor:
        changed = {id(part): _like(part, own) for part, own in zip(by_sample, inputs, strict=True)}
        return call(
            _laid_out(given.inputs, [changed.get(id(it), it) for it in parts]), len(inputs[0])
        )

    whole_batches |= len(by_sample) < len(parts)
    return seen.probed_by(Probe(probe, rows, whole_batches), tuple(map(Tensor.detach, by_sample)))


def _laid_out(inputs: Any, parts: list[Tensor]) -> Any:
    """The inverse of `_parts`."""
    if isinstance(inputs, Mapping):
        return dict(zip(inputs, parts, strict=True))
    if isinstance(inputs, tuple | list):
        return getattr(inputs, "_make", type(inputs))(parts)
    return parts[0]


def _like(original: Tensor, values: Tensor) -> Tensor:
    """On the original's device and in its precision. Fractions of whole numbers stay floats."""
    inexact = original.is_floating_point() or original.is_complex()
    return values.to(original) if inexact else values.to(original.device)


def _parts(inputs: Any) -> list[Any]:
    if isinstance(inputs, Mapping):
        return list(inputs.values())
    return list(inputs) if isinstance(inputs, tuple | list) else [inputs]


def _parameters(function: Callable) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # a built-in, such as `itemgetter`
        return []


def _ask(name: str, function: Callable, arguments: tuple, occasion: Occasion) -> Any:
    """Call the user's function, with whatever of the occasion its further parameters name."""
    further = _parameters(function)[len(arguments) :]
    asked = {key: value for key, value in occasion._asdict().items() if key in further}
    try:
        return function(*arguments, **asked)
    except LinbenchError:
        raise
    except Exception as error:
        raise LinbenchError(
            f"{name} fails on a {occasion.stage} batch ({brief(error)}). Besides its own "
            "arguments, it may have parameters named batch, stage and loader."
        ) from error


def _as_weights(mask: Any, targets: Tensor, source: str) -> Tensor:
    """A mask may lack the targets' last axes, their channel axis, or their first axes."""
    if isinstance(mask, Tensor) and mask.ndim <= targets.ndim:
        missing = (1,) * (targets.ndim - mask.ndim)
        first, rest = mask.shape[:1], mask.shape[1:]
        for shape in (*first, *rest, *missing), (*first, *missing, *rest), (*missing, *mask.shape):
            if all(own in (1, size) for own, size in zip(shape, targets.shape, strict=True)):
                weights = features.real(mask.detach()).reshape(shape).expand(targets.shape)
                if not (weights.isfinite() & (weights >= 0)).all():
                    raise LinbenchError(f"The mask from {source} must be finite and not negative.")
                return weights.to(targets.device)
    raise LinbenchError(
        f"The mask from {source} is {_worded(mask)}, for targets of shape {tuple(targets.shape)}. "
        "Give a tensor of the targets' shape."
    )


def check_shape(output: Any, wanted: tuple[int, ...]) -> None:
    sized = isinstance(output, Tensor) and output.numel() == math.prod(wanted)
    if not sized or output.shape[:1] != wanted[:1]:
        raise LinbenchError(
            f"The model gives {_worded(output)} for targets of shape {tuple(wanted)}. "
            f"Pass {PREDICT}, giving one tensor of the targets' shape."
        )
    if output.ndim == len(wanted) and output.shape != wanted:
        raise LinbenchError(
            f"The model gives shape {tuple(output.shape)} for targets of shape {tuple(wanted)}. "
            "Give the axes in the targets' order."
        )


def _worded(value: Any) -> str:
    return (
        f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    )


def _sight(sources: list[Node], output: Node, seen: Observation) -> Sight:
    """Only whether the model is causal: the inputs are the user's choice."""
    if (pair := seen.settled()).targets is pair.inputs:
        return Sight()
    values = [features.real(node.tensor) for node in sources]
    targets = seen.targets.to(output.device)
    return examine(sources, values, [output], targets, lambda marks: [marks]).steps_only()
