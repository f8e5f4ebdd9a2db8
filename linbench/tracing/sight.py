"""What of its inputs a model can see, read from the zeros of its Jacobian.

The inputs may hold the answer where the model cannot look: a causal model is handed a series and
predicts each next step of it. A baseline that could look there would only copy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from linbench.tracing.graph import Node, between
from linbench.tracing.remedies import brief
from linbench.tracing.replay import differentiable, generic, gradients, own_draws, replay, widened

# From the target's elements that are marked, which elements of each input they depend on. An input
# that no gradient reaches gets None.
Reach = Callable[[Tensor], list[Tensor | None]]

_MOST_ACTIVATIONS = 2**29
_EXACT = 1e-7  # of a target's variance, what rounding may leave of a copy

LAST_STEP = (
    "The model is causal and its inputs hold its earlier targets, which a linear map would copy. "
    "So both are scored on the last step only."
)
_CAUSAL = (
    "The model is causal, and the baseline sees the whole input at every step. "
    "This may favour the baseline."
)
_UNCHECKED = "linbench could not check that the model reads all of its inputs ({})."
_UNSEEN = "Parts of the inputs that the model never reads are withheld from the baseline too."


@dataclass(frozen=True)
class Sight:
    """How to keep the baseline to what the model sees.

    Attributes:
        steps_axis: The axis of the targets along which only the last step counts.
        visible: By an input's position, which elements of a sample the baseline may get.
        stepwise: Whether each of those steps reads only its own part of the inputs.
        sequential: Whether the rows of the batch are steps of a sequence, and not samples.
        rows_mix: Whether one row's prediction depends on other rows at all.
        postponed: Whether the step was too large to examine, which one in training is not.
    """

    steps_axis: int | None = None
    visible: dict[int, Tensor] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    stepwise: bool = False
    sequential: bool = False
    rows_mix: bool = False
    postponed: bool = False

    def steps_only(self) -> "Sight":
        """For inputs that the user chose."""
        return Sight(self.steps_axis, notes=tuple(it for it in self.notes if it != _UNSEEN))

    def inputs(self, values: list[Tensor]) -> list[Tensor]:
        shown = []
        for place, own in enumerate(values):
            if place not in self.visible:
                shown.append(own)
            elif self.visible[place].any():
                shown.append(torch.where(self.visible[place].to(own.device), own, 0))
        return shown or values

    def weights(self, weights: Tensor | None, targets: Tensor) -> Tensor | None:
        if self.steps_axis is None:
            return weights
        last = _last_step(targets, self.steps_axis).float()
        return last if weights is None else last * weights


def examine(
    inputs: list[Node],
    values: list[Tensor],
    outputs: list[Node],
    targets: Tensor,
    spread: Callable[[Tensor], list[Tensor]],
) -> Sight:
    """Run the recorded model once more, and compare what it reads with where the answers lie.

    Args:
        values: Of the inputs, as the baseline would get them.
        spread: Lays marks on the targets out as each output is.
    """
    # Evaluation keeps no activations and so may be far larger, and on a CPU running out is fatal.
    work = sum(node.size for node in between(inputs, outputs))
    if work > _MOST_ACTIVATIONS and outputs[0].device.type == "cpu" and not torch.is_grad_enabled():
        return Sight(notes=(_UNCHECKED.format("the step is too large"),), postponed=True)
    try:
        with own_draws(outputs[0].device):
            return _compare(values, targets.real, _jacobian_reach(inputs, outputs, spread))
    except Exception as error:  # the model's own kernels run here, and may refuse in any way
        return Sight(notes=(_UNCHECKED.format(brief(error)),))


def _jacobian_reach(
    inputs: list[Node], outputs: list[Node], spread: Callable[[Tensor], list[Tensor]]
) -> Reach:
    with differentiable():
        leaves = {
            node: widened(node.tensor).nan_to_num().requires_grad_()
            for node in inputs
            if node.dtype.is_floating_point
        }
        given = dict(leaves)
        for node in {n for output in outputs for n in output.ancestors() if n.op == "parameter"}:
            given[node] = widened(node.tensor).clone()
            if node.dtype.is_floating_point:  # a layer that starts at zero will not stay there
                given[node] += (generic(node) - 1.5) * 0.1 * ~given[node].any()
        values = replay(between(given, outputs), given)
        values = {output: values[output] for output in outputs}

    def reach(marked: Tensor) -> list[Tensor | None]:
        with differentiable():
            marks = zip(outputs, spread(marked.float()), strict=True)
            chosen = [
                values[n].real * generic(n).real * (mark != 0).reshape(n.shape) for n, mark in marks
            ]
            found = dict(zip(leaves, gradients(chosen, list(leaves.values())), strict=True))
        slopes = [found.get(node) for node in inputs]
        return [None if slope is None else (slope.nan_to_num(0) != 0).cpu() for slope in slopes]

    return reach


def _compare(inputs: list[Tensor], targets: Tensor, reach: Reach) -> Sight:
    inputs, everything = [own.cpu() for own in inputs], torch.ones_like(targets, dtype=torch.bool)
    rows_mix, sequential = _rows(targets, reach)

    def seen(marked: Tensor) -> list[Tensor | None]:
        """For one sample."""
        pairs = zip(reach(marked), inputs, strict=True)
        return [r.any(0) if r is not None and r.shape == x.shape else None for r, x in pairs]

    causal = _causality(inputs, targets, seen)
    axis = causal.steps_axis
    visible = {}
    counted = everything if axis is None else _last_step(targets, axis)
    for place, (own, read) in enumerate(zip(inputs, seen(counted), strict=True)):
        if read is None or read.all():
            continue
        # A zero slope can be chance, as behind a maximum, unless it hides an answer or a slab.
        reconstructs = not place and axis is None and own.shape == targets.shape
        misfit = _misfit(own[:, ~read], targets.cpu()[:, counted[0].cpu()])
        leaks = misfit < _EXACT if axis is None else misfit < 1 or place > 0
        if leaks and not reconstructs:
            visible[place] = read
        elif place and not (slabs := _slabs(read)).all():
            visible[place] = slabs
    notes = causal.notes + (_UNSEEN,) * bool(visible)
    return replace(causal, visible=visible, notes=notes, sequential=sequential, rows_mix=rows_mix)


def _rows(targets: Tensor, reach: Reach) -> tuple[bool, bool]:
    """Whether rows read other rows, and whether they read only earlier ones."""
    last = _last_step(targets, 0)
    reads_earlier = reach(last)[0]
    if reads_earlier is None or not reads_earlier[:-1].any():
        return False, False
    reads_later = reach(last.flip(0))[0]
    follows = len(targets) > 2 and bool(reads_earlier[-2].any())
    return True, follows and reads_later is not None and not reads_later[1:].any()


def _causality(inputs: list[Tensor], targets: Tensor, seen: Reach) -> Sight:
    """Look for an axis whose last step alone reads something that an earlier step predicts."""
    notes: tuple[str, ...] = ()
    for axis in (axis for axis in range(1, targets.ndim) if targets.shape[axis] > 1):
        last = _last_step(targets, axis)
        for own, by_last, by_rest in zip(inputs, seen(last), seen(~last), strict=True):
            if by_last is None or by_rest is None or not (late := by_last & ~by_rest).any():
                continue
            remembers, answers = bool((by_last & by_rest).any()), targets.cpu()
            if _copies(own[:, late], answers, axis) or _moves_a_step_ahead(
                own, late, answers, axis
            ):
                return Sight(axis, notes=(LAST_STEP,), stepwise=not remembers)
            same_steps = own.shape[axis : axis + 1] == targets.shape[axis : axis + 1]
            if own is inputs[0] and same_steps and remembers:
                notes = (_CAUSAL,)
    return Sight(notes=notes)


def _copies(columns: Tensor, targets: Tensor, axis: int) -> bool:
    """Whether a column is an earlier step's target, and not merely a good forecast of it.

    It must be that target exactly, or else be far nearer to the last but one than to both the
    first and the last, as when noise is added to the true steps that a model is taught with.
    """

    def misfit(steps: slice) -> float:
        return _misfit(columns, targets.movedim(axis, 1)[:, steps].flatten(1))

    final = misfit(slice(-1, None))
    if misfit(slice(-1)) < min(_EXACT, final / 4):
        return True
    return targets.shape[axis] > 2 and misfit(slice(-2, -1)) < min(misfit(slice(1)), final) / 4


def _moves_a_step_ahead(own: Tensor, late: Tensor, targets: Tensor, axis: int) -> bool:
    """Whether a channel that the model reads rises and falls as the targets did a step before.

    This finds a copy that each sample holds on a scale of its own.
    """
    if own.ndim <= axis or targets.shape[axis] < 3:
        return False
    end = int(late.nonzero()[:, axis - 1].max()) + 1
    x, y = (
        values.movedim(axis, 1).reshape(len(values), values.shape[axis], -1).float()
        for values in (own, targets)
    )
    steps = min(end, y.shape[1] - 1)
    if steps < 2 or x.shape[2] * y.shape[2] > 2**12:
        return False
    read, before, now = (
        series[:, -steps:].diff(dim=1).sign().flatten(0, 1) for series in (x[:, :end], y[:, :-1], y)
    )
    # Enough of both rises and falls make agreement by chance negligible.
    varied = torch.minimum((before > 0).sum(0), (before < 0).sum(0)) >= 12
    lagging, level = (read.T @ moves / moves.abs().sum(0).clamp(min=1) for moves in (before, now))
    return bool((varied & (lagging > 0.98) & (level < 0.98)).any())


def _slabs(read: Tensor) -> Tensor:
    """The elements in no row, column or channel that is unread as a whole."""
    kept = torch.ones_like(read) & read.any()
    for axis in range(read.ndim):
        along = read.movedim(axis, 0).reshape(read.shape[axis], -1).any(dim=1)
        kept = kept & along.view(-1, *[1] * (read.ndim - axis - 1))
    return kept


def _last_step(targets: Tensor, axis: int) -> Tensor:
    marked = torch.zeros_like(targets, dtype=torch.bool)
    marked.select(axis, -1).fill_(True)
    return marked


def _misfit(columns: Tensor, targets: Tensor) -> float:
    """The least share of a target's variance that one column leaves; 1 if none is near a copy."""
    samples = len(columns)
    most = max(2**22 // targets.shape[1], 8)
    x, y = (
        values.double().nan_to_num(0, 0, 0)
        for values in (columns[:, :: math.ceil(columns.shape[1] / most)], targets)
    )
    if samples < 5:  # too few for a correlation
        same = torch.isclose(x[:, :, None], y[:, None], rtol=1e-6, atol=0).all(0) & y.any(0)
        return 0.0 if same.any() else 1.0
    x, y = (torch.nn.functional.normalize(values - values.mean(0), dim=0) for values in (x, y))
    left = max(1 - float((x.T @ y).square().max()), 1e-10)
    chance = x.shape[1] * y.shape[1] * left ** ((samples - 2) / 2)
    return left if left < 0.3 and chance < 1e-4 else 1.0
