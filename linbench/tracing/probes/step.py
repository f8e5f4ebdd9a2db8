"""Run the model's part of a recorded step on other inputs.

    x, y = batch
    prediction = self.net(x + noise)
    loss = (mask * (prediction - y) ** 2).mean()

Here a stand-in for `x + noise` is mapped to `prediction`, before the mask. The recorded torch calls
are replayed. The user's code does not run, so it cannot log or save anything.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from linbench.errors import ProbeError
from linbench.tracing.graph import Node, ancestors, between
from linbench.tracing.inputs.features import real
from linbench.tracing.inputs.scaling import SampleScaling
from linbench.tracing.loss.terms import Term, carrier
from linbench.tracing.operations import Op
from linbench.tracing.probes.probe import Probe
from linbench.tracing.replay import generic, own_draws, rearranged, recorded, replay, wide_dtype

_NUDGE = 0.1  # the range of the weights that a layer of zeros gets, as it will after a few steps


@dataclass(frozen=True)
class RecordedModel:
    """The path from some nodes of a recorded step to its predictions.

    Attributes:
        inputs: The nodes that get other values. All other data stays as it was.
        lay_out: Makes the predictions from the values of the `outputs`.
    """

    inputs: list[Node]
    outputs: list[Node]
    lay_out: Callable[[dict[Node, Tensor]], Tensor]

    @classmethod
    def of_terms(
        cls, inputs: list[Node], outputs: dict[Term, Node], target: Node
    ) -> "RecordedModel":
        """With predictions in the layout of `target`, from each term's output."""
        return cls(inputs, list(outputs.values()), partial(_laid_out, outputs, target))

    def probe(self, per_sample: list[Node], samples: int, scaling: SampleScaling | None) -> Probe:
        """The model as a function of each sample's inputs, scaled as the step scales them."""
        model = replace(self, inputs=per_sample)

        def call(inputs: Sequence[Tensor]) -> Tensor:
            given = model._given(inputs)
            if scaling is not None:
                given = {node: scaling.undo(node, values) for node, values in given.items()}
                given |= {node: recorded(node) for node in scaling.statistics}
            return real(self.lay_out(self._run(given, self.outputs)))

        return Probe(call, samples, whole_batches=True)

    def wiring(self, inputs: Sequence[Tensor]) -> Tensor:
        """Predictions that show what depends on what, whatever the weights are at present."""
        given = self._held_fixed | self._given(inputs)
        return self.lay_out(self._run(given, self.outputs, batch_statistics=False))

    @property
    def is_whole(self) -> bool:
        """Whether torch's calls made all of it, and no custom kernel or TorchScript."""
        return not any(map(_is_unseen_work, ancestors(self.outputs)))

    @cached_property
    def _held_fixed(self) -> dict[Node, Tensor]:
        """Values for the nodes that must not follow the inputs while the wiring is examined."""
        fixed = {}
        for node in ancestors(self.outputs):
            if node.op == "parameter" and node.dtype.is_floating_point and not recorded(node).any():
                fixed[node] = (generic(node) - 1.5) * _NUDGE
        numbers = [node for node in self.inputs if node.is_inexact]
        path = between(numbers, self.outputs) if numbers else []
        nodes = _indices(path) | _batch_statistics(path, self.inputs[0].shape[:1])
        fixed |= {node: recorded(node) for node in nodes if node.known}
        if activations := [node for node in nodes if not node.known]:
            given = fixed | {node: recorded(node) for node in self.inputs}
            values = self._run(given, activations, batch_statistics=False)
            fixed |= {node: values[node] for node in activations}
        return fixed

    def _given(self, inputs: Sequence[Tensor]) -> dict[Node, Tensor]:
        given = {}
        for node, values in zip(self.inputs, inputs, strict=True):
            if node.is_inexact:
                values = values.to(wide_dtype(node.dtype))
            given[node] = values.reshape(node.shape).to(node.device)
        return given

    def _run(
        self, given: dict[Node, Tensor], wanted: list[Node], *, batch_statistics: bool = True
    ) -> dict[Node, Tensor]:
        path, device = _calls_needed(given, wanted), self.outputs[0].device
        with own_draws(device), torch.autocast(device.type, enabled=False):
            return replay(path, given, keep=set(wanted), batch_statistics=batch_statistics)


def _indices(path: list[Node]) -> set[Node]:
    """The indices and masks on the path. Changed, they could run out of range or alter a shape."""
    found = {node for node in path if node.known and not node.is_inexact}
    for node in path:
        if node.op in ("nonzero", "where") and not node.is_inexact:
            found.add(node)
        elif node.is_a(Op.SELECT) or node.op == "setitem":
            found |= {parent for parent in node.parents if parent.dtype == torch.bool}
    return found & set(path)


def _batch_statistics(path: list[Node], rows: torch.Size) -> set[Node]:
    """The statistics that normalise a batch, and single numbers such as a solver's step size.

    They join the rows of a batch, but do not make it one sample.
    """
    if rows == (1,):
        return set()
    found = {node for node in path if node.size == 1}
    for node in (node for node in path if node.is_a(Op.ARITHMETIC)):
        found |= {p for p in node.parents if p.known and p.shape[:1] != rows and p.size < node.size}
    return found & set(path)


def _is_unseen_work(node: Node) -> bool:
    return node.op == "unseen" and node.learned


def _calls_needed(given: dict[Node, Tensor], outputs: list[Node]) -> list[Node]:
    """All that depends on the given nodes or has no recorded value, in the order of the step."""
    changed = set(between(given, outputs))

    def must_run(node: Node) -> bool:
        activation = node.learned and node.data
        return node not in given and (node in changed or activation or node.value is None)

    needed = ancestors(outputs, must_run)
    if any(_is_unseen_work(node) or (must_run(node) and node.call is None) for node in needed):
        raise ProbeError("a part of the model runs outside of torch")
    return [node for node in needed if must_run(node)]


def _laid_out(outputs: dict[Term, Node], form: Node, values: dict[Node, Tensor]) -> Tensor:
    """For each element of the target, the mean of the predictions that meet it; 0 if none does."""
    places = torch.arange(form.size, device=form.device).view(form.shape)
    sums, counts = [], []
    for term, output in outputs.items():
        prediction, target = term.unmasked
        predicted = term.loss.linked(rearranged(values[output], _layouts(output, prediction)))
        own_places = rearranged(places, term.path(form, target))
        if predicted.numel() == own_places.numel():
            predicted = predicted.reshape(own_places.shape)
        central = term.loss.penalty.central  # of several quantiles, the one that is scored
        share = torch.ones_like(predicted) if central is None else central.to(predicted)
        own_places, predicted, share = (
            part.flatten() for part in torch.broadcast_tensors(own_places, predicted, share)
        )
        zeros = predicted.new_zeros(form.size)
        sums.append(zeros.index_add(0, own_places, predicted * share))
        counts.append(zeros.index_add(0, own_places, share).real)
    return torch.stack(sums).sum(0) / torch.stack(counts).sum(0).clamp(min=1)


def _layouts(output: Node, prediction: Node) -> list[Node]:
    """The reshapes and transposes from `output` to `prediction`, without masks and decoding."""
    steps = []
    while prediction is not output:
        if prediction.is_a(Op.LAYOUT):
            steps.append(prediction)
        inner = carrier(prediction)
        if inner is None:
            raise ProbeError("the step decodes its predictions in a way that cannot be undone")
        prediction = inner
    return steps[::-1]
