"""Read a step that repeats an earlier one without building its graph.

    x, y = batch
    prediction = self.net(x)
    loss = mse_loss(prediction, y)

In most tasks, as here, the inputs, targets and predictions are simply three of the step's tensors.
A later step that makes the same calls, wired in the same way, has them in the same places.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from linbench.tracing.graph import Call, Node, Trace
from linbench.tracing.loss.targets import Scored
from linbench.tracing.nested import flat_tensors, swapped, tensors_in
from linbench.tracing.record.recorder import Recorder, returned_loss
from linbench.tracing.task import Task

_MOST_HELD = 2**26  # bytes that a step makes; a larger step hardly notices being recorded
_LITERALS = frozenset(
    map(type, (None, ..., True, 1, "", torch.Size(), torch.float32, torch.device("cpu")))
) | {torch.layout, torch.memory_format}


class _Place(NamedTuple):
    """Where a part of the task lies: the numbers of all the step's tensors that hold it."""

    numbers: list[int]
    shape: torch.Size


@dataclass(frozen=True)
class StepSignature:
    """What a step did, and where its task lay."""

    calls: list[tuple]  # the batch, each call, and what the step returned
    in_model: dict[int, bool]  # by position in `calls`, where the recorder asked
    places: list[_Place]  # of the inputs, the targets and the predictions
    task: Task  # without its tensors


class SignatureChecker(Recorder):
    """A recorder that puts its work off for as long as the step keeps to a signature.

    It holds on to the step's calls and tensors meanwhile. At the first difference it records them
    after all and goes on as any recorder, so the user's code never runs twice.

    Attributes:
        repeated: The task of a finished step that kept to the signature. Its trace is then empty.
    """

    def __init__(self, batch: Any, module: nn.Module, signature: StepSignature | None) -> None:
        super().__init__(None, module)
        self.repeated: Task | None = None
        self._expected = signature  # None once the step has left it
        self._put_off: list[tuple[str, Call, Tensor | None, Any]] = []
        self._calls: list[tuple] = []
        self._in_model: dict[int, bool] = {}
        self._late: int | None = None  # the position of the call that is being caught up on
        self._held: list[Tensor] = []
        self._marks: dict[int, tuple] = {}  # by id: a held tensor's number, and its looks
        self._room = _MOST_HELD  # negative once no signature can come of this step
        self._batch: dict[str, Tensor] = {}
        with self._bookkeeping():
            self._batch.update(tensors_in(batch))
        if signature is None:
            self._follow(self._batch.items())
        self._sign("batch", self._batch)

    def finish(self, output: Any) -> Trace:
        self._sign("return", returned_loss(output))
        if self._expected is not None:
            with suppress(RuntimeError, IndexError):
                self.repeated = self._task_at(self._expected)
        if self.repeated is not None:
            return self.trace
        self._catch_up()
        trace = super().finish(output)
        # Catching up needs each tensor as it was, and `log_prob` is only seen while it runs.
        if self._aliases.overwritten or trace.likelihoods or not self._all_look_the_same():
            self._give_up()
        return trace

    def signature(self, task: Task) -> StepSignature | None:
        """For the steps after this one, whose task this is. None if each needs a full reading."""
        parts = task.inputs, task.scored.targets, task.scored.predictions
        places = [_Place(self._holders(part), part.shape) for part in parts]
        if not task.plain or not all(place.numbers for place in places):
            return None
        blank = _with_tensors(task, *[torch.empty(0)] * 3)
        return StepSignature(self._calls, self._in_model, places, blank)

    def _run(self, op: str, call: Call, written: Tensor | None) -> Any:
        self._sign(op, (written, call.args, call.kwargs))
        if self._expected is None:
            result = super()._run(op, call, written)
            outputs = flat_tensors(result)
        else:
            result = call.func(*call.args, **call.kwargs)
            outputs = flat_tensors(result)
            # Copies of the lists that it passed or got, which the step may go on to change.
            passed = Call(call.func, *swapped((call.args, call.kwargs), Tensor, lambda own: own))
            got = result if isinstance(result, Tensor) else outputs
            self._put_off.append((op, passed, written, got))
        self._hold(outputs)
        return result

    def _inside_model(self) -> bool:
        if self._late is not None:
            return self._in_model.get(self._late, False)
        inside = self._in_model[len(self._calls) - 1] = super()._inside_model()
        return inside

    def _begins_log_prob(self, node: Node) -> bool:
        return self._late is None and super()._begins_log_prob(node)

    def _sign(self, name: str, arguments: Any) -> None:
        """Note what the step does next, and leave the signature if that does something else."""
        if self._room < 0 or name == "set":  # after `x.data = y`, `x` is another tensor
            self._give_up()
            return
        try:
            self._calls.append(signed := (name, self._signed(arguments)))
        except (TypeError, RuntimeError):
            self._give_up()
        if self._expected and self._expected.calls[len(self._calls) - 1] != signed:
            self._catch_up()

    def _signed(self, value: Any) -> Any:
        """What must be the same of an argument. A float may change, as a schedule's weight does."""
        kind = type(value)
        if kind is Tensor or kind is nn.Parameter:
            return self._marks.get(id(value)) or self._mark(value)
        if kind in _LITERALS:
            return value
        if kind is tuple or kind is list:
            return kind, *map(self._signed, value)
        if kind is dict:
            return kind, *value, *map(self._signed, value.values())
        if kind is slice:
            return kind, self._signed((value.start, value.stop, value.step))
        if isinstance(value, float | torch.Generator):
            return kind
        raise TypeError(kind)

    def _mark(self, tensor: Tensor) -> tuple:
        mark = self._marks[id(tensor)] = len(self._held), _looks(tensor)
        self._held.append(tensor)
        return mark

    def _hold(self, outputs: list[Tensor]) -> None:
        """Number a call's results, so that later calls show which of them they read."""
        try:
            for output in outputs:
                if self._room >= 0 and id(output) not in self._marks:
                    self._signed(output)
                    self._room -= output.nbytes
        except (TypeError, RuntimeError):
            self._room = -1
        if self._room < 0:
            self._give_up()

    def _give_up(self) -> None:
        """Record in full from here on, and hold nothing for a signature."""
        self._catch_up()
        self._room, self._held, self._marks = -1, [], {}

    def _catch_up(self) -> None:
        """Record the calls that were put off. Who made each is taken from the signature."""
        if self._expected is None:
            return
        asked, self._expected = self._expected.in_model, None
        self._in_model = {at: asked[at] for at in asked if at <= len(self._put_off)}
        self._follow(self._batch.items())
        for position, (op, call, written, result) in enumerate(self._put_off, start=1):
            self._late = position
            with self._bookkeeping():
                self._after(op, *self._before(op, call, written), result, written)
        self._late, self._put_off = None, []

    def _all_look_the_same(self) -> bool:
        try:
            return all(_looks(tensor) == self._marks[id(tensor)][1] for tensor in self._held)
        except (TypeError, RuntimeError):  # as when a sharded layer has freed its weights
            return False

    def _holders(self, part: Tensor) -> list[int]:
        if type(part) is not Tensor:
            return []
        return [number for number, tensor in enumerate(self._held) if _holds(tensor, part)]

    def _task_at(self, signature: StepSignature) -> Task | None:
        """None if tensors that were one in the signature, by chance, are not in this step."""
        parts = []
        for numbers, shape in signature.places:
            first, *others = (self._held[number] for number in numbers)
            if any(other.data_ptr() != first.data_ptr() for other in others):
                return None
            parts.append(first.detach().view(shape))
        return _with_tensors(signature.task, *parts)


def _looks(tensor: Tensor) -> tuple:
    """Raises for a tensor without plain memory, as one that is sparse, lazy or inside vmap."""
    if not tensor.data_ptr() and tensor.numel():
        raise TypeError(tensor.device)
    return type(tensor), tensor.shape, tensor.stride(), tensor.dtype, tensor.requires_grad


def _holds(tensor: Tensor, part: Tensor) -> bool:
    """Whether `part` is the tensor's memory, and all of it in the same order."""

    def memory(own: Tensor) -> tuple:
        order = own.numel() if own.is_contiguous() else (own.shape, own.stride())
        return own.device, own.dtype, order, own.is_conj(), own.is_neg()

    return tensor.data_ptr() == part.data_ptr() and memory(tensor) == memory(part)


def _with_tensors(task: Task, inputs: Tensor, targets: Tensor, predictions: Tensor) -> Task:
    scored = Scored(targets, predictions, None, None)
    task = replace(task, parts=(inputs,), inputs=inputs, scored=scored, raw_targets=targets)
    return replace(task, model_inputs=(), probe=None, rank=None)
