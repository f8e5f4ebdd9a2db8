"""Observe a batch through the user's own `pair`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from linbench.comparison.observation import Observation, Pair, checked_pair
from linbench.errors import LinbenchError
from linbench.tracing.inputs import features
from linbench.tracing.nested import swapped
from linbench.tracing.remedies import PAIR, brief


class BatchContext(NamedTuple):
    """What `pair` and `predict` may ask for, by naming a parameter so."""

    batch: Any
    stage: str  # "train", "val" or "test"
    loader: int = 0


@dataclass(frozen=True)
class UserPair:
    """What `pair` gave.

    Attributes:
        inputs: As they came, for `predict`.
        rows_per_sample: In `inputs`, if tracing has checked the model already. `seen` then has a
            row for each sample.
    """

    seen: Observation
    inputs: Any
    context: BatchContext
    rows_per_sample: int | None = None

    def rows(self, chosen: slice) -> "UserPair":
        def cut(value: Any) -> Any:
            return swapped(value, (Tensor, np.ndarray), lambda part: part[chosen])

        context = self.context._replace(batch=cut(self.context.batch))
        return UserPair(self.seen.rows(chosen), cut(self.inputs), context)


def call_pair(pair: Pair, context: BatchContext) -> UserPair:
    found = ask("pair=", pair, (context.batch,), context)
    fits = isinstance(found, tuple | list) and len(found) in (2, 3)
    parts = parts_of(found[0]) if fits else []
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
        seen = seen.weighted(as_weights(found[2], seen.targets, "pair="))
    return UserPair(seen, found[0], context)


def parts_of(inputs: Any) -> list[Any]:
    if isinstance(inputs, Mapping):
        return list(inputs.values())
    return list(inputs) if isinstance(inputs, tuple | list) else [inputs]


def parameter_names(function: Callable) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # a built-in, such as `itemgetter`
        return []


def ask(name: str, function: Callable, arguments: tuple, context: BatchContext) -> Any:
    """Call the user's function, with whatever of the context its further parameters name."""
    further = parameter_names(function)[len(arguments) :]
    asked = {key: value for key, value in context._asdict().items() if key in further}
    try:
        return function(*arguments, **asked)
    except LinbenchError:
        raise
    except Exception as error:
        raise LinbenchError(
            f"{name} fails on a {context.stage} batch ({brief(error)}). Besides its own "
            "arguments, it may have parameters named batch, stage and loader."
        ) from error


def as_weights(mask: Any, targets: Tensor, source: str) -> Tensor:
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
        f"The mask from {source} is {worded(mask)}, for targets of shape {tuple(targets.shape)}. "
        "Give a tensor of the targets' shape."
    )


def worded(value: Any) -> str:
    return (
        f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    )
