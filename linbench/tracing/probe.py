"""Run the model's part of a recorded step on other inputs.

    x, y = batch
    loss = (mask * (self.net(x + noise) - y) ** 2).mean()

Here the probe maps a stand-in for `x + noise` to the output of `self.net`, before the mask. It
replays the recorded torch calls. The user's code does not run, so it cannot log or save anything.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from linbench.errors import ProbeError
from linbench.tracing import features
from linbench.tracing.graph import LAYOUTS, Node, ancestors, between
from linbench.tracing.replay import rearranged, replay, widened
from linbench.tracing.terms import Term, carrier


@dataclass(frozen=True)
class StepProbe:
    """A function from the model's inputs to its predictions, as one recorded step computed it.

    Attributes:
        inputs: The nodes that hold a row for each sample. What the batch shares stays as it was.
        outputs: For each loss term, the model's output in the units of training.
        target: The form of the target whose layout the predictions get.
        rows: The samples in the recorded batch. Every call must bring as many.
        scaling: How the step scales each sample, if it does. Inputs then come scaled.
    """

    inputs: list[Node]
    outputs: dict[Term, Node]
    target: Node
    rows: int
    scaling: features.SampleScaling | None = None

    def __call__(self, inputs: Sequence[Tensor]) -> Tensor:
        """(rows, numbers in a target). An element that the step does not predict is 0."""
        given = {
            node: self._as_recorded(node, values)
            for node, values in zip(self.inputs, inputs, strict=True)
        }
        if self.scaling is not None:
            given |= {node: widened(node.tensor) for node in self.scaling.statistics}
        outputs = list(self.outputs.values())
        values = replay(_calls_needed(given, outputs), given, keep=outputs)
        return features.real(self._laid_out(values)).reshape(self.rows, -1)

    def _as_recorded(self, node: Node, values: Tensor) -> Tensor:
        values = values.reshape(node.shape)
        if node.dtype.is_floating_point or node.dtype.is_complex:
            values = values.to(widened(node.tensor).dtype)
        values = values.to(node.device)
        return values if self.scaling is None else self.scaling.undo(node, values)

    def _laid_out(self, values: dict[Node, Tensor]) -> Tensor:
        """For each element of the target, the mean of the predictions that meet it."""
        places = torch.arange(self.target.size, device=self.target.device).view(self.target.shape)
        sums, counts = [], []
        for term, output in self.outputs.items():
            prediction, target = term.unmasked
            predicted = term.loss.linked(rearranged(values[output], _layouts(output, prediction)))
            own_places = rearranged(places, term.path(self.target, target))
            if predicted.numel() == own_places.numel():
                predicted = predicted.reshape(own_places.shape)
            central = term.loss.penalty.central  # of several quantiles, the one that is scored
            share = torch.ones_like(predicted) if central is None else central.to(predicted)
            own_places, predicted, share = (
                part.flatten() for part in torch.broadcast_tensors(own_places, predicted, share)
            )
            zeros = predicted.new_zeros(self.target.size)
            sums.append(zeros.index_add(0, own_places, predicted * share))
            counts.append(zeros.index_add(0, own_places, share).real)
        return torch.stack(sums).sum(0) / torch.stack(counts).sum(0).clamp(min=1)


def _calls_needed(given: dict[Node, Tensor], outputs: list[Node]) -> list[Node]:
    """All that depends on the given nodes or has no recorded value, in the order of the step."""
    changed = set(between(given, outputs))

    def must_run(node: Node) -> bool:
        activation = node.learned and node.data
        return node not in given and (node in changed or activation or node.value is None)

    needed = ancestors(outputs, must_run)
    if any(must_run(node) and node.call is None for node in needed):
        raise ProbeError("a part of the model runs outside of torch")
    return [node for node in needed if must_run(node)]


def _layouts(output: Node, prediction: Node) -> list[Node]:
    """The reshapes and transposes from `output` to `prediction`, without masks and decoding."""
    steps = []
    while prediction is not output:
        if prediction.op in LAYOUTS:
            steps.append(prediction)
        inner = carrier(prediction)
        if inner is None:
            raise ProbeError("the step decodes its predictions in a way that cannot be undone")
        prediction = inner
    return steps[::-1]
