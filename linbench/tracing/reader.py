"""Read the task off a recorded step: its inputs, targets, predictions, weights and rank."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing import features
from linbench.tracing.graph import Node, Trace, describe
from linbench.tracing.inputs import Input, find_inputs, first_axis_moved, samples_not_first
from linbench.tracing.losses import Memo, classifies, find_losses
from linbench.tracing.probe import StepProbe
from linbench.tracing.rank import narrowest_cut
from linbench.tracing.remedies import HIDDEN, PAIR, PREDICT, brief
from linbench.tracing.sight import Sight, examine
from linbench.tracing.targets import Scored, Target, equal, find_targets
from linbench.tracing.task import Task
from linbench.tracing.terms import Term, arithmetic, sides
from linbench.tracing.units import Units, encoded_output, untransformed


class NoLoss(LinbenchError):
    """The step compares no prediction with a target."""


class Match(NamedTuple):
    """The model's part in a task whose pair is given."""

    scored: Scored
    rank: int | None
    notes: tuple[str, ...]
    model_inputs: tuple[Tensor, ...]
    probe: StepProbe | None


class Reader:
    """Reads the steps of one run. What takes probing is found once, and remembered."""

    def __init__(self) -> None:
        self._memo: Memo = {}
        self._sights: dict[tuple, Sight] = {}

    def read(
        self, trace: Trace, *, training: Units | None, rank: bool, predictions: bool
    ) -> list[Task]:
        """A task for each tensor that the step predicts.

        Args:
            training: The units to give the task in.
            rank: Whether to measure it.
            predictions: Whether it matters which of several is the model's.
        """
        with _worded_faults():
            targets = find_targets(self._terms(trace, training))
            for target in targets if predictions else []:
                target.check_unrivalled()
            return [self._task(trace, target, training, rank) for target in targets]

    def against(
        self, trace: Trace, targets: Tensor, *, rank: bool, predictions: bool
    ) -> Match | None:
        """What the step predicted for targets that the user chose. None if it did not."""
        try:
            with _worded_faults():
                found = find_targets(self._terms(trace, None))
        except LinbenchError:
            return None
        for target in found:
            forms = (form for form in target.forms if equal(form.tensor, targets))
            form = next(forms, None)
            if form is not None and all(term.output.data for term in target.terms):
                if predictions:
                    target.check_unrivalled()
                with _worded_faults():
                    return self._match(trace, target, form, targets.shape, rank)
        return None

    def _match(
        self, trace: Trace, target: Target, form: Node, shape: torch.Size, rank: bool
    ) -> Match:
        outputs = [term.output for term in target.terms + target.rivals]
        own = target.scored(form)
        scored = own.each(lambda part: part.reshape(shape))
        inputs, sight = list[Input](), Sight()
        with suppress(LinbenchError):  # the user may have given the pair for this very reason
            inputs, sampled = find_inputs(outputs, target.forms, [])
            if sampled is form and form.shape == shape:
                values = [features.values_of(given, shape[0]) for given in inputs]
                sight = self._sight(inputs, values, target, form, own.targets).steps_only()
        scored = scored._replace(weights=sight.weights(scored.weights, scored.targets))
        nodes = [given.node for given in inputs]
        cut = narrowest_cut(trace, nodes, outputs, shape[0]) if rank else None
        by_sample = [node for node in nodes if node.shape[:1] == shape[:1]]
        ends = {term: term.output for term in target.terms}
        probe = StepProbe(by_sample, ends, form, shape[0]) if by_sample else None
        return Match(scored, cut, sight.notes, tuple(node.tensor for node in by_sample), probe)

    def _terms(self, trace: Trace, training: Units | None) -> list[Term]:
        if trace.fault:
            raise _unfollowed(trace.fault)
        terms = [Term.of(loss) for loss in find_losses(trace, self._memo)]
        if not terms:
            raise _no_loss(trace)
        if training is None or len(terms) == 1:
            return terms
        units = [(Units.of(term), term) for term in terms]
        possible = [(own, term) for own, term in units if own.objection(training) is None]
        same = [term for own, term in possible if not own.decodings(training)]
        return same or [term for _, term in possible] or terms

    def _task(self, trace: Trace, target: Target, training: Units | None, rank: bool) -> Task:
        first = target.terms[0]
        ends = {term: encoded_output(term, training) for term in target.terms}
        outputs = list(dict.fromkeys(ends.values()))
        decoding = [step for step in arithmetic(first.output) if step.index > outputs[0].index]
        decoders = [side for step in decoding for side in sides(step)]
        inputs, form = find_inputs(outputs, target.forms, decoders)
        samples = form.shape[0]
        scored = target.scored(form, training)

        nodes = [given.node for given in inputs]
        values = [features.values_of(given, samples) for given in inputs]
        if scaling := features.SampleScaling.find(nodes[0], outputs[0], form, decoding):
            values = [scaling.apply(node, own) for node, own in zip(nodes, values, strict=True)]
        model_inputs = {
            node: own if node.dtype.is_floating_point else node.tensor
            for node, own in zip(nodes, values, strict=True)
            if node.shape[:1] == (samples,)
        }
        sight = self._sight(inputs, values, target, form, scored.targets)
        if _are_windows(sight, values, form):
            values = [own.flatten(0, 1) for own in values]
            model_inputs = {node: own.flatten(0, 1) for node, own in model_inputs.items()}
            scored = scored.each(lambda part: part.flatten(0, 1))
            sight, samples = Sight(), len(values[0])
        joined, main_shape = features.join(sight.inputs(values))
        scored = scored._replace(weights=sight.weights(scored.weights, scored.targets))

        unweighted = scored.weights is scored.scale is None
        return Task(
            parts=tuple(node.tensor for node in nodes),
            model_inputs=tuple(model_inputs.values()),
            probe=StepProbe(list(model_inputs), ends, form, samples, scaling),
            inputs=joined,
            main_shape=main_shape,
            scored=_real(scored),
            rank=narrowest_cut(trace, nodes, outputs, samples) if rank else None,
            units=Units.of(first),
            raw_targets=untransformed(form).tensor,
            causal=sight.steps_axis is not None,
            plain=len(nodes) == 1 and unweighted and not first.may_be_gated,
            inputs_text=_named(nodes),
            target_text=f"{describe(first.source)}, compared by {first.loss.name}",
            notes=sight.notes,
        )

    def _sight(
        self, inputs: list[Input], values: list[Tensor], target: Target, form: Node, answers: Tensor
    ) -> Sight:
        """Examined once for each kind of step, and for each size only if elements are withheld."""
        shapes = [own.shape[1:] for own in (*values, answers)]
        axes = (tuple(size > 1 for size in shape) for shape in shapes)
        kind = Units.of(target.terms[0]).passes, *axes
        if sight := self._sights.get(kind) or self._sights.get((kind, *shapes)):
            return sight
        nodes = [given.node for given in inputs]
        outputs = [term.loss.prediction for term in target.terms]
        sight = examine(nodes, values, outputs, answers, partial(target.spread, form))
        moved = first_axis_moved(nodes[0]) or first_axis_moved(form)
        if sight.sequential or (moved and sight.rows_mix):
            raise samples_not_first(nodes[0])
        if not sight.postponed:
            self._sights[(kind, *shapes) if sight.visible else kind] = sight
        return sight


def _are_windows(sight: Sight, values: list[Tensor], target: Node) -> bool:
    """Whether the second axis holds windows that the step cut, and each is a sample by itself."""
    if sight.steps_axis != 1 or not sight.stepwise:
        return False
    shared = all(own.shape[:2] == target.shape[:2] for own in values)
    return shared and any(node.op == "unfold" for node in target.ancestors())


def _real(scored: Scored) -> Scored:
    """A complex element becomes two, with one weight and scale."""
    targets, predictions, *factors = scored
    if targets.is_complex():
        factors = [f if f is None else f.real[..., None].expand(*f.shape, 2) for f in factors]
    return Scored(features.real(targets), features.real(predictions), *factors)


def _named(inputs: list[Node]) -> str:
    found = list(dict.fromkeys(map(describe, inputs)))
    shown = found if len(found) <= 4 else [*found[:3], f"{len(found) - 3} more"]
    return ("input " if len(inputs) == 1 else "inputs ") + ", and ".join(shown)


@contextmanager
def _worded_faults() -> Iterator[None]:
    """A replayed call may fail where the recorded one did not."""
    try:
        yield
    except (RuntimeError, TypeError, IndexError) as error:
        raise _unfollowed(error) from error


def _unfollowed(error: Exception) -> LinbenchError:
    return LinbenchError(
        f"linbench could not follow this step ({brief(error)}). Pass {PAIR} and {PREDICT}."
    )


def _no_loss(trace: Trace) -> LinbenchError:
    remedy = f"To say what to compare, pass {PAIR} and {PREDICT}."
    if classifies(trace):
        return LinbenchError(
            f"This step trains a classifier, and linbench compares squared errors. {remedy}"
        )
    if trace.met_unseen and not any(node.data for node in trace.nodes):
        return LinbenchError(HIDDEN)
    return NoLoss(
        f"linbench saw no loss between a prediction and a target from the batch. {remedy}"
    )
