"""Where a Trainer's loop stands, and what its loaders tell without being iterated."""

from typing import Any

import torch
from torch import Tensor, nn
from xxhash import xxh3_64_hexdigest

from linbench.comparison.observation import Observation
from linbench.comparison.schedule import AFTER_TRAINING, Position
from linbench.errors import LinbenchError

_SAMPLED = 64  # numbers of each parameter
_SHARDING = ("FSDPStrategy", "XLAFSDPStrategy", "ModelParallelStrategy", "DeepSpeedStrategy")


def position(trainer: Any) -> Position:
    if trainer.state.fn != "fit":
        return AFTER_TRAINING
    ends_epoch = trainer.is_last_batch or not trainer.validating
    last_epoch = ends_epoch and trainer.current_epoch + 1 == trainer.max_epochs
    return Position(ends_epoch, final=last_epoch or trainer.global_step == trainer.max_steps)


def is_sharded(trainer: Any) -> bool:
    """Whether a forward pass needs every process. Names serve both of Lightning's namespaces."""
    return any(kind.__name__ in _SHARDING for kind in type(trainer.strategy).__mro__)


def evaluation_loaders(trainer: Any) -> int:
    if trainer.sanity_checking:
        return len(trainer.num_sanity_val_batches)
    return len(trainer.num_test_batches if trainer.testing else trainer.num_val_batches)


def check_several_samples(trainer: Any, first: Observation) -> None:
    """Refuse a training set that is one graph."""
    # A whole number as the limit, which `fast_dev_run` sets, cuts a longer loader short.
    one_batch = trainer.num_training_batches == 1 and isinstance(trainer.limit_train_batches, float)
    if one_batch and len(first.inputs) == 1 and first.rows_per_sample > 1:
        raise LinbenchError(
            f"Training has only one sample: {first.rows_per_sample:,} rows that read one another, "
            "as the nodes of one graph do. A linear map needs many samples of one size."
        )


def samples_per_epoch(trainer: Any, batch_size: int) -> int:
    """One batch, for a stream of unknown length."""
    batches = trainer.num_training_batches
    return batch_size * (trainer.world_size * int(batches) if batches < float("inf") else 1)


def weights_sample(module: nn.Module) -> Tensor:
    """A spread of each parameter's numbers, left on its device: enough to tell that they moved."""
    try:
        flat = [p.detach().flatten() for p in module.parameters() if type(p) is nn.Parameter]
        spread = [p[:: len(p) // _SAMPLED + 1].real.float() for p in flat]
        return torch.cat([numbers.to(spread[0].device) for numbers in spread])
    except (RuntimeError, TypeError, ValueError):  # none, sparse, or on a device that has failed
        return torch.empty(0)


def digest(sample: Tensor) -> str:
    try:
        return xxh3_64_hexdigest(sample.cpu().numpy().tobytes())
    except RuntimeError:  # on a device that has failed
        return ""


def weights_digest(module: nn.Module) -> str:
    return digest(weights_sample(module))
