"""Leave out the repeats with which a `DistributedSampler` evens out the processes' shares."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch.utils.data import DistributedSampler

from linbench.callback.internals import active_loaders
from linbench.comparison.observation import Observation
from linbench.tracing.nested import tensors_in


class _Part(NamedTuple):
    """One loader's part of a batch. The padding comes after its `real` samples."""

    data: Any
    real: int
    size: int


def without_padding(
    seen: Observation, trainer: Any, batch: Any, batch_idx: int, loader: int
) -> Observation:
    parts = list(_parts(active_loaders(trainer, loader), batch, batch_idx))
    if all(part.real == part.size for part in parts):
        return seen
    count = len(seen.inputs)
    places = [(part, start) for part in parts if (start := _place(part, seen)) is not None]
    if places and len(parts) > 1:
        real = torch.ones(count, dtype=torch.bool)
        for part, start in places:
            real[start + part.real : start + part.size] = False
        return seen.rows(real)
    # Where it is unclear which loader the samples are from, a repeat is kept rather than one lost.
    likely = [part for part in parts if part.size == count] or parts
    return seen.rows(slice(round(count * max(part.real / part.size for part in likely))))


def _parts(loaders: Any, batch: Any, batch_idx: int) -> Iterator[_Part]:
    if isinstance(loaders, Mapping | list | tuple):
        keys = list(loaders) if isinstance(loaders, Mapping) else range(len(loaders))
        for key in keys:
            yield from _parts(loaders[key], _item(batch, key), batch_idx)
        return
    batches = getattr(loaders, "batch_sampler", None)
    sampler, size = getattr(batches, "sampler", None), getattr(batches, "batch_size", None)
    if isinstance(sampler, DistributedSampler) and size and len(loaders):
        real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        start = batch_idx % len(loaders) * size  # a shorter loader starts again
        size = min(size, len(sampler) - start)
        yield _Part(batch, min(max(real - start, 0), size), size)


def _item(batch: Any, key: Any) -> Any:
    """None where a hook has laid the batch out anew."""
    try:
        return batch[key]
    except (LookupError, TypeError):
        return None


def _place(part: _Part, seen: Observation) -> int | None:
    """Where the part's samples start among those seen, if the step used them as they came."""
    for _, tensor in tensors_in(part.data):
        for side in (seen.targets, seen.inputs):
            if tensor.shape[:1] == (part.size,) and tensor[0].numel() == side[0].numel():
                rows, wanted = side.reshape(len(side), -1), tensor.reshape(part.size, -1).to(side)
                for start in range(len(side) - part.size + 1):
                    if rows[start : start + part.size].equal(wanted):
                        return start
    return None
