"""The tasks: which data, at what rank, and for how many epochs."""

import difflib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import linbench.data
from linbench.data import medmnist_names
from linbench.errors import LinbenchError, whole_number
from linbench.leaderboard import sources

TASK_ID = r"^[A-Za-z0-9][\w.-]{0,49}/[A-Za-z0-9][\w.-]{0,49}$"


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """Raise `version` with any change that could move a score."""

    id: str
    data: Callable[..., Any]  # takes data_dir=, and gives a DataModule
    rank: int
    epochs: int
    version: int = 1
    description: str = ""
    block_size: int = 1
    physics: dict[str, Any] = field(default_factory=dict)  # else the DataModule may know it
    family: Literal["images", "market", "shallow water", "own"] = "own"


def register_task(
    id: str,
    datamodule: Any,
    *,
    rank: int,
    epochs: int = 100,
    version: int = 1,
    description: str = "",
    block_size: int = 1,
    operator: Any = None,
    task: str | None = None,
    noise_std: Any = None,
) -> Task:
    """Make a task of any DataModule whose loaders yield (input, target), or inputs alone.

    Its training, validation (optional) and test loaders are each read once, into memory.

    Args:
        id: `dataset/task`, by which `submit` then finds it.
        rank, epochs: The defaults of a submission.
        version: Results of different versions are never ranked together.
        block_size, operator, task, noise_std: As in `OptimalBaselineCallback`.
    """
    if not re.fullmatch(TASK_ID, id, re.ASCII):
        raise LinbenchError(
            f"The task id is {id!r}. Write it as dataset/task, in letters, digits and . _ -"
        )
    if id in TASKS and TASKS[id].family != "own":
        raise LinbenchError(f"{id} is one of linbench's own tasks. Choose another id.")
    if isinstance(datamodule, type) or not hasattr(datamodule, "test_dataloader"):
        raise LinbenchError(f"{datamodule!r} is not a DataModule. Pass an instance of one.")
    physics = {"operator": operator, "task": task, "noise_std": noise_std}
    TASKS[id] = Task(
        id=id,
        data=lambda data_dir: datamodule,
        rank=whole_number("rank", rank, 1),
        epochs=whole_number("epochs", epochs, 1),
        version=whole_number("version", version, 1),
        description=description,
        block_size=whole_number("block_size", block_size, 1),
        physics={name: value for name, value in physics.items() if value is not None},
    )
    return TASKS[id]


def find_task(task: str | Task) -> Task:
    """By its id, or as `file.py:name` or `package.module:name`."""
    found = sources.load(task) if isinstance(task, str) and ":" in task else TASKS.get(task, task)
    if isinstance(found, Task):
        return found
    if ":" in str(task):
        raise LinbenchError(f"{task} is not a task. Name what register_task returned.")
    close = difflib.get_close_matches(str(task), TASKS, 1)
    guess = f" Did you mean {close[0]}?" if close else ""
    raise LinbenchError(f"There is no task {task!r}.{guess} `linbench tasks` lists them.")


def _medmnist(name: str, task: str, data_dir: Any) -> Any:
    return linbench.data.MedMNISTDataModule(name, task=task, data_dir=data_dir)


def _shallow_water(small: bool, task: str, data_dir: Any) -> Any:
    full = linbench.data.ShallowWaterDataModule
    return (full.small if small else full)(task=task, data_dir=data_dir)


def _built_in() -> Iterator[Task]:
    water = {"inverse": "noisy final to initial state", "forward": "initial to noisy final state"}
    for name, grid, rank, epochs in [("swe-small", 22, 8, 60), ("swe", 64, 250, 100)]:
        for task, words in water.items():
            yield Task(
                id=f"{name}/{task}",
                data=partial(_shallow_water, name == "swe-small", task),
                rank=rank,
                epochs=epochs,
                description=f"Shallow water, {grid}×{grid}: {words}",
                family="shallow water",
            )
    market = partial(Task, rank=3, epochs=150, block_size=10, family="market")
    yield market(
        id="market/autoencode",
        data=lambda data_dir: linbench.data.MarketDataModule(data_dir=data_dir),
        description="Daily log returns of 194 stocks",
    )
    yield market(
        id="synthetic-market/autoencode",
        data=lambda data_dir: linbench.data.SyntheticMarketDataModule(),
        description="Daily returns of 10 assets with 3 known factors",
    )
    for name in medmnist_names.SETS:
        for task, words in medmnist_names.TASKS.items():
            yield Task(
                id=f"{name}/{task}",
                data=partial(_medmnist, name, task),
                rank=25,
                epochs=200,
                description=f"28×28 grey: {words}",
                family="images",
            )


TASKS: dict[Any, Task] = {task.id: task for task in _built_in()}
