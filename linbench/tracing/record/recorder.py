"""Record the torch calls of a step as a graph, without changing what they do.

    x, y = batch
    prediction = self.net(x)
    loss = mse_loss(prediction, y)

Here each tensor becomes a `Node`. The values of `x`, `y` and `prediction` are kept, and those of
the activations inside `self.net` are not.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from types import FrameType
from typing import Any

import torch
from torch import Tensor, distributions, nn
from torch._C import DisableTorchFunctionSubclass
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from linbench.tracing.graph import Call, Likelihood, Node, Trace
from linbench.tracing.nested import Tap, flat_tensors, swapped, tensors_in
from linbench.tracing.operations import Op, is_a
from linbench.tracing.record import callers
from linbench.tracing.record.aliases import AliasTracker
from linbench.tracing.record.fused import FUSED, fused_layers
from linbench.tracing.record.simplify import simplified
from linbench.tracing.replay import own_draws


@dataclass
class _LogProb:
    frame: FrameType | None  # None once it has returned
    distribution: distributions.Distribution
    value: Node
    result: Node


class Recorder(TorchFunctionMode):
    """Inside `recording()`, follows the tensors of `batch` through every torch call.

    It keeps the tensors that no parameter has touched, and of the model's activations only those
    that meet such a tensor. A fault of its own goes into the trace, never into the user's code.
    """

    def __init__(self, batch: Any, module: nn.Module) -> None:
        super().__init__()
        self.trace = Trace()
        self.met_compiler = False
        self._module, self._aliases = module, AliasTracker()
        self._has_lazy_layers = any(map(is_lazy, chain(module.parameters(), module.buffers())))
        self._log_probs: list[_LogProb] = []
        self._recent: deque[tuple[Node, Tensor]] = deque(maxlen=3)
        self._lengths: set[int] = set()
        self._sizes: set[int] = set()
        self.follow(batch)

    def follow(self, batch: Any) -> None:
        """Take these tensors as data."""
        self._follow(tensors_in(batch))

    def _follow(self, tensors: Iterable[tuple[str, Tensor]]) -> None:
        with torch._C.DisableTorchFunction(), self._bookkeeping():
            for place, tensor in tensors:
                known = self._aliases.find(tensor)
                if known is None or not known.data:
                    self._lengths.update(tensor.shape[:1])
                    self._sizes.update([tensor.numel()] if tensor.ndim >= 2 else [])
                    node = self._aliases.bind(tensor, Node.of(tensor, place, data=True))
                    self._aliases.keep(node, tensor)

    def following(self, items: Iterator) -> Iterator:
        """The iterator, with the batch at the front of each item taken as data."""
        return Tap(items, lambda item: self.follow(item[0]))

    @contextmanager
    def recording(self) -> Iterator[None]:
        try:
            with fused_layers(self._module), self:
                yield
        finally:
            self._recent.clear()
            for log_prob in self._log_probs:
                log_prob.frame = None

    def finish(self, output: Any) -> Trace:
        """The trace of a step that returned `output`."""
        loss = returned_loss(output)
        with self._bookkeeping():
            if loss is not None and (node := self.node(loss)).size == 1 and node.learned:
                self.trace.losses.append(node)
        for log_prob in self._log_probs:
            # This runs the distribution's own code, which may draw samples or have no answer.
            with suppress(Exception), own_draws(log_prob.value.device), torch.no_grad():
                with self:
                    centre = _centre(log_prob.distribution)
                family = type(log_prob.distribution).__name__
                found = Likelihood(family, self.node(centre), log_prob.value, log_prob.result)
                self.trace.likelihoods.append(found)
        return self.trace

    def node(self, tensor: Tensor) -> Node:
        """The tensor's node, with its value."""
        with torch._C.DisableTorchFunction():
            node = self._node(tensor)
            self._aliases.keep(node, tensor)
        return node

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_dynamo_compiling():
            self.met_compiler = True
            return func(*args, **kwargs)
        if self._has_lazy_layers and callers.inside_lazy_initialisation():
            return func(*args, **kwargs)
        op, written = read_call(func, args, kwargs)
        if is_a(op, Op.QUERY) or self.trace.fault or isinstance(written, nn.Parameter):
            return func(*args, **kwargs)
        return self._run(op, Call(func, args, kwargs), written)

    def _run(self, op: str, call: Call, written: Tensor | None) -> Any:
        with self._bookkeeping():
            recorded, operands = self._before(op, call, written)
        result = call.func(*call.args, **call.kwargs)
        if not self.trace.fault:
            with self._bookkeeping():
                self._after(op, recorded, operands, result, written)
        return result

    def _inside_model(self) -> bool:
        return callers.inside_model()

    @contextmanager
    def _bookkeeping(self) -> Iterator[None]:
        try:
            with DisableTorchFunctionSubclass():
                yield
        except Exception as error:
            self.trace.fault = error

    def _before(
        self, op: str, call: Call, written: Tensor | None
    ) -> tuple[Call, list[tuple[Node, Tensor]]]:
        """Put nodes in the place of the call's tensors, and save the values that will be needed."""
        operands = []
        takes_shape = op.endswith("_like") or op.startswith("new_")
        reads_numbers = not (takes_shape or op == "data_ptr" or is_a(op, Op.LAYOUT | Op.SELECT))

        def enter(tensor: Tensor) -> Node:
            if reads_numbers and tensor is not written and self._aliases.was_filled_unseen(tensor):
                self._aliases.after_write(tensor, self._unknown(tensor))
            operands.append((self._node(tensor), tensor))
            return operands[-1][0]

        args, kwargs = swapped((call.args, call.kwargs), Tensor, enter)
        in_place = written is not None and kwargs.pop("out", None) is None
        if takes_shape:
            operands = operands[1:]
        elif is_a(op, Op.READS_FIRST_ONLY):
            operands = operands[:1]
        if any(node.data or node.learned for node, _ in operands):
            self._keep_operands(op, operands)
        if written is not None:
            self._aliases.before_write(written)
        return Call(call.func, args, kwargs, in_place), operands

    def _keep_operands(self, op: str, operands: list[tuple[Node, Tensor]]) -> None:
        facing = {node.size for node, _ in operands if _is_given(node)}
        compares = is_a(op, Op.SUBTRACT) or "loss" in op or "dist" in op
        for node, tensor in operands:
            if not (node.learned and node.data) or (facing and compares):
                self._aliases.keep(node, tensor)
            elif node.size in facing:
                # In a loss such as `rate - y * log(rate)`, the prediction is a little earlier.
                for recent in [(node, tensor), *self._recent]:
                    self._aliases.keep(*recent)

    def _after(
        self,
        op: str,
        call: Call,
        operands: list[tuple[Node, Tensor]],
        result: Any,
        written: Tensor | None,
    ) -> None:
        parents = [node for node, _ in operands]
        if is_a(op, Op.BRANCH) and parents[0].data:
            self.trace.branches.append(Node.of(operands[0][1], "branch"))
        if op == "backward":
            self.trace.losses += parents[:1]
        elif is_a(op, Op.ESCAPE):
            if parents[0].data:
                inside = self._inside_model()
                escape = Node.of(operands[0][1], "escape", parents[:1], in_model=inside)
                self.trace.escapes.append(escape)
        elif written is not None:
            self._aliases.after_write(written, node := self._make(written, op, parents, call))
            self._note(node, written)
        elif is_a(op, Op.CONSTRUCT) and not parents:
            self._node(result)
        else:
            for place, output in enumerate(flat_tensors(result)):
                if not any(output is tensor for _, tensor in operands):  # else it did nothing
                    node = self._make(output, *simplified(op, parents, call, output, place))
                    node.output = place if node.call is call else 0
                    self._note(self._aliases.bind(output, node), output)
                    if is_a(op, Op.ALLOCATE):
                        self._aliases.allocated(output, zeroed="zeros" in op)

    def _make(self, tensor: Tensor, op: str, parents: list[Node], call: Call) -> Node:
        flags = {"random": is_a(op, Op.DRAW), "learned": op == FUSED, "trained": op == FUSED}
        node = Node.of(tensor, op, parents, call=call, **flags)
        if not (node.data or node.learned or node.random):
            node.parents, node.call = [], None
        elif node.learned and (_normalises(node) or self._corrupts(node)):
            node.learned = False
        return node

    def _corrupts(self, node: Node) -> bool:
        """Whether it adds noise to what only frozen parameters made, as a simulated sensor does."""
        if not node.is_a(Op.SHIFT) or not any(p.random and not p.learned for p in node.parents):
            return False
        frozen = node.data and not node.trained
        return frozen and any(p.requires_grad for p in self._module.parameters())

    def _note(self, node: Node, tensor: Tensor) -> None:
        if not node.learned:
            if node.data or node.random:
                node.in_model = self._inside_model()
                self._aliases.keep(node, tensor)
            return
        self.trace.nodes.append(node)
        self._recent.append((node, tensor))
        last = self._log_probs[-1] if self._log_probs else None
        if last is not None and last.frame is not None:
            if last.frame in callers.frames():
                last.result = node
                return
            last.frame = None
        plain = [p for p in node.parents if not p.learned and (p.size > 1 or _is_given(p))]
        if plain and any(p.learned and p.op != "parameter" for p in node.parents):
            node.in_model = self._inside_model()
            if any(map(_is_given, node.parents)) and not self._begins_log_prob(node):
                self.trace.meetings.append(node)

    def _begins_log_prob(self, node: Node) -> bool:
        if (running := callers.running_log_prob()) is None:
            return False
        frame, distribution, value = running
        if not isinstance(value, Tensor) or not self._node(value).known:
            return False
        self._log_probs.append(_LogProb(frame, distribution, self._node(value), node))
        return True

    def _node(self, tensor: Tensor) -> Node:
        known = self._aliases.find(tensor)
        # A sharded layer's weights are written anew for each call, and are still only weights.
        if known is None or (isinstance(tensor, nn.Parameter) and known.op != "parameter"):
            return self._aliases.bind(tensor, self._stranger(tensor))
        return known

    def _unknown(self, tensor: Tensor) -> Node:
        """For memory that a custom kernel filled. It may hold anything that the model knows."""
        self.trace.met_unseen = True
        node = Node.of(tensor, "unseen", data=True, learned=True, trained=True)
        self.trace.nodes.append(node)
        return node

    def _stranger(self, tensor: Tensor) -> Node:
        """A node for a tensor that no recorded call made."""
        trained, is_parameter = tensor.requires_grad, isinstance(tensor, nn.Parameter)
        computed = trained and not tensor.is_leaf and id(tensor) not in self._constants
        if not is_parameter and (
            self._may_hold_data(tensor) or (computed and not tensor._is_view())
        ):
            # Made where we cannot see: by NumPy, TorchScript or a custom kernel.
            self.trace.met_unseen, escapes = True, self.trace.escapes
            node = Node.of(
                tensor, "unseen", escapes, learned=trained, trained=trained, random=not escapes
            )
            self._aliases.keep(node, tensor)
            return node
        if is_parameter or trained:
            return Node.of(
                tensor, "parameter", learned=True, trained=trained, value=tensor.detach()
            )
        return Node.of(tensor, "constant")

    def _may_hold_data(self, tensor: Tensor) -> bool:
        escaped = any(escape.dtype.is_floating_point for escape in self.trace.escapes)
        batched = tensor.ndim >= (1 if escaped else 2) and tensor.shape[0] in self._lengths
        arrays = any(e.size > 1 and e.dtype.is_floating_point for e in self.trace.escapes)
        suspect = batched or tensor.numel() in self._sizes or (arrays and tensor.ndim > 0)
        return suspect and id(tensor) not in self._constants

    @cached_property
    def _constants(self) -> set[int]:
        held = (vars(part).values() for part in self._module.modules())
        return set(map(id, chain(self._module.buffers(), *held)))


def returned_loss(output: Any) -> Tensor | None:
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


def read_call(func: Callable, args: tuple, kwargs: dict) -> tuple[str, Tensor | None]:
    """The operation's name, and the tensor that it writes to."""
    name = getattr(func, "__name__", "")
    if name == "__get__":  # a property, such as `T`
        name = getattr(getattr(func, "__self__", None), "__name__", name)
    op = name if name in ("__bool__", "__int__", "__float__") else name.strip("_")
    suffixed = name.endswith("_") and not name.endswith("__") and not is_a(op, Op.NO_WRITE)
    in_place = suffixed or is_a(op, Op.OPERATOR_WRITE) or kwargs.get("inplace")
    written = args[0] if in_place and args else kwargs.get("out")
    return op, written if isinstance(written, Tensor) else None


def _normalises(node: Node) -> bool:
    """Whether it shifts or scales data by statistics that are stored as frozen parameters."""
    return node.is_a(Op.ARITHMETIC) and node.data and all(parent.fixed for parent in node.parents)


def _is_given(node: Node) -> bool:
    """Whether it could be a target."""
    return not node.learned and (node.data or node.random)


def _centre(distribution: distributions.Distribution) -> Tensor:
    """The mean, or the median of a family that may have none."""
    if isinstance(distribution, distributions.StudentT | distributions.Cauchy):
        return distribution.loc
    try:
        return distribution.mean
    except NotImplementedError:
        if not isinstance(distribution, distributions.TransformedDistribution):
            return distribution.icdf(torch.tensor(0.5))
    centre = _centre(distribution.base_dist)
    for transform in distribution.transforms:
        centre = transform(centre)
    return centre
