"""Record the torch calls of a step as a graph, without changing what they do."""

import dataclasses
import sys
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from linbench.tracing.graph import LossCall, Node

LOSSES = frozenset(
    "mse_loss l1_loss smooth_l1_loss huber_loss gaussian_nll_loss dist pairwise_distance "
    "binary_cross_entropy binary_cross_entropy_with_logits".split()
)
DIFFERENCES = frozenset("sub sub_ subtract __sub__ __rsub__ __isub__".split())
_MAGNITUDES = frozenset(
    "pow pow_ __pow__ __ipow__ square square_ abs abs_ __abs__ absolute norm linalg_norm "
    "linalg_vector_norm linalg_matrix_norm".split()
)
_WEIGHTINGS = frozenset("mul rmul imul div truediv itruediv".split())
_DRAWS = frozenset(
    "rand randn randint randperm rand_like randn_like randint_like normal normal_ uniform_ "
    "random_ bernoulli bernoulli_ poisson multinomial exponential_ _standard_gamma "
    "_sample_dirichlet".split()
)
_QUERIES = frozenset("size dim numel __len__ is_floating_point is_contiguous stride".split())
_ESCAPES = frozenset("numpy tolist item __float__ __array__ __dlpack__".split())
_WRITES = frozenset(
    f"__{name}__" for name in "setitem iadd isub imul itruediv idiv ipow iand ior imod".split()
)
_FIRST_ONLY = frozenset("view_as reshape_as expand_as type_as to".split())
_STEPS = ("training_step", "validation_step", "test_step")


class Halt(BaseException):
    """Ends a rehearsed step where it would start to change the model."""


def tensors_in(batch: Any, place: str = "batch", depth: int = 6) -> Iterator[tuple[str, Tensor]]:
    """The tensors in nested containers and objects, with the expression that reaches each."""
    if isinstance(batch, Tensor):
        yield place, batch
        return
    if isinstance(batch, Mapping):
        items = [(f"[{key!r}]", item) for key, item in batch.items()]
    elif isinstance(batch, list | tuple):
        items = [(f"[{index}]", item) for index, item in enumerate(batch)]
    elif dataclasses.is_dataclass(batch):
        items = [(f".{f.name}", getattr(batch, f.name, None)) for f in dataclasses.fields(batch)]
    else:
        items = [(f".{name}", item) for name, item in getattr(batch, "__dict__", {}).items()]
    for step, item in items if depth else []:
        yield from tensors_in(item, place + step, depth - 1)


class Recorder(TorchFunctionMode):
    """While active, follows the tensors of `batch` through every torch call.

    It keeps no activation alive, only tensors that no parameter has touched and the arguments of
    losses. A fault of its own is stored in `fault`, not raised into the user's code.
    """

    def __init__(self, batch: Any, module: nn.Module, *, halt_at_backward: bool = False) -> None:
        super().__init__()
        self.calls: list[LossCall] = []
        self.classifies = self.met_compiler = self.met_unseen = False
        self.fault: Exception | None = None
        self._module, self._halt = module, halt_at_backward
        self._pending: LossCall | None = None  # the one that the current call makes
        self._count = 0
        self._nodes: dict[int, tuple[weakref.ref, Node]] = {}
        self._differences: dict[Node, LossCall] = {}
        self._kept: list[Node] = []
        self._escaped: list[Node] = []
        self._left_torch = False  # whether more than single numbers have escaped
        self._sizes: set[tuple[int, ...]] = set()
        self._counts: set[int] = set()
        for place, tensor in tensors_in(batch):
            if id(tensor) not in self._nodes:
                self._sizes.add(tensor.shape[:1])
                self._counts.update([tensor.numel()] if tensor.ndim >= 2 else [])
                self._keep(self._bind(tensor, place, [], data=True), tensor)

    def node(self, tensor: Tensor) -> Node | None:
        """The tensor's node; None for a constant."""
        known = self._nodes.get(id(tensor))
        if known is not None and known[0]() is tensor:
            return known[1]
        if isinstance(tensor, nn.Parameter):
            return _PARAMETER
        batched = tensor.ndim >= 2 and tensor.shape[:1] in self._sizes
        suspect = batched or tensor.numel() in self._counts or (self._left_torch and tensor.ndim)
        if not suspect or id(tensor) in self._constants:
            return _PARAMETER if tensor.requires_grad else None
        # Made where we cannot see: by NumPy, TorchScript or a custom kernel.
        self.met_unseen = True
        flags = {"learned": tensor.requires_grad, "random": not self._escaped}
        return self._bind(tensor, "unseen", self._escaped, **flags)

    @cached_property
    def _constants(self) -> set[int]:
        held = (vars(part).values() for part in self._module.modules())
        return set(map(id, chain(self._module.buffers(), *held)))

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_dynamo_compiling():
            self.met_compiler = True
            return func(*args, **kwargs)
        op = getattr(func, "__name__", "")
        if op == "backward" and self._halt:
            raise Halt
        if op in _QUERIES or self.fault:
            return func(*args, **kwargs)
        written = None
        try:
            written = self._before(op, args, kwargs)
        except Exception as error:
            self.fault = error
        result = func(*args, **kwargs)
        try:
            self._after(op, args, kwargs, result, written)
        except Exception as error:
            self.fault = error
        return result

    def _before(self, op: str, args: tuple, kwargs: dict) -> Tensor | None:
        """Save what the call is about to overwrite, and return the tensor that it writes to."""
        if op in LOSSES or op in DIFFERENCES:
            self._compare(op, _tensors(args, kwargs)[:2])
        in_place = op in _WRITES or (op[-1:] == "_" and op[-2:] != "__") or kwargs.get("inplace")
        written = args[0] if in_place and args else kwargs.get("out")
        if not isinstance(written, Tensor) or isinstance(written, nn.Parameter):
            return None
        for node in self._kept:
            if node.value is not None and _overlap(node.value, written):
                node.value = node.value.clone()
        return written

    def _compare(self, op: str, tensors: list[Tensor]) -> None:
        self._pending = None
        nodes = [self.node(tensor) for tensor in tensors]
        if len(nodes) < 2 or not (nodes[0] and nodes[1]) or nodes[0].learned == nodes[1].learned:
            return
        side = int(nodes[1].learned)
        prediction, target = nodes[side], nodes[1 - side]
        assert prediction is not None
        assert target is not None
        if prediction is _PARAMETER or tensors[0].numel() != tensors[1].numel():
            return
        if target.data or target.random:
            self._keep(prediction, tensors[side])
            self._keep(target, tensors[1 - side])
            self._pending = LossCall(op, prediction, target)

    def _after(self, op: str, args: tuple, kwargs: dict, result: Any, written: Any) -> None:
        if written is not None:
            outputs = [written]
        elif isinstance(result, Tensor):
            outputs = [result]
        elif op in _ESCAPES:
            if (source := self.node(args[0])) and source.data:
                self._escaped.append(source)
                self._left_torch |= args[0].numel() > 1
            return
        elif not isinstance(result, tuple | list) or not (outputs := _tensors(result, {})):
            return
        tensors = _tensors(args, kwargs)
        if op.endswith("_like") or op.startswith("new_"):
            tensors = tensors[1:]
        elif op in _FIRST_ONLY:
            tensors = tensors[:1]
        nodes = [node for node in map(self.node, tensors) if node]
        if op in ("tensor", "as_tensor", "asarray", "new_tensor") and not tensors:
            nodes = [node for node in [self.node(outputs[0])] if node]
        self.classifies |= op in ("cross_entropy", "nll_loss")
        if op in LOSSES and self._pending:
            self.calls.append(self._pending)
        elif op in _MAGNITUDES or (len(nodes) == 2 and nodes[0] is nodes[1]):
            self.calls += self._differences_in(nodes[:1])

        for place, output in enumerate(outputs):
            if written is None and any(output is tensor for tensor in tensors):
                continue  # a call that had nothing to do
            parents = nodes
            if op == "broadcast_tensors":
                parents = [node for node in [self.node(tensors[place])] if node]
            # A constant gets a node too, or it could be taken for an unseen tensor.
            node = self._bind(output, op, parents, random=op in _DRAWS)
            if op in DIFFERENCES and self._pending:
                self._differences[node] = self._pending
            elif (
                op.strip("_") in _WEIGHTINGS
                and len(learned := [n for n in nodes if n.learned]) == 1
            ):
                for call in self._differences_in(learned):
                    self._differences[node] = call
            if node.data and not node.learned:
                node.in_model = _inside_model()
                self._keep(node, output)
        if written is not None and node.data and (len(nodes) > 1 or not node.learned):
            self._spread(node, written)

    def _differences_in(self, nodes: list[Node]) -> list[LossCall]:
        forms = [form for node in nodes for form in node.reshapes()]
        return [self._differences[form] for form in forms if form in self._differences]

    def _spread(self, write: Node, written: Tensor) -> None:
        """What is written through one view reaches all the others."""
        for reference, old in list(self._nodes.values()):
            view = reference()
            if view is not None and view is not written and _overlap(view, written):
                whole = view.numel() == written.numel()
                node = self._bind(
                    view, "view" if whole else write.op, [write] + [old] * (not whole)
                )
                if node.data and not node.learned:
                    node.in_model = write.in_model
                    self._keep(node, view)

    def _bind(self, tensor: Tensor, op: str, parents: list[Node], **flags: bool) -> Node:
        self._count += 1
        node = Node(op, self._count, () if tensor.is_nested else tensor.shape, **flags)  # type: ignore[arg-type]
        for parent in parents:
            node.data |= parent.data
            node.learned |= parent.learned
            node.random |= parent.random
            if parent is not _PARAMETER:
                node.parents.append(parent)
        self._nodes[id(tensor)] = weakref.ref(tensor), node
        return node

    def _keep(self, node: Node, tensor: Tensor) -> None:
        if node.value is None:
            node.value = tensor.detach()
            self._kept.append(node)


_PARAMETER = Node("parameter", 0, (), learned=True)


def _tensors(args: Any, kwargs: dict) -> list[Tensor]:
    found = []
    for item in (*args, *kwargs.values()):
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, list | tuple):
            found += _tensors(item, {})
    return found


def _overlap(a: Tensor, b: Tensor) -> bool:
    dense = a.layout == b.layout == torch.strided and a.numel() > 0
    return dense and a.untyped_storage().data_ptr() == b.untyped_storage().data_ptr()


def _inside_model() -> bool:
    """Whether a method of a module with parameters, other than a step or its helpers, is running.

    Reading the call stack needs no hooks, and also sees `forward` and `encode` called directly.
    """
    frame: FrameType | None = sys._getframe(3)
    while frame is not None and frame.f_code.co_name not in _STEPS:
        if frame.f_code.co_varnames[:1] == ("self",):
            owner = frame.f_locals.get("self")
            if isinstance(owner, nn.Module) and next(owner.parameters(), None) is not None:
                is_system = hasattr(owner, "training_step")
                if not is_system or frame.f_code.co_name == "forward":
                    return True
        frame = frame.f_back
    return False
