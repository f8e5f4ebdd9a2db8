"""Turn a model's inputs into the numbers that a linear map gets."""

from dataclasses import dataclass

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import ARITHMETIC, SUMS, Node, ancestors, describe
from linbench.tracing.inputs import Input, samples_not_first
from linbench.tracing.remedies import PAIR
from linbench.tracing.replay import replay
from linbench.tracing.terms import carrier, rescales, sides, trail

_MOST_INDICATORS = 2**16  # for one sample of one categorical input

_Step = tuple[Node, Node]  # a shift or scaling, and the operand that it is applied to


def real(values: Tensor) -> Tensor:
    """Complex numbers become pairs, and whole numbers floats."""
    if values.is_complex():
        return torch.view_as_real(values.resolve_conj())
    return values if values.is_floating_point() else values.float()


def values_of(given: Input, samples: int) -> Tensor:
    """With a row for each sample. What the whole batch shares is repeated."""
    values = given.node.tensor
    if values.shape[:1] != (samples,):
        if values.numel() > 1 and not (values.is_floating_point() or values.is_complex()):
            raise samples_not_first(given.node)
        values = values.expand(samples, *values.shape[values.shape[:1] == (1,) :])
    if not given.categories:
        return real(values)
    if values[0].numel() * given.categories > _MOST_INDICATORS:
        raise LinbenchError(
            f"{describe(given.node)} has {given.categories:,} categories, too many to give a "
            f"linear map one by one. Say what it should get with {PAIR}."
        )
    categories = torch.arange(given.categories, device=values.device)
    return (values[..., None] == categories).float()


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
        if any(step.op not in SUMS and _statistics(step, inner) for step, inner in steps):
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
    while node.op in ARITHMETIC and len(node.parents) == 2:
        inner, side = node.parents
        if not _is_statistic([side], main):
            break
        steps.insert(0, (node, inner))
        node = inner.origin
    return steps


def _output_scalings(output: Node, main: Node) -> list[_Step]:
    steps = []
    for step in filter(rescales, reversed(trail(output))):
        inner = carrier(step)
        small = all(side.origin.size < main.size for side in sides(step))
        if inner is None or not small or any(side.descends_from(main) for side in sides(step)):
            return []
        steps.append((step, inner))
    return steps


def _rescaled(values: Tensor, steps: list[_Step], *, undo: bool) -> Tensor:
    """Unchanged, unless every step has one number for each sample, or for each of its channels."""
    rescaled, samples = values, len(values)
    for step, inner in steps:
        given = {}
        for side in (parent for parent in step.parents if parent is not inner):
            numbers = side.tensor
            if numbers.shape[:1] == (samples,) and _is_one_number(numbers.reshape(samples, -1)):
                numbers = numbers.reshape(samples, -1)[:, 0].view(-1, *[1] * (values.ndim - 1))
            sizes = zip(numbers.shape, values.shape, strict=False)
            fits = numbers.ndim == values.ndim and all(own in (1, size) for own, size in sizes)
            if not fits and numbers.numel() > 1:
                return values
            given[side] = numbers
        if undo:
            at_0, at_1 = (_apply(step, inner, given, torch.full_like(values, x)) for x in (0, 1))
            rescaled = (rescaled - at_0) / (1 if step.op in SUMS else at_1)
        else:
            rescaled = _apply(step, inner, given, rescaled)
    return rescaled


def _is_one_number(rows: Tensor) -> bool:
    """Whether each row is."""
    return rows.shape[1] == 1 or rows.stride(1) == 0 or bool((rows == rows[:, :1]).all())


def _apply(step: Node, inner: Node, given: dict[Node, Tensor], values: Tensor) -> Tensor:
    return replay([step], {**given, inner: values})[step]


def join(values: list[Tensor]) -> tuple[Tensor, tuple[int, ...] | None]:
    """One tensor, and the shape of the main input within it if others follow.

    Inputs on the first one's grid or time axis become further channels of it.
    """
    main, *others = values
    rest, axis = [], _channel_axis(main)
    for other in others:
        if axis is not None and (channels := _as_channels(other, main, axis)) is not None:
            main = torch.cat([main, channels], axis)
        else:
            rest.append(other)
    if not rest:
        return main, None
    rows = [part.reshape(len(part), -1) for part in (main, *rest)]
    return torch.cat(rows, dim=1), tuple(main.shape[1:])


def _channel_axis(main: Tensor) -> int | None:
    """The shorter of a sample's first and last axes."""
    if main.ndim < 3:
        return None
    return 1 if main.shape[1] < main.shape[-1] else main.ndim - 1


def _as_channels(other: Tensor, main: Tensor, axis: int) -> Tensor | None:
    def grid(values: Tensor) -> tuple[int, ...]:
        return values.shape[:axis] + values.shape[axis + 1 :]

    if other.shape == grid(main):
        return other.unsqueeze(axis)
    return other if other.ndim == main.ndim and grid(other) == grid(main) else None
