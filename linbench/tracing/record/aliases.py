"""Which node each live tensor stands for, although tensors share memory and are overwritten.

    out = torch.zeros_like(y)
    out[:, :4] = self.net(x)
    loss = mse_loss(out, y)

Here the write goes through a view, and still makes `out` the model's work.
"""

import weakref
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from linbench.tracing.graph import Call, Node


class _Window(NamedTuple):
    """The part of a storage that a tensor shows, as `as_strided` takes it."""

    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int

    @property
    def end(self) -> int:
        steps = zip(self.shape, self.stride, strict=True)
        return self.offset + 1 + sum((size - 1) * stride for size, stride in steps)


@dataclass(slots=True)
class _Memory:
    storage: weakref.ref | None
    shown: dict[_Window, tuple[Node, int]] = field(default_factory=dict)
    writes: list[tuple[Node, _Window]] = field(default_factory=list)
    kept: list[Node] = field(default_factory=list)
    fresh: Literal["empty", "zeros"] | None = None  # if no torch call has read or written it yet


class AliasTracker:
    """It keeps no tensor alive, except those that it is told to `keep`."""

    def __init__(self) -> None:
        self._tensors: dict[int, tuple[weakref.ref, Node, int]] = {}  # with the writes it has seen
        self._memories: dict[int, _Memory] = {}
        self.overwritten = False  # whether a kept value was, other than a running total

    def bind(self, tensor: Tensor, node: Node) -> Node:
        memory = self._memory(tensor)
        self._tensors[id(tensor)] = weakref.ref(tensor), node, len(memory.writes)
        if memory.storage is not None:
            memory.shown[_window(tensor)] = node, len(memory.writes)
        return node

    def find(self, tensor: Tensor) -> Node | None:
        """The tensor's node, with all that has been written to it through other views."""
        memory, known = self._memory(tensor), self._tensors.get(id(tensor))
        if known is not None and known[0]() is tensor:
            _, node, seen = known
        elif memory.shown and _window(tensor) in memory.shown:  # as a subclass's constructor makes
            node, seen = memory.shown[_window(tensor)]
        else:
            return None
        if seen == len(memory.writes):
            return node
        if not node.learned:
            self.keep(node, tensor)
        for write, window in memory.writes[seen:]:
            node = _after_write(node, tensor, write, window)
        if not node.learned:
            self.keep(node, tensor)
        return self.bind(tensor, node)

    def keep(self, node: Node, tensor: Tensor) -> None:
        """Give the node its value, safe from later writes."""
        if node.value is None:
            node.value = tensor.detach()
            self._memory(tensor).kept.append(node)

    def allocated(self, tensor: Tensor, *, zeroed: bool) -> None:
        self._memory(tensor).fresh = "zeros" if zeroed else "empty"

    def was_filled_unseen(self, tensor: Tensor) -> bool:
        """Asked when a call reads the tensor: whether it holds numbers that no torch call wrote."""
        memory = self._memory(tensor)
        fresh, memory.fresh = memory.fresh, None
        if fresh is None or not tensor.numel():
            return False
        return fresh == "empty" or bool(tensor.any())

    def before_write(self, tensor: Tensor) -> None:
        self._memory(tensor).fresh = None
        kept = self._memory(tensor).kept
        while kept:
            node = kept.pop()
            node.value = node.tensor.clone()
            self.overwritten |= node.op != "constant" or node.size > 1

    def after_write(self, tensor: Tensor, node: Node) -> None:
        memory = self._memory(tensor)
        if memory.storage is not None and (node.data or node.learned or node.random):
            memory.writes.append((node, _window(tensor)))
        self.bind(tensor, node)

    def _memory(self, tensor: Tensor) -> _Memory:
        try:
            storage = tensor.untyped_storage()
        except RuntimeError:  # sparse tensors have none, nor those inside vmap
            return _Memory(None)
        if tensor.is_nested:
            return _Memory(None)
        memory = self._memories.get(id(storage))
        if memory is None or memory.storage is None or memory.storage() is not storage:
            memory = self._memories[id(storage)] = _Memory(weakref.ref(storage))
        return memory


def _window(tensor: Tensor) -> _Window:
    return _Window(tensor.shape, tensor.stride(), int(tensor.storage_offset()))


def _after_write(old: Node, tensor: Tensor, write: Node, written: _Window) -> Node:
    shown = _window(tensor)
    same_span = (shown.offset, shown.end, old.size) == (written.offset, written.end, write.size)
    in_order = list(written.stride) == sorted(written.stride, reverse=True)
    if same_span and in_order and tensor.is_contiguous():
        op, parents, call = "view", [write], Call(torch.reshape, (write, tensor.shape), {})
    else:
        op, parents = "overwrite", [old, write]
        call = Call(partial(_overwrite, shown, written), (old, write), {})
    return Node.of(tensor, op, parents, call=call, in_model=write.in_model)


def _overwrite(shown: _Window, written: _Window, old: Tensor, new: Tensor) -> Tensor:
    memory = old.new_zeros(max(shown.end, written.end))
    places = torch.arange(len(memory), device=old.device)
    for window, values in ((shown, old), (written, new)):
        memory = memory.index_put((places.as_strided(*window),), values.to(memory.dtype))
    return memory[places.as_strided(*shown)]
