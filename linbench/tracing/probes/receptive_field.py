"""Keep the baseline to what the model can see.

    (series,) = batch
    prediction = self.causal_net(series[:, :-1])
    loss = mse_loss(prediction, series[:, 1:])

Here the inputs hold the answers, where the model cannot look. A baseline that could look there
would only copy. So only the last step is scored, for which both have seen the same past.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from linbench.tracing.probes import copies
from linbench.tracing.probes.dependence import Dependence, find_dependence
from linbench.tracing.probes.movement import Movement

LAST_STEP = (
    "The model is causal, and a linear map of its whole input would see the future. "
    "So both are scored on the last step only."
)
WITHHELD = "Parts of the inputs that the model never reads are withheld from the baseline too."


@dataclass(frozen=True)
class ReceptiveField:
    """What to score and what to withhold, so that both sides have the same information.

    Attributes:
        steps_axis: The axis of the targets along which only the last step counts.
        visible: By an input's position, which elements of a sample the baseline may get.
        stepwise: Whether each of those steps reads only its own part of the inputs.
    """

    steps_axis: int | None = None
    visible: dict[int, Tensor] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    stepwise: bool = False

    def steps_only(self) -> "ReceptiveField":
        """For inputs that the user chose."""
        notes = tuple(note for note in self.notes if note != WITHHELD)
        return ReceptiveField(self.steps_axis, notes=notes)

    def inputs(self, values: dict[int, Tensor]) -> list[Tensor]:
        """With zeros for what the model cannot see, and without an input that it never reads."""
        shown = []
        for place, own in values.items():
            if place not in self.visible:
                shown.append(own)
            elif self.visible[place].any():
                shown.append(torch.where(self.visible[place].to(own.device), own, 0))
        return shown or list(values.values())

    def weights(self, weights: Tensor | None, targets: Tensor) -> Tensor | None:
        if self.steps_axis is None:
            return weights
        last = _last_step(targets, self.steps_axis).float()
        return last if weights is None else last * weights


def find_receptive_field(
    movement: Movement, values: dict[int, Tensor], targets: Tensor
) -> ReceptiveField:
    """Compare what the model reads with where the answers lie.

    Args:
        values: By position, the inputs of real numbers, as the baseline would get them. The first
            is the main one. They and the targets have the samples along their first axis.
    """
    values, targets = {at: own.cpu() for at, own in values.items() if own.numel()}, targets.cpu()
    dependences = {
        at: find_dependence(movement, at, copies.exact_copies(own, targets), len(targets))
        for at, own in values.items()
    }
    causal = _causality(values, targets, dependences)
    everything = torch.ones_like(targets, dtype=torch.bool)
    counted = everything if causal.steps_axis is None else _last_step(targets, causal.steps_axis)
    visible = {}
    for order, (at, own) in enumerate(values.items()):
        read, is_main = dependences[at].read_by(everything[0]), order == 0
        if read.all():
            continue
        misfit = copies.least_misfit(own[:, ~read], targets[:, counted[0]])
        if causal.steps_axis is not None:
            leaks = misfit < 1 or not is_main
        else:  # an autoencoder that skips some of its input does so by its own choice
            leaks = misfit < copies.EXACT and not (is_main and own.shape == targets.shape)
        if leaks:
            visible[at] = read
        elif not is_main and not (slabs := _slabs(read)).all():
            visible[at] = slabs
    return replace(
        causal, visible=visible, notes=(*causal.notes, WITHHELD) if visible else causal.notes
    )


def _causality(
    values: dict[int, Tensor], targets: Tensor, dependences: dict[int, Dependence]
) -> ReceptiveField:
    """Look for an axis of the targets along which no prediction reads a later step."""
    # A causal autoencoder is judged by its bottleneck, which a single step would not fill.
    autoencodes = any(own.shape == targets.shape and own.equal(targets) for own in values.values())
    for axis in (axis for axis in range(1, targets.ndim) if targets.shape[axis] > 1):
        last = _last_step(targets, axis)[0]
        for order, (at, own) in enumerate(values.items()):
            by_last, by_rest = dependences[at].read_by(last), dependences[at].read_by(~last)
            if not (late := by_last & ~by_rest).any():
                continue
            if (
                copies.holds_earlier_step(own[:, late], targets, axis)
                or copies.moves_a_step_ahead(own, late, targets, axis)
                or (
                    order == 0
                    and not autoencodes
                    and _reads_only_the_past(dependences[at], targets, axis)
                )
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
