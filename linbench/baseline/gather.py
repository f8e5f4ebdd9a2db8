"""Exchange arrays between the processes of a distributed run, in the CPU's memory."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from safetensors.numpy import load, save
from torch import distributed

Arrays = dict[str, np.ndarray]

_SMALL = 2**12  # bytes up to which every process's message travels at once
_CPU_GROUPS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def gather(arrays: Arrays, group: Any = None) -> list[Arrays]:
    """Every process's arrays, in rank order. All must call this; their keys may differ."""
    return list(in_turn(arrays, group))


def in_turn(arrays: Arrays, group: Any = None) -> Iterator[Arrays]:
    """As `gather`, but holding one process's arrays at a time. All must iterate to the end."""
    if not (distributed.is_available() and distributed.is_initialized()):
        yield arrays
        return
    group = _cpu_group(group or distributed.group.WORLD)
    device = "cpu" if _serves_cpu(group) else "cuda"
    packed = save({name: np.ascontiguousarray(array) for name, array in arrays.items()})
    own = np.frombuffer(packed, np.uint8)
    heads = [_message(8 + _SMALL, device) for _ in range(distributed.get_world_size(group))]
    head = np.concatenate([np.array([len(own)], np.int64).view(np.uint8), own[:_SMALL]])
    distributed.all_gather(heads, _message(8 + _SMALL, device, head), group)
    for sender, start in zip(distributed.get_process_group_ranks(group), heads, strict=True):
        content = start.cpu().numpy()
        size, content = int(content[:8].view(np.int64)[0]), content[8:]
        if size > _SMALL:
            message = _message(size, device, own if sender == distributed.get_rank() else None)
            distributed.broadcast(message, sender, group)
            content = message.cpu().numpy()
        yield load(content[:size].tobytes())


def _message(size: int, device: str, content: np.ndarray | None = None) -> torch.Tensor:
    """`content`, padded with zeros."""
    message = torch.zeros(size, dtype=torch.uint8)
    if content is not None:
        message.numpy()[: len(content)] = content
    return message.to(device)


def _serves_cpu(group: Any) -> bool:
    return any(name in distributed.get_backend(group) for name in ("gloo", "mpi"))


def _cpu_group(group: Any) -> Any:
    """The same processes, joined by gloo, so that nothing takes room on a GPU."""
    if _serves_cpu(group) or not distributed.is_gloo_available():
        return group
    if group not in _CPU_GROUPS:
        _CPU_GROUPS[group] = distributed.new_group(
            distributed.get_process_group_ranks(group),
            backend="gloo",
            use_local_synchronization=group is not distributed.group.WORLD,
        )
    return _CPU_GROUPS[group]
