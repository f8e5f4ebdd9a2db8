"""Observe a batch through the user's own `pair`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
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
    found = call_with_context("pair=", pair, (context.batch,), context)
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
        seen = with_mask(seen, found[2], "pair=")
    return UserPair(seen, found[0], context)


def parts_of(inputs: Any) -> list[Any]:
    """The tensors of inputs that are one tensor, a tuple or a dictionary."""
    if isinstance(inputs, Mapping):
        return list(inputs.values())
    return list(inputs) if isinstance(inputs, tuple | list) else [inputs]


def with_parts(inputs: Any, parts: Sequence[Tensor]) -> Any:
    """`parts` in the same kind of container as `inputs`. It is the inverse of `parts_of`."""
    if isinstance(inputs, Mapping):
        return dict(zip(inputs, parts, strict=True))
    if isinstance(inputs, tuple | list):
        return getattr(inputs, "_make", type(inputs))(parts)
    return parts[0]


def parameter_names(function: Callable) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # a built-in, such as `itemgetter`
        return []


def call_with_context(
    name: str, function: Callable, arguments: tuple, context: BatchContext
) -> Any:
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


def with_mask(seen: Observation, mask: Any, source: str) -> Observation:
    """`seen`, weighted by the mask that `source`, such as "pair=", gave."""
    targets = seen.targets
    shapes = _mask_shapes(mask.shape, targets.shape) if isinstance(mask, Tensor) else []
    if not shapes:
        raise LinbenchError(
            f"The mask from {source} is {shape_or_type(mask)}, for targets of shape "
            f"{tuple(targets.shape)}. Give a tensor of the targets' shape."
        )
    values = features.real(mask.detach())
    if not (values.isfinite() & (values >= 0)).all():
        raise LinbenchError(f"The mask from {source} must be finite and not negative.")
    weights, *others = (values.reshape(shape).expand(targets.shape) for shape in shapes)
    if all(weights.equal(other) for other in others):
        return seen.weighted(weights)
    caution = (
        f"Caution: the mask from {source} has shape {tuple(mask.shape)}, which fits the targets in "
        f"several ways. It was read as {shapes[0]}. Give it as many axes as the targets have."
    )
    return seen.weighted(weights, (caution,))


def _mask_shapes(mask: tuple[int, ...], targets: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The ways to pad a mask's shape with ones so that it broadcasts, the likeliest first.

    A mask may lack the targets' last axes, their channel axis, or their first axes.
    """
    if len(mask) > len(targets):
        return []
    ones = (1,) * (len(targets) - len(mask))
    padded = (*mask, *ones), (*mask[:1], *ones, *mask[1:]), (*ones, *mask)
    return [
        shape
        for shape in dict.fromkeys(padded)
        if all(own in (1, size) for own, size in zip(shape, targets, strict=True))
    ]


def shape_or_type(value: Any) -> str:
    """For a message: "shape (3, 4)" for a tensor, and "a list" for a list."""
    if isinstance(value, Tensor):
        return f"shape {tuple(value.shape)}"
    return f"a {type(value).__name__}"
