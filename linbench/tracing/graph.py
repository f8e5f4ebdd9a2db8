"""The flow of data through one step, as a graph of its tensors.

    x, y = batch
    prediction = self.net(x + torch.randn_like(x))
    loss = mse_loss(prediction, y)

Here `x` and `y` are `data`, the noise is `random`, and `prediction` is also `learned`.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from linbench.tracing.operations import Op, is_a


class Call(NamedTuple):
    """A torch call, with nodes in the place of its tensors."""

    func: Callable
    args: tuple
    kwargs: dict
    in_place: bool = False


@dataclass(eq=False, slots=True)
class Node:
    """One tensor, as it was between two writes."""

    op: str  # what made it; for a tensor of the batch, its place there
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    parents: list["Node"] = field(default_factory=list)
    call: Call | None = None
    output: int = 0  # which of the call's tensors it is
    data: bool = False  # it depends on the batch
    learned: bool = False  # it depends on a parameter
    trained: bool = False  # it depends on a parameter that is not frozen
    random: bool = False  # it depends on a random draw
    in_model: bool = False  # made inside a module that has parameters; known where data is read
    value: Tensor | None = None  # not kept for the model's inner activations
    index: int = field(default_factory=itertools.count().__next__)  # parents come first

    @classmethod
    def of(cls, tensor: Tensor, op: str, parents: Iterable["Node"] = (), **rest: Any) -> "Node":
        shape = torch.Size() if tensor.is_nested else tensor.shape
        node = cls(op, shape, tensor.dtype, tensor.device, list(parents), **rest)
        for parent in node.parents:
            node.data |= parent.data
            node.learned |= parent.learned
            node.trained |= parent.trained
            node.random |= parent.random
        return node

    def __repr__(self) -> str:
        return f"Node({self.op}, {tuple(self.shape)})"

    def is_a(self, kind: Op) -> bool:
        return is_a(self.op, kind)

    @property
    def size(self) -> int:
        return self.shape.numel()

    @property
    def is_inexact(self) -> bool:
        """Whether it holds real or complex numbers, and not whole ones or booleans."""
        return self.dtype.is_floating_point or self.dtype.is_complex

    @property
    def known(self) -> bool:
        """Whether it comes from the batch, and no parameter has touched it."""
        return self.data and not self.learned

    @property
    def fixed(self) -> bool:
        """Whether it is none of the model's work. A frozen parameter is only a constant."""
        return not self.learned or not (self.data or self.trained)

    @property
    def tensor(self) -> Tensor:
        assert self.value is not None
        return self.value

    def ancestors(self, through: Callable[["Node"], bool] | None = None) -> list["Node"]:
        """This node and all that it depends on, parents first."""
        return ancestors([self], through)

    def forms(self) -> list["Node"]:
        """This node, then each earlier layout of the same numbers."""
        forms = [self]
        while forms[-1].is_a(Op.LAYOUT) and len(forms[-1].parents) == 1:
            forms.append(forms[-1].parents[0])
        return forms

    @property
    def origin(self) -> "Node":
        return self.forms()[-1]

    def descends_from(self, other: "Node") -> bool:
        return other in self.ancestors(lambda node: node.index > other.index)


def in_order(nodes: Iterable[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: node.index)


def ancestors(ends: Iterable[Node], through: Callable[[Node], bool] | None = None) -> list[Node]:
    """The ends and all that they depend on, looking behind only the nodes that `through` allows."""
    found = set(ends)
    stack = list(found)
    while stack:
        node = stack.pop()
        if through is None or through(node):
            fresh = set(node.parents) - found
            found |= fresh
            stack += fresh
    return in_order(found)


def between(starts: Iterable[Node], ends: Iterable[Node]) -> list[Node]:
    """The nodes after the starts on any path from them to the ends, parents first."""
    reached, path = set(starts), []
    first = min(node.index for node in reached)
    for node in ancestors(ends, lambda node: node.index > first):
        if node not in reached and not reached.isdisjoint(node.parents):
            reached.add(node)
            path.append(node)
    return path


def describe(node: Node) -> str:
    """Where in the batch a tensor comes from, and what was done to it."""
    nodes = [earlier for earlier in node.ancestors() if earlier.data]
    places = " and ".join(earlier.op for earlier in nodes if not earlier.parents) or "random noise"
    ops = list(dict.fromkeys(n.op for n in nodes if n.parents and not n.is_a(Op.RESHAPE)))
    shown = ops if len(ops) <= 4 else [*ops[:3], "more"]
    steps = f" after {', '.join(shown)}" if ops else ""
    noisy = any(p.random and not p.data for n in nodes if not n.is_a(Op.SELECT) for p in n.parents)
    return f"{places}{steps} with noise" if noisy else places + steps


class Likelihood(NamedTuple):
    """A call of a distribution's `log_prob`."""

    family: str
    centre: Node  # the distribution's mean or median
    value: Node
    result: Node


@dataclass
class Trace:
    """All that one step did with its batch."""

    nodes: list[Node] = field(default_factory=list)  # those that depend on a parameter
    meetings: list[Node] = field(default_factory=list)  # where the model's work meets plain data
    likelihoods: list[Likelihood] = field(default_factory=list)
    losses: list[Node] = field(default_factory=list)  # what the step returned or differentiated
    escapes: list[Node] = field(default_factory=list)  # data that became Python or NumPy numbers
    branches: list[Node] = field(default_factory=list)  # data that Python decided or counted by
    met_unseen: bool = False  # a tensor was made by code that cannot be followed
    fault: Exception | None = None

    @cached_property
    def children(self) -> dict[Node, list[Node]]:
        found = defaultdict(list)
        for node in self.nodes:
            for parent in node.parents:
                found[parent].append(node)
        return found

    @cached_property
    def in_loss(self) -> set[Node]:
        """All that the step's own loss depends on."""
        return set(ancestors(self.losses, lambda node: node.learned))
