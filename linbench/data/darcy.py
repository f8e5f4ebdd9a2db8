"""Steady flow through a porous square: the small Darcy set of the NeuralOperator project."""

from pathlib import Path

import torch
from typing_extensions import override

from linbench.data import published
from linbench.data.base import Split, SplitDataModule
from linbench.errors import LinbenchError, whole_number
from linbench.storage import PathLike

_FILES = {"train": "train_16", "val": "train_16", "test": "test_16", "fine": "test_32"}


class DarcyDataModule(SplitDataModule):
    """A map of where a medium is permeable (0 or 1), paired with the pressure in it.

    Both are (1, 16, 16) float32, in the units of the published files. There are 1,000 samples
    for training and validation, and 50 for testing. The "fine" split has 50 test samples of
    (1, 32, 32), for models that run on a finer grid than they were trained on.

    Args:
        n_val: How many samples at the end of the training file are the validation split. 0 leaves
            that split out.
        data_dir: The folder that holds the `.pt` files, or receives them. It may be read-only.
        download: Fetch a missing file.
        progress: Show a bar on stderr while downloading.
        seed: Fixes the shuffling.
    """

    def __init__(
        self,
        *,
        n_val: int = 100,
        data_dir: PathLike | None = None,
        download: bool = True,
        progress: bool = True,
        batch_size: int = 32,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        self.n_val = whole_number("n_val", n_val, 0)
        self.split_names = tuple(name for name in _FILES if n_val or name != "val")
        self.data_dir, self.download, self.progress = data_dir, download, progress

    @override
    def prepare_data(self) -> None:
        for name in self.split_names:
            self._file(name)

    @override
    def load_split(self, name: str) -> Split:
        stored = torch.load(self._file(name), map_location="cpu", weights_only=True)
        inputs, targets = (stored[key].float().unsqueeze(1).contiguous() for key in "xy")
        if name in ("test", "fine"):
            return Split(inputs, targets)
        n_train = len(inputs) - self.n_val
        if n_train < 1:
            raise LinbenchError(
                f"n_val is {self.n_val:,}, and the training file has {len(inputs):,} samples. "
                "Leave some for training."
            )
        rows = slice(n_train) if name == "train" else slice(n_train, None)
        return Split(inputs[rows], targets[rows])

    def _file(self, split: str) -> Path:
        file = published.DARCY[_FILES[split]]
        return file.ensure(self.data_dir, download=self.download, progress=self.progress)
