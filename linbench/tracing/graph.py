"""The flow of data through one step."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

RESHAPES = frozenset(
    "view view_as reshape reshape_as flatten unflatten ravel squeeze unsqueeze contiguous clone "
    "detach to type type_as float double half bfloat16 cpu cuda requires_grad_".split()
)


@dataclass(eq=False, slots=True)
class Node:
    """One tensor, as it was between two writes."""

    op: str  # what made it; for a tensor of the batch, its place there
    index: int  # parents come first
    shape: tuple[int, ...]
    parents: list["Node"] = field(default_factory=list)  # only those that vary by batch
    data: bool = False  # it depends on the batch
    learned: bool = False  # it depends on a parameter
    random: bool = False  # it depends on a random draw
    in_model: bool = False  # made inside a module that has parameters; known if not learned
    value: Tensor | None = None  # kept only where it may be an input, prediction or target

    def ancestors(self) -> list["Node"]:
        """This node and all that it depends on, parents first."""
        found, stack = {self}, [self]
        while stack:
            fresh = set(stack.pop().parents) - found
            found |= fresh
            stack += fresh
        return sorted(found, key=lambda node: node.index)

    def reshapes(self) -> list["Node"]:
        """This node, then each earlier form of the same numbers."""
        forms = [self]
        while forms[-1].op in RESHAPES and len(forms[-1].parents) == 1:
            forms.append(forms[-1].parents[0])
        return forms


class LossCall(NamedTuple):
    """A loss, or a difference that was squared, between a learned and an unlearned tensor."""

    loss: str
    prediction: Node
    target: Node
