"""The memory budget of a fit."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from linbench.errors import LinbenchError

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def total_memory() -> int:
    """In bytes: the machine's, or less if a container or SLURM allows less."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits()])


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of each above it, in versions 2 and 1."""
    try:
        groups = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((_CGROUPS / controllers / level / file).read_text())


def _slurm_limits() -> Iterator[int]:
    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    sizes = number("MEM_PER_NODE"), number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return (2**20 * size for size in sizes if size)  # 0 asks for the whole node


class Budget:
    """`memory_gb`, else `LINBENCH_MEMORY_GB`, else half of `total_memory`."""

    def __init__(self, memory_gb: float | None = None) -> None:
        given = os.environ.get("LINBENCH_MEMORY_GB") if memory_gb is None else memory_gb
        try:
            self.gb = total_memory() / 2e9 if given in (None, "") else float(given)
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
