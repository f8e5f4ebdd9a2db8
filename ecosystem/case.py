"""A model to try, and what the callback ought to find in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Reading:
    """A correct account of one step. Every tensor has the samples along its first axis.

    Attributes:
        inputs: All that the prediction depends on. The baseline must get every part of it.
        weights: How much the loss counts each target. None is all alike.
        scale: What turns an error into the units in which the library evaluates.
        optional: What the baseline may also get, because the model knows it too.
    """

    inputs: Sequence[Tensor | None]
    targets: Tensor
    predictions: Tensor
    weights: Tensor | None = None
    scale: Tensor | float = 1.0
    optional: Sequence[Tensor | None] = ()


class Call(NamedTuple):
    args: tuple
    kwargs: dict[str, Any]
    result: Any


class Step(NamedTuple):
    """One step of a run without the callback. `calls` has those of each method in `Case.spy`."""

    module: Any
    batch: Any
    calls: dict[str, list[Call]]

    def result(self, method: str = "forward") -> Any:
        return self.calls[method][0].result


@dataclass(frozen=True)
class Case:
    """
    Attributes:
        about: What sets it apart, for the table.
        train: Builds the model and fits it with the callbacks that it is given.
        read: Gives each reading of a step that is fair, such as in raw and in scaled units.
        rank: Worked out from the architecture. None if no linear map fits the task, so that any
            gap is wrong.
        spy: The methods of the LightningModule whose calls `read` needs, as dotted paths.
        arguments: For the callback, if it refuses the model without any.
    """

    name: str
    about: str
    train: Callable[[list], Any]
    read: Callable[[Step], list[Reading]]
    rank: int | None
    spy: Sequence[str] = ("forward",)
    arguments: dict[str, Any] = field(default_factory=dict)


def only_step(targets: Tensor, step: int) -> Tensor:
    """Weights that count one time step.

    A causal model sees a different past at each step. One linear map gets the same information
    as the model only if a single step is scored.
    """
    weights = torch.zeros_like(targets)
    weights[:, step] = 1
    return weights
