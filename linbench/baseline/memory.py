"""The memory budget of a fit."""

import os

import psutil

from linbench.errors import LinbenchError


class Budget:
    """`memory_gb`, else `LINBENCH_MEMORY_GB`, else half of the machine's memory."""

    def __init__(self, memory_gb: float | None = None) -> None:
        given = os.environ.get("LINBENCH_MEMORY_GB") if memory_gb is None else memory_gb
        try:
            self.gb = psutil.virtual_memory().total / 2e9 if given in (None, "") else float(given)
        except ValueError:
            self.gb = 0.0
        if not self.gb > 0:
            raise LinbenchError(f"The memory budget is {given!r}. Give a positive number of GB.")

    def fits(self, numbers: float) -> bool:
        """Whether so many float64 values stay within the budget."""
        return 8 * numbers <= 1e9 * self.gb

    def require(self, numbers: float, purpose: str) -> None:
        if not self.fits(numbers):
            raise LinbenchError(
                f"{purpose} needs about {8e-9 * numbers:.3g} GB, over the memory budget of "
                f"{self.gb:.3g} GB. Raise memory_gb (or LINBENCH_MEMORY_GB), or use a lower "
                "rank, fewer samples or fewer features."
            )
