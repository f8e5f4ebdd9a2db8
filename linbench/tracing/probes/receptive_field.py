"""Keep the baseline to what the model can see.

    (series,) = batch
    prediction = self.causal_net(series[:, :-1])
    loss = mse_loss(prediction, series[:, 1:])

Here the inputs hold the answers, where the model cannot look. A baseline that could look there
would only copy. So only the last step is scored, for which both have seen the same past.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.probes import copies
from linbench.tracing.probes.dependence import Dependence, find_dependence
from linbench.tracing.probes.movement import Movement, enlarged
from linbench.tracing.remedies import PAIR, PREDICT

LAST_STEP = (
    "The model is causal, and a linear map of its whole input would see the future. "
    "So both are scored on the last step only."
)
NO_COPIES = (
    "The inputs hold some of the targets, where the model cannot look but a linear map could. "
    "So both are scored on the other targets only."
)
_TRIALS = 16  # a prediction that ignores its own copy so often, while others move, cannot see it
WITHHELD = "Parts of the inputs that the model never reads are withheld from the baseline too."


@dataclass(frozen=True)
class ReceptiveField:
    """What to score and what to withhold, so that both sides have the same information.

    Attributes:
        steps_axis: The axis of the targets along which only the last step counts.
        visible: By an input's position, which elements of a sample the baseline may get.
        uncopied: If not None, the only elements of a target that count.
        stepwise: Whether each of those steps reads only its own part of the inputs.
    """

    steps_axis: int | None = None
    visible: dict[int, Tensor] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    stepwise: bool = False
    uncopied: Tensor | None = None

    @property
    def fits_any_size(self) -> bool:
        return not self.visible and self.uncopied is None

    def steps_only(self) -> "ReceptiveField":
        """Without withholding any input, as is right for inputs that the user chose."""
        notes = tuple(note for note in self.notes if note != WITHHELD)
        return replace(self, visible={}, notes=notes)

    def inputs(self, values: dict[int, Tensor]) -> list[Tensor]:
        """The inputs, with zeros for what the model cannot see. One that it never reads goes."""
        shown = []
        for place, own in values.items():
            if place not in self.visible:
                shown.append(own)
            elif self.visible[place].any():
                shown.append(torch.where(self.visible[place].to(own.device), own, 0))
        return shown or list(values.values())

    def weights(self, weights: Tensor | None, targets: Tensor) -> Tensor | None:
        """The weights, with zeros for the targets that do not count. None is all ones."""
        if self.steps_axis is None and self.uncopied is None:
            return weights
        counted = self.counted(targets).float()
        return counted if weights is None else counted * weights

    def counted(self, targets: Tensor) -> Tensor:
        """Which targets count, as booleans in their shape."""
        counted = torch.ones_like(targets, dtype=torch.bool)
        if self.steps_axis is not None:
            counted = _last_step(targets, self.steps_axis)
        if self.uncopied is not None:
            counted = counted & self.uncopied.to(targets.device).view(targets.shape[1:])
        return counted


def find_receptive_field(
    movement: Movement, values: dict[int, Tensor], targets: Tensor
) -> ReceptiveField:
    """Compare what the model reads with where the answers lie.

    Args:
        values: By position, the inputs of real numbers, as the baseline would get them. The first
            is the main one. They and the targets have the samples along their first axis.
    """
    values, targets = {at: own.cpu() for at, own in values.items() if own.numel()}, targets.cpu()
    copied = {at: copies.copied_targets(own, targets) for at, own in values.items()}
    # An autoencoder is judged by its bottleneck, which a single step would not fill.
    autoencodes = any(
        _sees_own_copies(movement, at, own, copied[at], copied[at] >= 0) is not False
        for at, own in values.items()
        if own.shape == targets.shape and own.equal(targets)
    )
    if autoencodes and len(values) == 1:
        return ReceptiveField()
    dependences = {
        at: find_dependence(movement, at, copied[at] >= 0, len(targets)) for at in values
    }
    found = ReceptiveField() if autoencodes else _causality(movement, values, targets, dependences)
    found = _withholding(found, values, targets, dependences)
    for at, own in values.items():
        found = _without_unseen_copies(found, movement, at, own, copied[at], targets)
    return found


def _withholding(
    causal: ReceptiveField,
    values: dict[int, Tensor],
    targets: Tensor,
    dependences: dict[int, Dependence],
) -> ReceptiveField:
    """Withhold what no prediction reads, if it holds answers or is a slab of a further input."""
    everything, counted = torch.ones_like(targets[0], dtype=torch.bool), causal.counted(targets)[0]
    visible = {}
    for order, (at, own) in enumerate(values.items()):
        read, is_main = dependences[at].read_by(everything), order == 0
        if read.all():
            continue
        misfit = copies.least_misfit(own[:, ~read], targets[:, counted])
        if causal.steps_axis is not None:
            leaks = misfit < 1 or not is_main
        else:  # an autoencoder that skips some of its input does so by its own choice
            leaks = misfit < copies.EXACT and not (is_main and own.shape == targets.shape)
        if leaks:
            visible[at] = read
        elif not is_main and not (slabs := _slabs(read)).all():
            visible[at] = slabs
    return replace(causal, visible=visible, notes=(*causal.notes, WITHHELD)) if visible else causal


def _sees_own_copies(
    movement: Movement, place: int, own: Tensor, copied: Tensor, among: Tensor
) -> bool | None:
    """Whether predictions move with the input elements that copy their targets; None if unclear.

    Args:
        copied: For each element of an input sample, the flat position of the target that it is.
        among: The elements to test.
    """
    samples, copied = len(own), copied.flatten()
    elements = (among & copies.is_varied(own)).flatten().nonzero()[:, 0]
    if not len(elements):
        return None
    values = movement.inputs[place].reshape(samples, -1)
    generator, ignored = torch.Generator().manual_seed(0), 0
    for _ in range(math.ceil(2 * _TRIALS / samples)):
        tested = elements[torch.randint(len(elements), (samples, 1), generator=generator)]
        moved = movement({place: enlarged(values, torch.arange(len(copied)) == tested)}, samples)
        if moved.gather(1, copied[tested]).any():
            return True
        ignored += int(moved.any(dim=1).sum())
    return False if ignored >= _TRIALS else None


def _without_unseen_copies(
    found: ReceptiveField,
    movement: Movement,
    place: int,
    own: Tensor,
    copied: Tensor,
    targets: Tensor,
) -> ReceptiveField:
    """Leave out targets whose copy only other predictions read, as in a model of next patches."""
    counted = found.counted(targets)[0].flatten()
    offered = (copied >= 0) & counted[copied] & found.visible.get(place, True)
    if _sees_own_copies(movement, place, own, copied, offered) is not False:
        return found
    uncopied = counted.index_fill(0, copied[offered], False)
    if not uncopied.any():
        raise LinbenchError(
            "Each target lies in the input, where its own prediction cannot see it but a linear "
            f"map could, as in a blind-spot network. Pass {PAIR} with some targets blanked in the "
            f"inputs and a mask of those, and {PREDICT}."
        )
    return replace(found, uncopied=uncopied, notes=(*found.notes, NO_COPIES))


def _causality(
    movement: Movement,
    values: dict[int, Tensor],
    targets: Tensor,
    dependences: dict[int, Dependence],
) -> ReceptiveField:
    """Look for an axis of the targets along which no prediction reads a later step."""
    for axis in (axis for axis in range(1, targets.ndim) if targets.shape[axis] > 1):
        last = _last_step(targets, axis)[0]
        for order, (at, own) in enumerate(values.items()):
            by_last, by_rest = dependences[at].read_by(last), dependences[at].read_by(~last)
            if not (late := by_last & ~by_rest).any():
                continue
            # Each cell was tested in one sample, where a dead ReLU may have hidden a dependence.
            changed = enlarged(movement.inputs[at].reshape(own.shape), late)
            if movement({at: changed}, len(own))[:, ~last.flatten()].any():
                continue
            if (
                copies.holds_earlier_step(own[:, late], targets, axis)
                or copies.moves_a_step_ahead(own, late, targets, axis)
                or (order == 0 and _reads_only_the_past(dependences[at], targets, axis))
            ):
                stepwise = not (by_last & by_rest).any()
                return ReceptiveField(axis, notes=(LAST_STEP,), stepwise=stepwise)
    return ReceptiveField()


def _reads_only_the_past(dependence: Dependence, targets: Tensor, axis: int) -> bool:
    """For an input with the targets' steps: the last looks back, and no other looks ahead."""
    steps, along = targets.shape[axis], axis - 1  # within one sample
    if steps < 3 or dependence.cells.shape[along:axis] != (steps,):
        return False

    def reads(first: int, end: int, step: int) -> bool:
        outputs = torch.zeros_like(targets[0], dtype=torch.bool)
        outputs.narrow(along, first, end - first).fill_(True)
        return bool(dependence.read_by(outputs).select(along, step).any())

    last = steps - 1
    return reads(last, steps, last - 1) and not (
        reads(0, last, last) or reads(0, last - 1, last - 1)
    )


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
