"""Read the task off a recorded step: its inputs, targets, predictions, weights and rank.

    x, y, mask = batch
    prediction = self.net(x)
    loss = (mask * (prediction - y) ** 2).mean()

`loss/` finds `prediction`, `y` and `mask`, and `inputs/` finds `x`. Then `probes/` checks what a
sample is, and what each prediction can see.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import Node, Trace, describe
from linbench.tracing.inputs import features
from linbench.tracing.inputs.constants import Constants
from linbench.tracing.inputs.find import Input, find_inputs, is_told_what_to_drop, samples_not_first
from linbench.tracing.inputs.scaling import SampleScaling
from linbench.tracing.loss.losses import Memo, classifies, find_losses
from linbench.tracing.loss.targets import Scored, Target, equal, find_targets
from linbench.tracing.loss.terms import Term, arithmetic, sides
from linbench.tracing.loss.units import Units, encoded_output, passes_of, untransformed
from linbench.tracing.loss.value_check import check_reading
from linbench.tracing.operations import Op
from linbench.tracing.probes.hidden import HIDDEN_PATCHES, hides_scored, scored_inputs
from linbench.tracing.probes.inspector import Inspection, Inspector
from linbench.tracing.probes.movement import Movement
from linbench.tracing.probes.probe import Probe
from linbench.tracing.probes.receptive_field import ReceptiveField
from linbench.tracing.probes.samples import grouped
from linbench.tracing.probes.step import RecordedModel
from linbench.tracing.rank import narrowest_cut
from linbench.tracing.remedies import HIDDEN, PAIR, PREDICT, UNCHECKED, brief
from linbench.tracing.sampled import SampledInputs
from linbench.tracing.task import Task


class NoLoss(LinbenchError):
    """The step compares no prediction with a target."""


class Match(NamedTuple):
    """The model's part in a task whose pair is given. `scored` has a row for each sample."""

    scored: Scored
    rank: int | None
    notes: tuple[str, ...]
    model_inputs: tuple[Tensor, ...]
    probe: Probe | None


class Reader:
    """Reads the steps of one run. What takes probing is found once, and remembered."""

    def __init__(self) -> None:
        self._memo: Memo = {}
        self._inspector, self._constants = Inspector(), Constants()
        self._verified: set[Units] = set()

    def read(
        self,
        trace: Trace,
        *,
        training: Units | None,
        rank: bool,
        predictions: bool,
        rollout: bool = False,
    ) -> list[Task]:
        """A task for each tensor that the step predicts.

        Args:
            training: The units to give the task in.
            rank: Whether to measure it.
            predictions: Whether it matters which of several is the model's.
            rollout: Whether the baseline will be unrolled too, and so cannot see the future.
        """
        with _worded_faults():
            targets = find_targets(self._terms(trace, training))
            for target in targets if predictions else []:
                target.check_unrivalled()
            return [self._task(trace, target, training, rank, rollout) for target in targets]

    def unrolls(self, trace: Trace, training: Units) -> bool:
        """Whether any loss is on a prediction that was made from the model's own predictions."""
        with suppress(LinbenchError), _worded_faults():
            return any(Units.of(term).unrolls(training) for term in self._terms(trace, None))
        return False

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
        units, ends = self._units(trace, target, form), {it: it.output for it in target.terms}
        scored = target.scored(form).each(lambda part: part.reshape(shape))
        outputs = [term.output for term in target.terms + target.rivals]
        try:
            inputs = find_inputs(list(ends.values()), target.forms, [])[0]
        except LinbenchError:  # the user may have given the pair for this very reason
            cut = narrowest_cut(trace, [], outputs, shape[0]) if rank else None
            return Match(scored, cut, (UNCHECKED,), (), None)
        model = RecordedModel.of_terms([given.node for given in inputs], ends, form)
        inspection = self._inspect(model, units, trace)
        sampled = _sampled(inspection, inputs, rows=shape[0])
        scored = scored.each(lambda part: grouped(part, sampled.samples))
        field = inspection.receptive_field(sampled.real_features, features.real(scored.targets))
        field = field.steps_only()
        return Match(
            scored._replace(weights=field.weights(scored.weights, scored.targets)),
            _rank(trace, sampled, target, outputs, sampled.samples) if rank else None,
            (*field.notes, UNCHECKED) if inspection.failed else field.notes,
            sampled.model_inputs,
            sampled.probe(model),
        )

    def _inspect(self, model: RecordedModel, units: Units, trace: Trace) -> Inspection:
        kind = "adaptive" if _is_adaptive(trace, units, model.outputs) else units.passes
        inputs = [node.tensor for node in model.inputs]
        return self._inspector.step((kind, model.is_whole), model.wiring, inputs)

    def _units(self, trace: Trace, target: Target, form: Node) -> Units:
        """The first step of each kind is also checked against its own loss."""
        units = replace(Units.of(target.terms[0]), passes=passes_of(target.terms))
        if units not in self._verified:
            check_reading(trace, target, form)
            self._verified.add(units)
        return units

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

    def _task(
        self, trace: Trace, target: Target, training: Units | None, rank: bool, rollout: bool
    ) -> Task:
        first = target.terms[0]
        ends = {term: encoded_output(term, training) for term in target.terms}
        outputs = list(dict.fromkeys(ends.values()))
        decoding = [step for step in arithmetic(first.output) if step.index > outputs[0].index]
        inputs, form = find_inputs(outputs, target.forms, [s for it in decoding for s in sides(it)])
        nodes, units = [given.node for given in inputs], self._units(trace, target, form)

        # What is a sample?
        model = RecordedModel.of_terms(nodes, ends, form)
        inspection = self._inspect(model, units, trace)
        sampled = _sampled(inspection, inputs, rows=form.shape[0])
        if not sampled.nodes:
            raise samples_not_first(nodes[0])
        scaling = SampleScaling.find(sampled.nodes[0], outputs[0], form, decoding)
        sampled = replace(sampled, scaling=scaling)
        values, model_inputs, samples = sampled.features, sampled.model_inputs, sampled.samples
        main = sampled.layout.places[0]
        values |= self._constants.repeated(sampled.shared, values[main])
        scored = _real(target.scored(form, training)).each(lambda part: grouped(part, samples))

        # What can each prediction see?
        hidden = _hidden_patches(inspection, nodes[main], main, outputs, form, scored)
        if hidden is not None:
            field = ReceptiveField(notes=(HIDDEN_PATCHES,))
            values[main] = values[main].masked_fill(hidden.view(values[main].shape), 0)
        elif rollout:
            field = ReceptiveField()
        else:
            field = inspection.receptive_field(sampled.real_features, scored.targets)
        if _are_windows(field, list(values.values()), form):
            values = {at: own.flatten(0, 1) for at, own in values.items()}
            model_inputs = tuple(own.flatten(0, 1) for own in model_inputs)
            scored = scored.each(lambda part: part.flatten(0, 1))
            field, samples = ReceptiveField(), len(scored.targets)
        joined, main_shape = features.join(field.inputs(values))
        scored = scored._replace(weights=field.weights(scored.weights, scored.targets))

        # A replay would hide this batch's patches in every other.
        probe = replace(sampled, samples=samples).probe(model) if hidden is None else None
        unweighted = scored.weights is scored.scale is None
        return Task(
            parts=tuple(node.tensor for node in nodes),
            model_inputs=model_inputs,
            probe=probe,
            rows_per_sample=sampled.layout.rows_per_sample,
            inputs=joined,
            main_shape=main_shape,
            scored=scored,
            rank=_rank(trace, sampled, target, outputs, samples) if rank else None,
            units=units,
            adaptive=_is_adaptive(trace, units, outputs),
            raw_targets=untransformed(form).tensor,
            causal=field.steps_axis is not None,
            plain=len(nodes) == 1 and unweighted and not first.may_be_gated,
            inputs_text=_named(nodes),
            target_text=f"{describe(first.source)}, compared by {first.loss.name}",
            target_slices=_slices(form),
            notes=(*field.notes, UNCHECKED) if inspection.failed else field.notes,
        )


def _sampled(inspection: Inspection, inputs: list[Input], rows: int) -> SampledInputs:
    layout = inspection.layout(rows, [given.is_index for given in inputs])
    return SampledInputs(inputs, layout, rows // layout.rows_per_sample)


def _rank(
    trace: Trace, sampled: SampledInputs, target: Target, outputs: list[Node], samples: int
) -> int:
    nodes = [given.node for given in sampled.inputs]
    shared = sampled.shared.values() if sampled.nodes else []
    constants = [given.node for given in shared if given.node.size > 1]
    return narrowest_cut(trace, nodes, outputs, samples, constants, target.terms[0].places)


def _hidden_patches(
    inspection: Inspection,
    source: Node,
    place: int,
    outputs: list[Node],
    form: Node,
    scored: Scored,
) -> Tensor | None:
    """The elements of the main input that the model drops after it has embedded them, if any."""
    if not source.dtype.is_floating_point or not form.dtype.is_floating_point:
        return None

    def check(movement: Movement) -> bool:
        if not is_told_what_to_drop(outputs):
            return False
        elements = scored_inputs(source, form, scored.weights)
        if elements is None:
            return False
        is_target = form.descends_from(source.origin) or equal(source.tensor, form.tensor)
        return hides_scored(movement, place, elements, len(scored.targets), is_target=is_target)

    if inspection.holds("hides its scored inputs", check):
        return scored_inputs(source, form, scored.weights)
    return None


def _are_windows(field: ReceptiveField, values: list[Tensor], target: Node) -> bool:
    """Whether the second axis holds windows that the step cut, and each is a sample by itself."""
    if field.steps_axis != 1 or not field.stepwise:
        return False
    shared = all(own.shape[:2] == target.shape[:2] for own in values)
    return shared and any(node.op == "unfold" for node in target.ancestors())


def _is_adaptive(trace: Trace, units: Units, outputs: list[Node]) -> bool:
    """Whether the data may have decided how often the model was called."""
    end = max(output.index for output in outputs)
    return units.passes > 1 and any(branch.index < end for branch in trace.branches)


def _slices(target: Node) -> str:
    calls = [node.call for node in target.ancestors() if node.is_a(Op.SELECT) and node.call]
    return repr([call.args[1:] for call in calls])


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
