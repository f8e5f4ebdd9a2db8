"""Where a Trainer's loop stands, and what its loaders tell without being iterated."""

from typing import Any

from torch.utils.data import DistributedSampler

from linbench.comparison.observation import Observation
from linbench.comparison.schedule import AFTER_TRAINING, Position


def position(trainer: Any) -> Position:
    if trainer.state.fn != "fit":
        return AFTER_TRAINING
    ends_epoch = trainer.is_last_batch or not trainer.validating
    last_epoch = ends_epoch and trainer.current_epoch + 1 == trainer.max_epochs
    return Position(ends_epoch, final=last_epoch or trainer.global_step == trainer.max_steps)


def without_padding(seen: Observation, loader: Any, batch_idx: int) -> Observation:
    share = _real_share(loader, batch_idx)
    return seen if share == 1 else seen.rows(slice(round(len(seen.inputs) * share)))


def _real_share(loader: Any, batch_idx: int) -> float:
    """The leading share of a batch that is not a `DistributedSampler`'s padding."""
    batches = getattr(loader, "batch_sampler", None)
    sampler, size = getattr(batches, "sampler", None), getattr(batches, "batch_size", None)
    if not isinstance(sampler, DistributedSampler) or not size:
        return 1.0
    real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    start = batch_idx * size
    return min(max(real - start, 0) / max(min(size, len(sampler) - start), 1), 1.0)


def evaluation_loader(trainer: Any, index: int) -> Any:
    loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    if isinstance(loaders, dict):
        loaders = list(loaders.values())
    return loaders[index] if isinstance(loaders, list | tuple) and index < len(loaders) else loaders


def samples_per_epoch(trainer: Any, batch_size: int) -> int:
    """One batch, for a stream of unknown length."""
    batches = trainer.num_training_batches
    return batch_size * (trainer.world_size * int(batches) if batches < float("inf") else 1)
