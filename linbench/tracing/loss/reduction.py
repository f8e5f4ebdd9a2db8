"""What a step does to an error on the way to a single number, read from that number's gradient.

    errors = self.net(x) - y
    weighted = errors.abs() * latitude * mask
    loss = weighted.mean()

Here each element of `errors` has the weight `latitude * mask`.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from linbench.tracing.graph import Node, Trace, between
from linbench.tracing.operations import Op
from linbench.tracing.replay import differentiable, filled, gradient_of_sum, replay


@dataclass
class LossReduction:
    """The calls that lead from `root` to `ends`, which are the first single numbers after it."""

    root: Node
    ends: list[Node]

    @classmethod
    def after(cls, root: Node, trace: Trace) -> "LossReduction":
        reached, stack, numbers, last = {root}, [root], [], []
        while stack:
            node = stack.pop()
            children = set(trace.children.get(node, ()))
            if not node.shape and node is not root:
                numbers.append(node)
            elif children:
                stack += children - reached
                reached |= children
            else:
                last.append(node)
        # Where the step does not say which number is its loss, a masked one is the likelier.
        ends = [end for end in numbers if end in trace.in_loss]
        if not ends and len(numbers) > 1:
            ends = [end for end in numbers if cls(root, [end]).sides]
        return cls(root, ends or numbers or last)

    @cached_property
    def path(self) -> list[Node]:
        return between([self.root], self.ends)

    @cached_property
    def sides(self) -> list[tuple[Node, Node]]:
        """(operation, operand) for each array on the path that the model did not make."""
        pairs = ((node, side) for node in self.path for side in node.parents)
        return [(node, side) for node, side in pairs if side.fixed and side.shape]

    @property
    def skips_nan(self) -> bool:
        return any("nan" in node.op or node.op == "isfinite" for node in self.path)

    def gradient(self, at: Tensor, given: dict[Node, Tensor] | None = None) -> Tensor | None:
        """The gradient of the ends where the root has the value `at`. None if they have none."""
        with differentiable():
            leaf = at.clone().requires_grad_()
            values = replay(self.path, {**(given or {}), self.root: leaf})
            found = gradient_of_sum([values[end].real for end in self.ends], leaf)
        return None if found is None else found.nan_to_num(0, 0, 0)

    @property
    def selective(self) -> bool:
        """Whether anything on the way could treat one element unlike another."""
        return bool(self.sides) or any(node.is_a(Op.SELECT) for node in self.path)

    def weights(self, at: Tensor, target: Node, *, constants: bool) -> Tensor | None:
        """How much each element of the root counts, judged where the root has the value `at`.

        An element is masked where the gradient is zero. Its weight is the gradient over what that
        would be if every factor on the way were 1, so that the loss's own shape cancels.

        Args:
            constants: Whether factors that are not from the batch count.
        """
        if (actual := self.gradient(at)) is None:
            return None
        counted = (actual != 0).to(actual.real.dtype)
        factors = [side for side in self._factors(target) if constants or side.data]
        if not factors:
            return counted
        with differentiable():
            plain = self.gradient(at, {side: filled(side, 1) for side in factors})
        assert plain is not None
        ratio = torch.where(plain != 0, (actual / plain).abs(), counted)
        masks_only = torch.stack([is_binary(side.tensor) for side in factors]).all()
        return torch.where(masks_only, counted, ratio)

    def _factors(self, target: Node) -> list[Node]:
        """The sides that weight the error. Those that only make it relative are left out."""

        def weighs(node: Node, side: Node) -> bool:
            by_element = node.is_a(Op.DIVIDE) and node.size >= self.root.size
            return (node.is_a(Op.MULTIPLY | Op.CONTRACT) or by_element) and side.dtype != torch.bool

        def measures_target(side: Node) -> bool:
            return target in side.ancestors(lambda node: node.dtype.is_floating_point)

        return [s for node, s in self.sides if weighs(node, s) and not measures_target(s)]


def is_binary(values: Tensor) -> Tensor:
    return ((values == 0) | (values == 1)).all()
