"""Tensors inside batches and argument lists."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor


def tensors_in(batch: Any, place: str = "batch", depth: int = 6) -> Iterator[tuple[str, Tensor]]:
    """The tensors in nested containers and objects, with the expression that reaches each."""
    if isinstance(batch, Tensor):
        yield place, batch
        return
    if not depth:
        return
    if isinstance(batch, Mapping):
        items = [(f"[{key!r}]", item) for key, item in batch.items()]
    elif isinstance(batch, list | tuple):
        items = [(f"[{index}]", item) for index, item in enumerate(batch)]
    elif dataclasses.is_dataclass(batch):
        items = [(f".{f.name}", getattr(batch, f.name, None)) for f in dataclasses.fields(batch)]
    else:
        items = [(f".{name}", item) for name, item in getattr(batch, "__dict__", {}).items()]
    for step, item in items:
        yield from tensors_in(item, place + step, depth - 1)


def flat_tensors(value: Any) -> list[Tensor]:
    """The tensors in what a torch call returned."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in flat_tensors(item)]
    return []


def swapped(value: Any, kind: type | tuple[type, ...], swap: Callable[[Any], Any]) -> Any:
    """The arguments of a torch call, with `swap` applied to each one of this kind."""
    if isinstance(value, kind):
        return swap(value)
    if type(value) in (list, tuple):
        return type(value)([swapped(item, kind, swap) for item in value]) if value else value
    if type(value) is dict:
        return {key: swapped(item, kind, swap) for key, item in value.items()}
    return value


class Tap(Iterator):
    """Stands in for an iterator, and shows `look` each item on its way out."""

    def __init__(self, items: Iterator, look: Callable[[Any], None]) -> None:
        self._items, self._look = items, look

    def __next__(self) -> Any:
        item = next(self._items)
        self._look(item)
        return item

    def __getattr__(self, name: str) -> Any:
        return getattr(self._items, name)
