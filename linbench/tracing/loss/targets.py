"""Gather a step's losses by their target, and lay predictions and weights out as the target is.

    for step in range(3):
        state = self.net(state)
        loss += mse_loss(state, future[:, step])

Here the three losses have one target, `future`, and the three states make up its prediction.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import Node
from linbench.tracing.loss.terms import Term
from linbench.tracing.loss.units import Units, encoded_output
from linbench.tracing.operations import Op
from linbench.tracing.remedies import PAIR, PREDICT
from linbench.tracing.replay import rearranged, slope_and_offset, widened


class Scored(NamedTuple):
    """All in the target's layout. The fields are those of an `Observation`."""

    targets: Tensor
    predictions: Tensor
    weights: Tensor | None
    scale: Tensor | None

    def each(self, change: Callable[[Tensor], Tensor]) -> "Scored":
        weights, scale = (part if part is None else change(part) for part in self[2:])
        return Scored(change(self.targets), change(self.predictions), weights, scale)


@dataclass
class Target:
    """One tensor, and the terms that each predict some or all of it.

    Attributes:
        rivals: Terms that predict the same elements in another way.
    """

    terms: list[Term]
    rivals: list[Term]

    @property
    def forms(self) -> list[Node]:
        """The layouts of the target that all the terms share, the latest first."""
        first, *others = self.terms
        return [form for form in first.forms if all(form in term.forms for term in others)]

    def check_unrivalled(self) -> None:
        """Raise if the step has several different predictions for this target."""
        ours = self.terms[0].loss.predictions()
        if not all(equal(rival.loss.predictions(), ours) for rival in self.rivals):
            raise LinbenchError(
                f"The step compares {len(self.rivals) + 1} different predictions with its target. "
                f"Choose one with {PREDICT}."
            )

    def scored(self, form: Node, training: Units | None = None) -> Scored:
        """Targets and predictions, laid out as `form` and in `training`'s units if given."""
        columns = [_columns(term, training) for term in self.terms]
        weights, (predictions, *decoding) = self._laid_out(form, columns)
        targets = form.tensor
        if weights is not None:
            targets = torch.where((weights > 0) | targets.isfinite(), targets, 0)
        if not decoding:
            return Scored(targets, predictions, weights, None)
        slope, offset = decoding
        slope = torch.where(slope == 0, 1, slope)
        return Scored(
            (targets - offset) / slope, (predictions - offset) / slope, weights, slope.abs()
        )

    def spread(self, form: Node, marks: Tensor) -> list[Tensor]:
        """For each term, which of its predictions are of the marked elements of `form`."""
        return [term.forward(form, marks) - term.forward(form, 0 * marks) for term in self.terms]

    def _laid_out(
        self, form: Node, columns: list[list[Tensor]]
    ) -> tuple[Tensor | None, list[Tensor]]:
        """The weight of each element, and the mean over the terms of each of their columns."""
        if len(self.terms) == 1 and self.terms[0].only_reshapes(form):
            weights = self.terms[0].weights()
            values = [column.reshape(form.shape) for column in columns[0]]
            if weights is None:
                return None, values
            weights = weights.reshape(form.shape)
            return weights, [torch.where(weights > 0, column, 0) for column in values]
        shares, counts, sums = [], [], []
        for term, own in zip(self.terms, columns, strict=True):
            gain, weights = term.gain(form).expand(term.loss.shape), term.weights()
            weights = (gain != 0) * (1.0 if weights is None else weights)
            counted = [torch.where(weights > 0, weights * widened(column), 0) for column in own]
            shares.append(term.backward(form, weights * gain))
            counts.append(term.backward(form, torch.where(weights > 0, 1 / gain, 0)))
            sums.append(torch.stack([term.backward(form, column) for column in counted]))
        share, count, total = (torch.stack(parts).sum(0) for parts in (shares, counts, sums))
        return share / count.clamp(min=1), list(torch.where(share > 0, total / share, 0))


def _columns(term: Term, training: Units | None) -> list[Tensor]:
    """The predictions and, where they were decoded, the slope and offset of that."""
    columns, encoded = [term.loss.predictions()], encoded_output(term, training)
    if encoded is not term.output:
        columns += map(term.loss.spread, slope_and_offset(encoded, term.loss.prediction))
    return columns


def find_targets(terms: list[Term]) -> list[Target]:
    """One for each tensor that the step predicts, whether whole or piece by piece."""
    by_source = defaultdict(list)
    for term in terms:
        _undo_gather(term)
        by_source[term.source].append(term)
    own = [group for group in by_source.values() if not _is_derived(group[0], by_source)]
    targets = [_chosen(group) for group in own]
    while (joined := _join_pieces(targets)) is not None:
        targets = joined
    return targets


def equal(a: Tensor, b: Tensor) -> bool:
    """Whether they hold the same numbers in the same order, in any shape. NaN equals NaN."""
    if a.numel() != b.numel():
        return False
    return bool(torch.isclose(a.flatten(), b.flatten().to(a), 0, 0, equal_nan=True).all())


def _undo_gather(term: Term) -> None:
    """Lay a target that each sample picks at places of its own out where those places are."""
    source = term.source
    indices = [parent for parent in source.parents[1:] if parent.random or parent.data]
    if not source.is_a(Op.SELECT) or not indices or any(it.is_inexact for it in indices):
        return
    whole = source.parents[0]
    if not whole.data or source.shape[:1] != whole.shape[:1] or len(source.shape) < 2:
        return
    rows = torch.arange(whole.shape[0], device=whole.device).view(-1, *[1] * (len(whole.shape) - 1))
    picked = rearranged(rows.expand(whole.shape), [source]).reshape(len(rows), -1)
    if not (picked == rows.view(-1, 1)).all():  # it picks samples, and not places
        return
    # Inputs that the step picks at random too are in step with the target, or in no order at all.
    picks = [
        node
        for node in term.output.ancestors()
        if node.known and node.is_inexact and node.is_a(Op.SELECT) and node.parents[1:]
        if any(index.random or index.data for index in node.parents[1:])
    ]
    own = {index.origin for index in indices}
    if not picks:
        term.forms += whole.forms()
        term.places = list(own)
    elif not any(index.origin in own for node in picks for index in node.parents[1:]):
        raise LinbenchError(
            "The step picks its inputs and its targets at different places in each sample. "
            f"Pass {PAIR} with both where they lie and a mask, and {PREDICT}."
        )


def _is_derived(term: Term, by_source: dict[Node, list[Term]]) -> bool:
    """Whether the term compares spectra or features of two tensors that another term compares."""
    earlier = [t for node in term.source.ancestors()[:-1] for t in by_source.get(node, ())]
    return any(term.output.descends_from(other.output) for other in earlier)


def _chosen(terms: list[Term]) -> Target:
    """Of the terms on one target, those with the prediction that counts."""
    skew = min(term.loss.penalty.skew for term in terms)
    terms = [term for term in terms if term.loss.penalty.skew == skew]
    if skew:  # quantiles on either side of the median, to be averaged
        return Target(terms, [])
    # A likelihood's or ensemble's centre comes before the draws or the summary made of it.
    first = terms[0].output
    refined = [term for term in terms if _refines(term.output, first)]
    output = refined[-1].output if refined else first
    ours = [term for term in terms if term.output is output]
    rivals = [
        t for t in terms if not (output.descends_from(t.output) or t.output.descends_from(output))
    ]
    selective = [
        t for t in ours if t.loss.reduction.sides or t.gate or not t.only_reshapes(t.source)
    ]
    return Target(selective or ours[:1], rivals)


def _refines(later: Node, earlier: Node) -> bool:
    """Whether further layers turn the earlier prediction into the later."""
    after = later.ancestors(lambda node: node.index > earlier.index)
    layers = (n for n in after if n.index > earlier.index and n.data)
    return earlier in after and any(p.op == "parameter" for n in layers for p in n.parents)


def _linked(a: Node, b: Node) -> bool:
    """Whether two predictions come from one run of the model, as the steps of a sequence do."""
    first, second = ({n for n in it.ancestors() if n.learned and n.data} for it in (a, b))
    return not first.isdisjoint(second)


def _join_pieces(targets: list[Target]) -> list[Target] | None:
    """Join the pieces of one tensor, as a loop over samples, channels or steps cuts them."""
    by_whole = defaultdict(list)
    for target in targets:
        if (source := target.terms[0].source).is_a(Op.SELECT):
            by_whole[source.parents[0].origin].append(target)
    for whole, pieces in by_whole.items():
        covers = sum(piece.terms[0].source.size for piece in pieces) == whole.size
        if len(pieces) > 1 and (covers or _linked(*(p.terms[0].output for p in pieces[-2:]))):
            terms = [term for piece in pieces for term in piece.terms]
            for term in terms:
                term.forms += term.source.parents[0].forms()
            rest = [target for target in targets if not any(target is p for p in pieces)]
            return [Target(terms, []), *rest]
    return None
