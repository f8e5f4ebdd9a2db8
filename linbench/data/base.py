"""What every dataset shares: named splits held in memory and batched by slicing."""

import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytorch_lightning
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, RandomSampler
from typing_extensions import override

from linbench.errors import LinbenchError, whole_number
from linbench.memory import total_memory


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuse `size` bytes that this machine cannot hold."""
    memory = total_memory()
    if size > memory:
        raise LinbenchError(
            f"{what} would take {size / 1e9:,.1f} GB of memory and this machine has "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )


def float_type(dtype: torch.dtype) -> torch.dtype:
    """`dtype`, refused unless it is of floating-point numbers."""
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise LinbenchError(f"dtype is {dtype!r}; pass one such as torch.float32.")
    return dtype


def held_out_shares(val: float, test: float) -> dict[str, float]:
    """The share of each held-out split, without one whose share is 0."""
    numeric = isinstance(val, numbers.Real) and isinstance(test, numbers.Real)
    if not (numeric and val >= 0 and test >= 0 and val + test < 1):
        raise LinbenchError(
            f"val_fraction is {val!r} and test_fraction is {test!r}. Pass fractions of 0 or more "
            "that sum to less than 1."
        )
    return {name: share for name, share in {"val": val, "test": test}.items() if share}


class Split(NamedTuple):
    """Samples along the first axis. For autoencoding both fields are the same tensor."""

    inputs: Tensor
    targets: Tensor


class AnnotatedSplit(Split):
    """A split that carries more than its pair, and still unpacks to (inputs, targets).

    Attributes:
        sample_groups: An id for each sample, which `compare` finds unasked.
    """

    sample_groups: np.ndarray | None = None


class MaskedSplit(AnnotatedSplit):
    """A split with missing values. It unpacks to (inputs, targets), as any other does.

    Attributes:
        mask: True for the targets that were measured. `compare` scores only those.
    """

    mask: Tensor

    @classmethod
    def of(cls, inputs: Tensor, targets: Tensor, mask: Tensor) -> "MaskedSplit":
        split = cls(inputs, targets)
        split.mask = mask
        return split


class SlicedDataset(Dataset[tuple[Tensor, ...]]):
    """A split that hands a `DataLoader` a whole batch in one indexing call."""

    def __init__(self, split: Split) -> None:
        self.inputs, self.targets = split
        self.mask = split.mask if isinstance(split, MaskedSplit) else None

    def __len__(self) -> int:
        return len(self.inputs)

    @override
    def __getitem__(self, index: int | Tensor) -> tuple[Tensor, ...]:
        pair = self.inputs[index], self.targets[index]
        return pair if self.mask is None else (*pair, self.mask[index])

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, ...]:
        return self[torch.as_tensor(indices)]


class _EpochSampler(RandomSampler):
    """An order fixed by the seed and the epoch, so that a resumed run sees the same batches.

    It is a `RandomSampler` so that Lightning swaps it for a `DistributedSampler` under DDP.
    """

    def __init__(self, size: int, seed: int) -> None:
        super().__init__(range(size))
        self.seed, self.epoch = seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    @override
    def __iter__(self) -> Iterator[int]:
        order = np.random.default_rng([self.seed, self.epoch]).permutation(len(self))
        self.epoch += 1
        yield from order.tolist()


def _already_collated(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return batch


class SplitDataModule(LightningDataModule, pytorch_lightning.LightningDataModule):  # type: ignore[misc]
    """Base of the DataModules: a subclass gives `split_names` and `load_split`.

    A Trainer of either of Lightning's two namespaces accepts it.
    """

    split_names: tuple[str, ...] = ("train", "val", "test")

    def __init__(self, *, batch_size: int, seed: int, num_workers: int) -> None:
        super().__init__()
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.seed = whole_number("seed", seed, 0)
        self.num_workers = whole_number("num_workers", num_workers, 0)
        self._sampler: _EpochSampler | None = None
        self._splits: dict[str, Split] = {}

    def load_split(self, name: str) -> Split:
        """Read or generate one split. Called once per name."""
        raise NotImplementedError

    def groups(self, name: str) -> np.ndarray | None:
        """An id for each sample of a split, if they come in groups such as trajectories."""
        self._check_split(name)
        return None

    def target_noise(self, name: str) -> Tensor | None:
        """The noise that was added to a split's targets, in their shape.

        It is independent of the inputs, so no model can predict it. None where the targets have no
        such noise, or where it is not known.
        """
        self._check_split(name)
        return None

    def split(self, name: str) -> Split:
        """The (inputs, targets) of a whole split."""
        self._check_split(name)
        if name not in self._splits:
            split = self.load_split(name)
            if (groups := self.groups(name)) is not None:
                split = split if isinstance(split, AnnotatedSplit) else AnnotatedSplit(*split)
                split.sample_groups = groups
            self._splits[name] = split
        return self._splits[name]

    def loader(self, name: str) -> DataLoader:
        """Batches of a split; only the training split is shuffled, anew for each pass."""
        self._check_split(name)
        dataset = self._dataset(name)
        dataset.sample_groups = self.groups(name)  # type: ignore[attr-defined]
        size = len(dataset)  # type: ignore[arg-type]
        return DataLoader(
            dataset,
            batch_size=self.batch_size,
            sampler=self._shuffler(size) if name == "train" else None,
            # Without its own generator a loader draws from the global one on every pass.
            generator=torch.Generator().manual_seed(self.seed),
            num_workers=self.num_workers,
            collate_fn=_already_collated,  # type: ignore[arg-type]
        )

    def _check_split(self, name: str) -> None:
        if name not in self.split_names:
            raise LinbenchError(f"No split named {name!r}. Choose from {self.split_names}.")

    def _dataset(self, name: str) -> Dataset:
        return SlicedDataset(self.split(name))

    def _shuffler(self, size: int) -> _EpochSampler:
        if self._sampler is None or self._sampler.seed != self.seed:
            self._sampler = _EpochSampler(size, self.seed)
        if self.trainer is not None and self.trainer.training:
            # Workers prefetch before Lightning announces the epoch.
            self._sampler.set_epoch(self.trainer.current_epoch)
        return self._sampler

    @override
    def train_dataloader(self) -> DataLoader:
        return self.loader("train")

    @override
    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self.loader("val") if "val" in self.split_names else []

    @override
    def test_dataloader(self) -> DataLoader:
        return self.loader("test")
