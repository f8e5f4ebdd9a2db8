"""Follow each side of a loss back through masks and reshaping, to the tensors as they were.

    prediction = self.net(x)
    seen = ~y.isnan()
    loss = mse_loss(prediction[seen], y[seen])

Here the two sides are `prediction` and `y`, and `seen` is a mask.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from linbench.tracing.graph import Node, between
from linbench.tracing.loss.losses import Loss
from linbench.tracing.loss.reduction import is_binary
from linbench.tracing.operations import Op
from linbench.tracing.replay import (
    differentiable,
    filled,
    gradient_of_sum,
    replay,
    slope_and_offset,
)


@dataclass(eq=False)
class Term:
    """A loss, with the way that its two sides came.

    Attributes:
        forms: The target as the loss gets it, then each earlier form back to the unmasked tensor.
        output: The prediction before any mask.
        unmasked: The prediction and the target before any mask, in one layout.
        gate: The prediction after a mask that the target does not get, if there is one.
        places: Where the model predicts only some elements of the target, the indices of those.
    """

    loss: Loss
    forms: list[Node]
    output: Node
    unmasked: tuple[Node, Node]
    gate: Node | None = None
    places: list[Node] = field(default_factory=list)

    @classmethod
    def of(cls, loss: Loss) -> "Term":
        forms, output = loss.target.forms(), loss.prediction.origin
        unmasked = loss.prediction, loss.target
        while earlier := _behind_shared_mask(output, forms[-1]):
            unmasked, output = earlier, earlier[0].origin
            forms += unmasked[1].forms()
        if (ungated := _behind_own_mask(output, forms[-1])) is not None:
            return cls(loss, forms, ungated.origin, unmasked, output)
        return cls(loss, forms, output, unmasked)

    @property
    def source(self) -> Node:
        return self.forms[-1]

    @property
    def may_be_gated(self) -> bool:
        """Whether the step multiplies the prediction by an array, which in some batch is a mask."""
        steps = (step for step in arithmetic(self.output, fills=True) if not step.in_model)
        return any(side.shape for step in steps if step.is_a(Op.MULTIPLY) for side in sides(step))

    def weights(self) -> Tensor | None:
        """How much each element counts, in the loss's shape. None is all alike."""
        weights = self.loss.weights()
        if self.gate is None:
            return weights
        slope, _ = slope_and_offset(self.output, self.loss.prediction)
        passed = self.loss.spread(slope.nan_to_num(0) != 0)
        return passed * (1.0 if weights is None else weights)

    def only_reshapes(self, target: Node) -> bool:
        same_size = self.loss.shape.numel() == target.size
        return same_size and all(node.is_a(Op.RESHAPE) for node in self.path(target))

    def forward(self, target: Node, values: Tensor) -> Tensor:
        """Values in the layout of `target`, one of the forms, as the loss would get them."""
        found = replay(self.path(target), {target: values})[self.loss.target]
        return found.expand(self.loss.shape)

    def gain(self, target: Node) -> Tensor:
        """What each element of the target was multiplied by on its way to the loss."""
        return slope_and_offset(target, self.loss.target, self.path(target))[0].nan_to_num(0)

    def backward(self, target: Node, values: Tensor) -> Tensor:
        """The transpose of `forward`: sums values of the loss's shape into the target's layout."""
        with differentiable():
            leaf = filled(target, 0, real=True).requires_grad_()
            found = gradient_of_sum([self.forward(target, leaf) * values.clone()], leaf)
        assert found is not None
        return found

    def path(self, target: Node, end: Node | None = None) -> list[Node]:
        """The steps from one form of the target to a later one, by default that in the loss."""
        latest, earliest = self.forms.index(end or self.loss.target), self.forms.index(target)
        return self.forms[latest:earliest][::-1]


def carrier(node: Node) -> Node | None:
    """The one operand through which the model's work comes, if the others owe it nothing."""
    learned = [parent for parent in node.parents if not parent.fixed]
    return learned[0] if len(learned) == 1 and learned[0].data else None


def arithmetic(output: Node, *, fills: bool = False) -> list[Node]:
    """The shifts and scalings that end in `output`, last first. Clamps are passed over."""
    steps = []
    while (inner := carrier(output)) is not None and inner.size == output.size:
        if rescales(output) or (fills and output.is_a(Op.FILL)):
            steps.append(output)
        elif fills or not output.is_a(Op.CLAMP):
            break
        output = inner.origin
    return steps


def elementwise_tail(output: Node) -> list[Node]:
    """From `output` back through all that treats each element alone, to the layer before them."""
    nodes = [output]
    while rescales(nodes[-1]) or (
        nodes[-1].is_a(Op.CLAMP | Op.CURVE | Op.JOIN | Op.SELECT | Op.SUMMARISE)
        and not nodes[-1].fixed
    ):
        nodes.append([parent for parent in nodes[-1].parents if not parent.fixed][-1].origin)
    return nodes


def rescales(node: Node) -> bool:
    """Whether it shifts or scales the model's work by something that the model did not make."""
    inner = carrier(node)
    divides = node.is_a(Op.DIVIDE) and node.parents[0] is inner
    return (
        inner is not None
        and inner.size == node.size
        and (divides or node.is_a(Op.SHIFT | Op.MULTIPLY))
    )


def sides(step: Node) -> list[Node]:
    """The operands that the model did not make, such as a mask or a standard deviation."""
    return [parent for parent in step.parents if parent.fixed]


def _behind_shared_mask(output: Node, target: Node) -> tuple[Node, Node] | None:
    """Both sides as they were, if the last thing done to each was the same masking."""
    inner, guides = carrier(output), sides(output)
    if inner is None or output.op != target.op or len(target.parents) != len(guides) + 1:
        return None
    masks = output.is_a(Op.MULTIPLY | Op.FILL | Op.SELECT | Op.PACK) and any(
        guide.shape for guide in guides
    )
    if not masks and output.op != "pad":
        return None
    rest = list(target.parents)
    for guide in guides:
        twins = [parent for parent in rest if _alike(parent, guide)]
        if not twins:
            return None
        rest.remove(twins[-1])
    return (inner, rest[0]) if rest[0].data and rest[0].size == inner.size else None


def _behind_own_mask(output: Node, target: Node) -> Node | None:
    """The prediction before the step blanked parts of it, or filled them in from the target."""
    for step in arithmetic(output, fills=True):
        arrays = [side for side in sides(step) if side.shape]
        if step.in_model or not arrays:
            return None
        if step.is_a(Op.FILL) or (step.is_a(Op.MULTIPLY) and _is_mask(arrays[0])):
            return carrier(step)
        if not step.is_a(Op.SHIFT) or not between([target], arrays):
            return None
    return None


def _is_mask(node: Node) -> bool:
    """Whether it holds only 0 and 1. The dtype is asked first, as reading makes a GPU wait."""
    return any(form.dtype == torch.bool for form in node.forms()) or bool(is_binary(node.tensor))


def _alike(a: Node, b: Node) -> bool:
    """Whether they are one tensor, or the same thing computed twice."""
    if a is b:
        return True
    if a.shape != b.shape or a.op != b.op or len(a.parents) != len(b.parents):
        return False
    if a.parents:
        return all(map(_alike, a.parents, b.parents))
    return a.value is not None and b.value is not None and torch.equal(a.value, b.value)
