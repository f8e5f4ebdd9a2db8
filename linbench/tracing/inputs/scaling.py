"""Find how a step scales each sample by its own statistics.

    spread = x.std(dim=1, keepdim=True)
    prediction = self.net(x / spread)
    loss = mse_loss(prediction, y / spread)

Here the baseline is fitted from `x / spread` to `y / spread`, as the model is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from linbench.tracing.graph import Node, ancestors
from linbench.tracing.loss.terms import carrier, elementwise_tail, rescales, sides
from linbench.tracing.operations import Op
from linbench.tracing.replay import replay

_Step = tuple[Node, Node]  # a shift or scaling, and the operand that it is applied to


@dataclass(frozen=True)
class SampleScaling:
    """How a step scales, sample by sample, what the inputs are mapped to.

    No linear map multiplies by a sample's own scale. So where the target is divided by a statistic
    of the input, the input is too. Where the model maps normalised windows and its output is
    multiplied by their spread, the windows are too. An affine network then has its equal.

    Attributes:
        inverted: Whether the steps decode the output, so that the inputs get their inverse.
    """

    main: Node
    steps: list[_Step]
    inverted: bool

    @classmethod
    def find(
        cls, main: Node, output: Node, target: Node, decoding: list[Node]
    ) -> "SampleScaling | None":
        """`decoding` holds what evaluation does to the output and training does not, last first."""
        undone = [
            (step, carrier(step) or step) for step in decoding if _is_statistic(sides(step), main)
        ]
        steps = undone or _target_scalings(target, main) or _output_scalings(output, main)
        if any(not step.is_a(Op.SHIFT) and _statistics(step, inner) for step, inner in steps):
            return cls(main, steps, inverted=bool(undone))
        return None

    @property
    def statistics(self) -> list[Node]:
        """Each sample's own mean, spread and the like."""
        return [side for step in self.steps for side in _statistics(*step)]

    def apply(self, node: Node, values: Tensor) -> Tensor:
        """The values of an input, scaled. Whole numbers and the statistics themselves are not."""
        is_statistic = node is not self.main and node in ancestors(self.statistics)
        if is_statistic or not node.dtype.is_floating_point:
            return values
        return _rescaled(values, self.steps, undo=self.inverted)

    def undo(self, node: Node, scaled: Tensor) -> Tensor:
        """The inverse of `apply`, which is affine in each element."""
        if not node.dtype.is_floating_point:
            return scaled
        offset = self.apply(node, torch.zeros_like(scaled))
        return (scaled - offset) / (self.apply(node, torch.ones_like(scaled)) - offset)


def _statistics(step: Node, inner: Node) -> list[Node]:
    return [parent for parent in step.parents if parent is not inner and parent.data]


def _is_statistic(sides: list[Node], main: Node) -> bool:
    return any(side.origin.size < main.size and side.descends_from(main) for side in sides)


def _target_scalings(target: Node, main: Node) -> list[_Step]:
    steps: list[_Step] = []
    node = target.origin
    while node.is_a(Op.ARITHMETIC) and len(node.parents) == 2:
        inner, side = node.parents
        if not _is_statistic([side], main):
            break
        steps.insert(0, (node, inner))
        node = inner.origin
    return steps


def _output_scalings(output: Node, main: Node) -> list[_Step]:
    steps = []
    for step in filter(rescales, reversed(elementwise_tail(output))):
        inner = carrier(step)
        small = all(side.origin.size < main.size for side in sides(step))
        if inner is None or not small or any(side.descends_from(main) for side in sides(step)):
            return []
        steps.append((step, inner))
    return steps


def _rescaled(values: Tensor, steps: list[_Step], *, undo: bool) -> Tensor:
    """The values after the steps, or after their inverses.

    They stay as they are unless each step has one number for each sample, or for each channel.
    """
    rescaled, samples = values, len(values)
    for step, inner in steps:
        given = {}
        for side in (parent for parent in step.parents if parent is not inner):
            numbers = side.tensor
            if numbers.shape[:1] == (samples,) and _has_constant_rows(numbers.reshape(samples, -1)):
                numbers = numbers.reshape(samples, -1)[:, 0].view(-1, *[1] * (values.ndim - 1))
            sizes = zip(numbers.shape, values.shape, strict=False)
            fits = numbers.ndim == values.ndim and all(own in (1, size) for own, size in sizes)
            if not fits and numbers.numel() > 1:
                return values
            given[side] = numbers
        if undo:
            at_0, at_1 = (_apply(step, inner, given, torch.full_like(values, x)) for x in (0, 1))
            rescaled = (rescaled - at_0) / (1 if step.is_a(Op.SHIFT) else at_1)
        else:
            rescaled = _apply(step, inner, given, rescaled)
    return rescaled


def _has_constant_rows(rows: Tensor) -> bool:
    """Whether every row is constant."""
    return rows.shape[1] == 1 or rows.stride(1) == 0 or bool((rows == rows[:, :1]).all())


def _apply(step: Node, inner: Node, given: dict[Node, Tensor], values: Tensor) -> Tensor:
    return replay([step], {**given, inner: values})[step]
