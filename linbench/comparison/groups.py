"""Which held-out samples belong together, as the frames of a trajectory or a patient's scans do."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    WeightedRandomSampler,
)
from xxhash import xxh3_64_intdigest

from linbench.errors import LinbenchError

GroupsOf = Callable[[Any], Any]  # from a batch to an id for each of its samples

SHUFFLED = (
    "Caution: the held-out loader shuffles, and no groups were given. If its samples come in "
    "trajectories, patients or the like, the interval is too narrow. Pass groups=, or "
    "shuffle=False."
)
UNMATCHED = (
    "Caution: the data comes in groups, but they could not be matched with the scored samples, so "
    "the interval may be too narrow. Pass groups=."
)
_CODE_BITS = 52  # a float64 holds them all, so codes can travel with the errors


class Labeller:
    """Gives the batches of a test split their groups, one batch after another.

    Args:
        groups: The user's: an id for each sample, a function of the batch, or None.
        unasked: Whether, without those, the data's own are taken.

    Attributes:
        data: What to iterate over in place of the data given.
    """

    def __init__(self, groups: Any, data: Any, *, unasked: bool) -> None:
        self._function = groups if callable(groups) else None
        self._given = groups is not None
        ids = own_groups(data) if unasked and not self._given else groups
        self._codes = None if ids is None or self._function else group_codes(ids)
        self.data = data if self._codes is None else in_dataset_order(data)
        self.notes: tuple[str, ...] = (SHUFFLED,) if ids is None and shuffles(data) else ()
        self._used = 0
        if self._codes is not None and not self._given and not _is_sequential(self.data):
            self._codes, self.notes = None, (UNMATCHED,)  # the ids are in the dataset's order

    def next(self, batch: Any, samples: int) -> Tensor | None:
        """The group codes of the next batch, (samples,), or None if there are none."""
        if self._function is not None:
            return asked_groups(self._function, batch, samples)
        if self._codes is None:
            return None
        codes = self._codes[self._used : self._used + samples]
        self._used += samples
        return codes if len(codes) == samples else None  # one batch without groups voids them all

    def finish(self) -> None:
        """After the last batch, check that there was an id for each sample."""
        if self._codes is None or self._used == len(self._codes):
            return
        if self._given:
            raise LinbenchError(
                f"There are {len(self._codes):,} ids in groups, but {self._used:,} test samples. "
                "Pass one id for each test sample, in the same order."
            )
        if self._used > len(self._codes):
            self.notes += (UNMATCHED,)


def group_codes(ids: Any, samples: int | None = None) -> Tensor:
    """A whole number for each id. An id has the same one in every batch and every process.

    Args:
        ids: Numbers, text or dates. A row of several, such as (site, patient), is one id.
        samples: How many there must be.
    """
    try:
        values = np.asarray(ids.detach().cpu().tolist() if isinstance(ids, Tensor) else ids)
    except (ValueError, TypeError) as error:
        raise LinbenchError(f"The groups are not an array ({error}).") from error
    if values.ndim not in (1, 2) or samples not in (None, len(values)):
        expected = "the" if samples is None else f"{samples:,}"
        raise LinbenchError(
            f"The groups have shape {values.shape}, for {expected} samples. "
            "Give one id for each sample."
        )
    if values.dtype.kind == "M":
        values = np.where(np.isnat(values), None, values.astype(str))  # type: ignore[call-overload]
    rows = values[:, None] if values.ndim == 1 else values
    names = ["\0".join(map(_name, row)) for row in rows.tolist()]
    codes = [xxh3_64_intdigest(name.encode()) >> (64 - _CODE_BITS) for name in names]
    return torch.tensor(codes, dtype=torch.int64, device="cpu")


def _name(value: Any) -> str:
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        raise LinbenchError("A sample's group is missing. Give every sample an id.")
    if isinstance(value, Real) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]  # so that 1 and 1.0 are one group
    return str(value)


def asked_groups(groups: GroupsOf, batch: Any, samples: int) -> Tensor:
    """The codes of what the user's `groups(batch)` gives."""
    try:
        ids = groups(batch)
    except Exception as error:
        raise LinbenchError(
            f"groups= fails on a held-out batch ({type(error).__name__}: {error}). It must take "
            "the batch, and give an id for each sample."
        ) from error
    return group_codes(ids, samples)


def own_groups(data: Any) -> np.ndarray | None:
    """The ids that a split, dataset or loader of linbench's DataModules carries, in its order."""
    if isinstance(data, DataLoader):
        return own_groups(data.dataset)
    if isinstance(data, Subset):
        whole = own_groups(data.dataset)
        return None if whole is None else whole[np.asarray(data.indices)]
    return getattr(data, "sample_groups", None)


def shuffles(loader: Any) -> bool:
    """Whether its samples are known to come in a random order."""
    sampler = getattr(loader, "sampler", None)
    batches = getattr(loader, "batch_sampler", None)
    sampler = getattr(batches, "sampler", sampler)
    sampler = getattr(sampler, "sampler", sampler)  # of a BatchSampler passed as the sampler
    if isinstance(sampler, DistributedSampler):
        # Lightning wraps a user's own sampler in one that does not shuffle.
        return sampler.shuffle or _is_random(getattr(sampler.dataset, "_sampler", None))
    return _is_random(sampler)


def _is_random(sampler: Any) -> bool:
    return isinstance(sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler)


def _is_sequential(data: Any) -> bool:
    """False for a loader whose sampler may pick or reorder the samples of its dataset."""
    if not isinstance(data, DataLoader) or isinstance(data.dataset, IterableDataset):
        return True
    sampler = data.sampler if data.batch_sampler is None else data.batch_sampler
    return isinstance(getattr(sampler, "sampler", sampler), SequentialSampler)


def in_dataset_order(loader: Any) -> Any:
    """The same samples without shuffling, so that an array of ids can be matched with them."""
    if not shuffles(loader):
        return loader
    sampler = loader.sampler
    plain = type(sampler) is RandomSampler and not sampler.replacement
    if not plain or len(sampler) != len(loader.dataset):
        raise LinbenchError(
            "The test loader draws its samples at random, so they cannot be matched with the "
            "groups. Pass shuffle=False, or groups=lambda batch: ..."
        )
    return DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
