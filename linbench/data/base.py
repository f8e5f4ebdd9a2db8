"""What every dataset shares: named splits held in memory and batched by slicing."""

from typing import NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from typing_extensions import override

from linbench.errors import LinbenchError


class Split(NamedTuple):
    """Samples along the first axis. For autoencoding both fields are the same tensor."""

    inputs: Tensor
    targets: Tensor


class SlicedDataset(Dataset[tuple[Tensor, Tensor]]):
    """A split that hands a `DataLoader` a whole batch in one indexing call."""

    def __init__(self, split: Split) -> None:
        self.inputs, self.targets = split

    def __len__(self) -> int:
        return len(self.inputs)

    @override
    def __getitem__(self, index: int | Tensor) -> tuple[Tensor, Tensor]:
        return self.inputs[index], self.targets[index]

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, Tensor]:
        return self[torch.as_tensor(indices)]


def _already_collated(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return batch


class SplitDataModule(LightningDataModule):
    """Base of the DataModules: a subclass gives `split_names` and `load_split`."""

    split_names: tuple[str, ...] = ("train", "val", "test")

    def __init__(self, *, batch_size: int, seed: int, num_workers: int) -> None:
        super().__init__()
        if batch_size < 1:
            raise LinbenchError(f"batch_size is {batch_size}; pass 1 or more.")
        self.batch_size, self.seed, self.num_workers = batch_size, seed, num_workers
        self._splits: dict[str, Split] = {}

    def load_split(self, name: str) -> Split:
        """Read or generate one split. Called once per name."""
        raise NotImplementedError

    def split(self, name: str) -> Split:
        """The (inputs, targets) of a whole split."""
        if name not in self.split_names:
            raise LinbenchError(f"No split named {name!r}. Choose from {self.split_names}.")
        if name not in self._splits:
            self._splits[name] = self.load_split(name)
        return self._splits[name]

    def loader(self, name: str) -> DataLoader:
        """Batches of a split; only the training split is shuffled."""
        return DataLoader(
            SlicedDataset(self.split(name)),
            batch_size=self.batch_size,
            shuffle=name == "train",
            generator=torch.Generator().manual_seed(self.seed),
            num_workers=self.num_workers,
            collate_fn=_already_collated,  # type: ignore[arg-type]
        )

    @override
    def train_dataloader(self) -> DataLoader:
        return self.loader("train")

    @override
    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self.loader("val") if "val" in self.split_names else []

    @override
    def test_dataloader(self) -> DataLoader:
        return self.loader("test")
