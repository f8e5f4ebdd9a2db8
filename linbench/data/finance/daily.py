"""What both markets share: a sample is one day's returns, and splits follow in time order."""

import math
import numbers

import numpy as np
import torch
from typing_extensions import override

from linbench.data.base import Split, SplitDataModule
from linbench.data.windows import held_out_count
from linbench.errors import LinbenchError


class DailyDataModule(SplitDataModule):
    """Base of the markets. A subclass gives `_all_days`.

    The test days come last, and the validation days before them.
    """

    def __init__(
        self,
        *,
        val_fraction: float,
        test_fraction: float,
        batch_size: int,
        seed: int,
        num_workers: int,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        numeric = all(isinstance(each, numbers.Real) for each in (val_fraction, test_fraction))
        if not (numeric and val_fraction >= 0 and 0 < test_fraction < 1 - val_fraction):
            raise LinbenchError(
                f"val_fraction is {val_fraction!r} and test_fraction is {test_fraction!r}; pass "
                "0 or more and more than 0, with a sum below 1."
            )
        self.val_fraction, self.test_fraction = val_fraction, test_fraction
        self.split_names = ("train", "val", "test") if val_fraction else ("train", "test")

    def _all_days(self) -> np.ndarray:
        """(days, assets) returns, oldest first."""
        raise NotImplementedError

    def _rows(self, name: str) -> slice:
        self._check_split(name)
        days = len(self._all_days())
        test = math.floor(round(days * (1 - self.test_fraction), 6))
        val = test - held_out_count(days, self.val_fraction)
        if val < 1 or test == days:
            raise LinbenchError(
                f"{days} days of returns are too few for the splits {self.split_names}. Use a "
                "longer period, or other values of val_fraction and test_fraction."
            )
        return {"train": slice(val), "val": slice(val, test), "test": slice(test, days)}[name]

    @override
    def load_split(self, name: str) -> Split:
        returns = torch.from_numpy(self._all_days()[self._rows(name)].astype(np.float32, order="C"))
        return Split(returns, returns)

    @override
    def setup(self, stage: str | None = None) -> None:
        self.split("train")
