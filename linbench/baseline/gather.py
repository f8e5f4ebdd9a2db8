"""Exchange arrays between the processes of a distributed run."""

from typing import Any

import numpy as np
import torch
from safetensors.numpy import load, save
from torch import distributed
from torchmetrics.utilities.distributed import gather_all_tensors


def gather(arrays: dict[str, np.ndarray], group: Any = None) -> list[dict[str, np.ndarray]]:
    """Every process's arrays, in rank order. All must call this; their keys may differ."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return [arrays]
    packed = save({name: np.ascontiguousarray(array) for name, array in arrays.items()})
    device = "cuda" if distributed.get_backend(group) == "nccl" else "cpu"
    message = torch.frombuffer(bytearray(packed), dtype=torch.uint8).to(device)
    return [load(part.cpu().numpy().tobytes()) for part in gather_all_tensors(message, group)]
