"""The series that forecasting papers report on, split and scaled as those papers do."""

from functools import cached_property
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor
from typing_extensions import override

from linbench.data import published
from linbench.data.base import Split, SplitDataModule
from linbench.data.windows import windows
from linbench.errors import LinbenchError, whole_number
from linbench.storage import PathLike

_MONTH = 30 * 24  # hours


class ForecastDataModule(SplitDataModule):
    """Every window of ETTh1, ETTh2 or Exchange, by the published protocol.

    Inputs are (lookback, channels) and targets (horizon, channels), in float32. Each channel is
    standardised by the mean and deviation of its training rows. The windows are views of the
    series, so they take no memory of their own.

    Args:
        name: "etth1", "etth2" or "exchange".
        horizon: The steps to predict.
        lookback: The steps to predict them from. It does not change the targets of the validation
            and test splits, whose first inputs reach back into the split before.
        data_dir: The folder that holds the file, or receives it. It may be read-only.
        download: Fetch a missing file.
        progress: Show a bar on stderr while downloading.
        seed: Fixes the shuffling.
    """

    name: str
    names = tuple(published.SERIES)

    def __init__(
        self,
        name: str,
        *,
        horizon: int = 96,
        lookback: int = published.LOOKBACK,
        data_dir: PathLike | None = None,
        download: bool = True,
        progress: bool = True,
        batch_size: int = 64,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        self.name = str(name).lower()
        if self.name not in self.names:
            raise LinbenchError(f"There is no series {name!r}. Choose from {self.names}.")
        self.horizon = whole_number("horizon", horizon, 1)
        self.lookback = whole_number("lookback", lookback, 1)
        self.data_dir, self.download, self.progress = data_dir, download, progress

    @override
    def prepare_data(self) -> None:
        self._file()

    @override
    def load_split(self, name: str) -> Split:
        rows = self._rows(len(self._series))
        longest = min(len(rows["train"]) - self.lookback, len(rows["val"]), len(rows["test"]))
        if self.horizon > longest:
            counts = ", ".join(f"{len(part):,} {split}" for split, part in rows.items())
            raise LinbenchError(
                f"{self.name} has {counts} rows, too few for a lookback of {self.lookback} and a "
                f"horizon of {self.horizon}. Shorten them."
            )
        first = max(rows[name].start - self.lookback, 0)
        return Split(*windows(self._series[first : rows[name].stop], self.lookback, self.horizon))

    def _file(self) -> Path:
        file = published.SERIES[self.name].file
        return file.ensure(self.data_dir, download=self.download, progress=self.progress)

    def _rows(self, length: int) -> dict[str, range]:
        """The rows that belong to each split."""
        if self.name == "exchange":
            val, test, end = int(0.7 * length), length - int(0.2 * length), length
        else:
            val, test, end = 12 * _MONTH, 16 * _MONTH, 20 * _MONTH
        return {"train": range(val), "val": range(val, test), "test": range(test, end)}

    @cached_property
    def _series(self) -> Tensor:
        if self.name == "exchange":
            table = pd.read_csv(self._file(), header=None)
        else:
            table = pd.read_csv(self._file(), index_col="date")
        values = torch.tensor(table.to_numpy(float)).contiguous()
        training = values[: len(self._rows(len(values))["train"])]
        return ((values - training.mean(0)) / training.std(0, correction=0)).float()
