"""What the callback adds to a checkpoint: the baseline at the model's rank, and no moments."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from xxhash import xxh3_64_hexdigest

from linbench.baseline import Baselines, baselines_to_bytes, from_state, load_baselines
from linbench.errors import LinbenchError

FORMAT_VERSION = 3
ALWAYS_INLINE = 2**20  # bytes up to which a baseline stays inside its checkpoint

State = dict[str, Any]


def to_checkpoint(baselines: Baselines, units: str | None) -> State:
    """The baseline is held as the bytes of its file, with what a later test needs if that fits.

    Loading moves every tensor of a checkpoint to one device, and some devices have no float64.
    """
    content = baselines_to_bytes(baselines, ALWAYS_INLINE)
    return {
        "version": FORMAT_VERSION,
        "rank": baselines.rank,
        "floor_mse": baselines.floor_mse,
        "units": units,
        "digest": xxh3_64_hexdigest(content),
        "content": as_tensor(content),
    }


def from_checkpoint(state: State) -> tuple[Baselines, str | None]:
    if state["version"] not in range(1, FORMAT_VERSION + 1):
        raise LinbenchError(
            f"The checkpoint's baseline has format version {state['version']}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade linbench."
        )
    rank, floor = state["rank"], state["floor_mse"]
    if "tensors" in state:  # version 1
        baseline = from_state(state["header"], state["tensors"]).cpu()
        return Baselines(baseline, rank, floor, fingerprints=None), state["units"]
    if "content" not in state:
        name = Path(state["file"]).name
        raise LinbenchError(f"The checkpoint's baseline is missing. Put {name} beside it.")
    return _from_bytes(as_bytes(state["content"]), rank, floor), state["units"]


def as_tensor(content: bytes) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(content, np.uint8).copy())


def as_bytes(content: torch.Tensor) -> bytes:
    return content.cpu().numpy().tobytes()


def _from_bytes(content: bytes, rank: int, floor_mse: float | None) -> Baselines:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "baseline.safetensors")).write_bytes(content)
        try:
            return load_baselines(path, rank, floor_mse)
        except LinbenchError as error:
            reason = str(error).replace(str(path), "its file")
            raise LinbenchError(f"The checkpoint's baseline cannot be used: {reason}") from error
