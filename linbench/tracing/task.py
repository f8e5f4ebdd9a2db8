"""Read the task off a recorded step: its input, prediction and target."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import RESHAPES, LossCall, Node
from linbench.tracing.recorder import DIFFERENCES, Recorder

PAIR = "pair=lambda batch: (inputs, targets)"
PREDICT = "predict=lambda module, inputs: predictions"

_HIDDEN = (
    "linbench could not follow the batch into the model, as happens with TorchScript. "
    f"Pass {PAIR}, {PREDICT} and rank=."
)
_RESCALINGS = frozenset("add sub rsub mul div truediv rdiv log log1p log10 exp expm1 pow".split())
_SLICES = frozenset("__getitem__ split chunk narrow unbind select index_select gather".split())
_AXIS_MOVES = frozenset("transpose permute t movedim moveaxis swapaxes swapdims __get__".split())


@dataclass(frozen=True)
class Loss:
    """A loss call that could be the step's task."""

    call: LossCall

    @property
    def prediction(self) -> Tensor:
        value = _value(self.call.prediction)
        logits = self.call.loss == "binary_cross_entropy_with_logits"
        return value.cpu().double().sigmoid() if logits else value

    @property
    def units(self) -> str:
        """The arithmetic that the step does on its target, to compare stages by."""
        return _units(self.call.target)

    @property
    def target_value(self) -> Tensor:
        return _value(self.call.target)

    def targets(self, samples: int) -> Tensor:
        return _by_sample(self.call.target, samples)

    def describe(self) -> str:
        loss = self.call.loss
        loss = "a hand-written error" if loss in DIFFERENCES else loss
        return f"{describe(self.call.target)}, compared by {loss}"


def find_losses(recorder: Recorder, units: str | None = None) -> list[Loss]:
    """The calls that could be the task, less repeats and terms derived from another."""
    if recorder.fault:
        raise LinbenchError(
            f"linbench could not follow this step ({recorder.fault!r}). Pass {PAIR} and {PREDICT}."
        )
    found = [c for c in recorder.calls if not _is_classification(c)]
    if not found:
        classifies = recorder.classifies or recorder.calls
        if recorder.met_unseen and not classifies:
            raise LinbenchError(_HIDDEN)
        cause = (
            "This step trains a classifier, and linbench compares squared errors"
            if classifies
            else "linbench saw no loss between a prediction and a target from the batch"
        )
        raise LinbenchError(f"{cause}. To say what to compare, pass {PAIR} and {PREDICT}.")
    found = [c for c in found if _units(c.target) == units] or found
    distinct: list[LossCall] = []
    for candidate in sorted(found, key=lambda c: _origin(c.prediction).index):
        if not any(_repeats(candidate, earlier) for earlier in distinct):
            distinct.append(candidate)
    return [Loss(call) for call in distinct]


def find_input(loss: Loss) -> Node:
    """The last tensor that holds all the data the model gets, before the model's own treatment.

    Noise, masks and blur applied by the step belong to the task. Scaling, pooling and dropout
    inside the model belong to the model, so the baseline gets the data as it was before them.
    """
    nodes = [node for node in loss.call.prediction.ancestors() if node.learned]
    entries = {p for node in nodes for p in node.parents if p.data and not p.learned}
    if not entries:
        raise LinbenchError(_HIDDEN)
    # Where the target is cut from a tensor, that tensor would hand the baseline the answer.
    target = loss.call.target.ancestors()
    cut = {_origin(n.parents[0]) for n in target if n.op in _SLICES and n.parents}

    def treated_by_model(node: Node) -> bool:
        if node.op in RESHAPES:
            return True
        leaks = node.op in _SLICES and any(_origin(parent) in cut for parent in node.parents)
        return node.in_model and not _adds_noise(node) and not leaks

    front, found = set(entries), None
    while True:
        latest = max(front, key=lambda node: node.index)
        if len(front) == 1:
            found = latest
            if not latest.in_model:
                break
        # A tensor made from another that the model also gets adds nothing to that one.
        redundant = len(front) > 1 and not _adds_noise(latest) and _made_from(latest, entries)
        if not latest.parents or not (treated_by_model(latest) or redundant):
            break
        front = front - {latest} | {parent for parent in latest.parents if parent.data}
    if found is None:
        raise LinbenchError(
            f"The model reads several tensors ({'; '.join(sorted(map(describe, entries)))}). "
            f"Join them into the one input that a linear map should get, with {PAIR}."
        )
    return found


def input_values(node: Node) -> Tensor:
    return _by_sample(node, node.shape[0] if node.shape else 0)


def describe(node: Node) -> str:
    nodes = [earlier for earlier in node.ancestors() if earlier.data]
    places = " and ".join(earlier.op for earlier in nodes if not earlier.parents) or "random noise"
    ops = [n.op.strip("_") for n in nodes if n.parents and n.op not in RESHAPES]
    steps = f" after {', '.join(dict.fromkeys(ops))}" if ops else ""
    return places + steps + (" with noise" if node.random and nodes else "")


def _made_from(node: Node, entries: set[Node]) -> bool:
    return any(_origin(entry) in node.ancestors()[:-1] for entry in entries - {node})


def _adds_noise(node: Node) -> bool:
    drawn = node.random and not any(parent.random for parent in node.parents)
    return drawn or any(parent.random and not parent.data for parent in node.parents)


def _by_sample(node: Node, samples: int) -> Tensor:
    """The node's value in its earliest shape that has the samples along the first axis."""
    shapes = [form.shape for form in node.reshapes() if form.shape[:1] == (samples,)]
    if not shapes or any(map(_moves_first_axis, node.ancestors())):
        raise LinbenchError(
            f"The samples of {describe(node)}, shape {tuple(node.shape)}, do not lie along the "
            f"first axis. Pass {PAIR} and {PREDICT}, with samples first."
        )
    return _value(node).reshape(shapes[-1])


def _moves_first_axis(node: Node) -> bool:
    if node.op not in _AXIS_MOVES or not node.data or not node.shape:
        return False
    before, after = _value(node.parents[0]), _value(node)
    return (len(before), before.stride(0)) != (len(after), after.stride(0))


def _value(node: Node) -> Tensor:
    assert node.value is not None
    return node.value


def _origin(node: Node) -> Node:
    return node.reshapes()[-1]


def _units(target: Node) -> str:
    ops = (node.op.strip("_") for node in target.ancestors() if node.data)
    return ", ".join(op for op in ops if op in _RESCALINGS)


def _repeats(later: LossCall, earlier: LossCall) -> bool:
    """The same loss again, or one on differences, spectra or features of the same two tensors."""
    prediction, target = _origin(earlier.prediction), _origin(earlier.target)
    if target not in later.target.ancestors():
        return False
    path = later.prediction.ancestors()
    if prediction in path:
        after = [node for node in path if node.index > prediction.index and node.data]
        refined = any(node.op in ("linear", "matmul") or "conv" in node.op for node in after)
        return _origin(later.target) is not target or not refined
    return False


def _is_classification(call: LossCall) -> bool:
    """Cross-entropy against a few labels of 0 or 1 that are not the model's input."""
    if not call.loss.startswith("binary") or len(_origin(call.target).shape) > 2:
        return False
    sources = [node for node in call.prediction.ancestors() if node.data and not node.parents]
    size = math.prod(call.target.shape)
    if any(math.prod(source.shape) == size for source in sources):
        return False
    labels = _value(call.target)
    return bool(torch.all((labels == 0) | (labels == 1)))
