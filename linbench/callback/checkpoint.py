"""What the callback adds to a checkpoint: the baseline at the model's rank, and no moments."""

import hashlib
from pathlib import Path
from typing import Any

from linbench.baseline.model import from_state, load, to_state
from linbench.comparison.baselines import Baselines
from linbench.errors import LinbenchError

FORMAT_VERSION = 1
_ALWAYS_INLINE = 2**20  # bytes


def to_checkpoint(baselines: Baselines, units: str | None, trainer: Any) -> dict[str, Any]:
    """A baseline larger than the model's weights is saved once, beside the checkpoints."""
    baseline = baselines.held_out
    state = {
        "version": FORMAT_VERSION,
        "rank": baselines.rank,
        "floor_mse": baselines.floor_mse,
        "units": units,
    }
    weights = sum(p.numel() * p.element_size() for p in trainer.lightning_module.parameters())
    if sum(buffer.nbytes for buffer in baseline.buffers()) <= max(weights, _ALWAYS_INLINE):
        header, tensors = to_state(baseline)
        return state | {"header": header, "tensors": tensors}
    summary = baseline.train_curve, baseline.input_mean, baseline.target_mean, baseline.encoder[0]
    digest = hashlib.sha256(b"".join(tensor.numpy().tobytes() for tensor in summary)).hexdigest()
    folder = getattr(trainer.checkpoint_callback, "dirpath", None) or trainer.default_root_dir
    path = Path(folder) / f"linbench-{digest[:16]}.safetensors"
    if trainer.is_global_zero and not path.exists():
        baseline.save(path)
    return state | {"file": str(path)}


def from_checkpoint(state: dict[str, Any], checkpoint: Any) -> tuple[Baselines, str | None]:
    if state["version"] != FORMAT_VERSION:
        raise LinbenchError(
            f"The checkpoint's baseline has format version {state['version']}, and this release "
            f"reads version {FORMAT_VERSION}. Upgrade linbench."
        )
    if "file" in state:
        stored = Path(state["file"])
        beside = Path(checkpoint or stored).with_name(stored.name)
        if not beside.is_file() and not stored.is_file():
            raise LinbenchError(
                f"The checkpoint's baseline is missing. Put {stored.name} beside it."
            )
        baseline = load(beside if beside.is_file() else stored)
    else:
        baseline = from_state(state["header"], state["tensors"]).cpu()
    return Baselines(baseline, state["rank"], state["floor_mse"]), state["units"]
