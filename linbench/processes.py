"""Exchange arrays between the processes of a distributed run.

They go through the run's own process group, so they keep to its network and its timeout.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from safetensors.numpy import load, save
from torch import distributed

Arrays = dict[str, np.ndarray]

_SMALL = 2**12  # bytes up to which every process's message travels at once
_PIECE = 2**24  # bytes of a longer one that travel together, and so take room on a GPU


def gather(arrays: Arrays, group: Any = None) -> list[Arrays]:
    """Every process's arrays, in rank order. All must call this; their keys may differ."""
    return list(in_turn(arrays, group))


def in_turn(arrays: Arrays, group: Any = None) -> Iterator[Arrays]:
    """As `gather`, but holding one process's arrays at a time. All must iterate to the end."""
    if not (distributed.is_available() and distributed.is_initialized()):
        yield arrays
        return
    group = group or distributed.group.WORLD
    packed = save({name: np.ascontiguousarray(array) for name, array in arrays.items()})
    own = np.frombuffer(packed, np.uint8)
    for sender, (size, start) in zip(
        distributed.get_process_group_ranks(group), _beginnings(own, group), strict=True
    ):
        pieces = [start[:size]]
        for at in range(_SMALL, size, _PIECE):
            sent = own[at : at + _PIECE] if sender == distributed.get_rank() else None
            pieces.append(_broadcast(sent, min(_PIECE, size - at), sender, group))
        yield load(b"".join(piece.tobytes() for piece in pieces))


# gloo writes its results from another thread, which an inference tensor does not allow.
@torch.inference_mode(False)
def _beginnings(own: np.ndarray, group: Any) -> list[tuple[int, np.ndarray]]:
    """The length of every process's message, and its first bytes."""
    device = _device(group)
    heads = [_message(8 + _SMALL, device) for _ in range(distributed.get_world_size(group))]
    head = np.concatenate([np.array([len(own)], np.int64).view(np.uint8), own[:_SMALL]])
    distributed.all_gather(heads, _message(8 + _SMALL, device, head), group)
    received = [head.cpu().numpy() for head in heads]
    return [(int(head[:8].view(np.int64)[0]), head[8:]) for head in received]


@torch.inference_mode(False)
def _broadcast(content: np.ndarray | None, size: int, sender: int, group: Any) -> np.ndarray:
    message = _message(size, _device(group), content)
    distributed.broadcast(message, sender, group)
    return message.cpu().numpy()


def _message(size: int, device: str, content: np.ndarray | None = None) -> torch.Tensor:
    """`content`, padded with zeros."""
    message = torch.zeros(size, dtype=torch.uint8)
    if content is not None:
        message.numpy()[: len(content)] = content
    return message.to(device)


def _device(group: Any) -> str:
    """The CPU if the group's backend serves it, and else this process's own accelerator."""
    # The configuration reads like "cpu:gloo,cuda:nccl".
    devices = [
        entry.partition(":")[0] for entry in distributed.get_backend_config(group).split(",")
    ]
    return "cpu" if "cpu" in devices else devices[0]
