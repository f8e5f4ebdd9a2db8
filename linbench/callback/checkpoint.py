"""What the callback adds to a checkpoint: the baseline at the model's rank, and no moments."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from xxhash import xxh3_64_hexdigest

from linbench.baseline.model import LinearBaseline, from_state, load
from linbench.baseline.recipe import Baselines
from linbench.errors import LinbenchError

FORMAT_VERSION = 2

State = dict[str, Any]


def to_checkpoint(baselines: Baselines, units: str | None) -> State:
    """The baseline is held as the bytes of its file.

    Loading moves every tensor of a checkpoint to one device, and some devices have no float64.
    """
    content = _to_bytes(baselines.held_out)
    return {
        "version": FORMAT_VERSION,
        "rank": baselines.rank,
        "floor_mse": baselines.floor_mse,
        "units": units,
        "digest": xxh3_64_hexdigest(content),
        "content": as_tensor(content),
    }


def from_checkpoint(state: State) -> tuple[Baselines, str | None]:
    if state["version"] not in (1, FORMAT_VERSION):
        raise LinbenchError(
            f"The checkpoint's baseline has format version {state['version']}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade linbench."
        )
    if "tensors" in state:  # version 1
        baseline = from_state(state["header"], state["tensors"]).cpu()
    elif "content" in state:
        baseline = _from_bytes(as_bytes(state["content"]))
    else:
        name = Path(state["file"]).name
        raise LinbenchError(f"The checkpoint's baseline is missing. Put {name} beside it.")
    return Baselines(baseline, state["rank"], state["floor_mse"]), state["units"]


def as_tensor(content: bytes) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(content, np.uint8).copy())


def as_bytes(content: torch.Tensor) -> bytes:
    return content.cpu().numpy().tobytes()


def _to_bytes(baseline: LinearBaseline) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        baseline.save(path := Path(folder, "baseline.safetensors"))
        return path.read_bytes()


def _from_bytes(content: bytes) -> LinearBaseline:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "baseline.safetensors")).write_bytes(content)
        try:
            return load(path)
        except LinbenchError as error:
            reason = str(error).replace(str(path), "its file")
            raise LinbenchError(f"The checkpoint's baseline cannot be used: {reason}") from error
