"""The tasks: which data, at what rank, and for how many epochs."""

import difflib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import Any, Literal

import linbench.data
from linbench.data import medmnist_names, published
from linbench.errors import LinbenchError, whole_number
from linbench.leaderboard import sources

TASK_ID = r"^[A-Za-z0-9][\w.-]{0,49}/[A-Za-z0-9][\w.-]{0,49}$"

# A task's domain. "own" is for those that users register.
Family = Literal["images", "market", "shallow water", "forecast", "field", "rollout", "own"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """Data, a rank and a budget of epochs on which models are compared.

    Raise `version` with any change that could move a score.
    """

    id: str
    data: Callable[..., Any]  # takes data_dir=, and gives a DataModule
    rank: int
    epochs: int
    version: int = 3  # 1 was judged against the dense map alone, and 2 against one single form
    description: str = ""
    credit: str = ""  # who made the data, and its licence
    block_size: int | None = None
    groups: Any = None  # of the test samples. Else the DataModule may know them
    physics: dict[str, Any] = field(default_factory=dict)  # else the DataModule may know it
    family: Family = "own"


def register_task(
    id: str,
    datamodule: Any,
    *,
    rank: int,
    epochs: int = 100,
    version: int = 1,
    description: str = "",
    credit: str = "",
    block_size: int | None = None,
    groups: Any = None,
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
        description, credit: What the task is, and who made its data. A board shows both.
        groups: As in `compare`. A function of the batch may read parts after the first two.
        block_size, operator, task, noise_std: As in `OptimalBaselineCallback`.
    """
    if not re.fullmatch(TASK_ID, id, re.ASCII):
        raise LinbenchError(
            f"The task id is {id!r}. Write it as dataset/task, in letters, digits and . _ -"
        )
    if built_in_task(id):
        raise LinbenchError(f"{id} is one of linbench's own tasks. Choose another id.")
    if isinstance(datamodule, type) or not hasattr(datamodule, "test_dataloader"):
        raise LinbenchError(f"{datamodule!r} is not a DataModule. Pass an instance of one.")
    if groups is not None and block_size is not None:
        raise LinbenchError("Pass groups= or block_size=, not both.")
    physics = {"operator": operator, "task": task, "noise_std": noise_std}
    TASKS[id] = Task(
        id=id,
        data=lambda data_dir: datamodule,
        rank=whole_number("rank", rank, 1),
        epochs=whole_number("epochs", epochs, 1),
        version=whole_number("version", version, 1),
        description=description,
        credit=credit,
        block_size=None if block_size is None else whole_number("block_size", block_size, 1),
        groups=groups,
        physics={name: value for name, value in physics.items() if value is not None},
    )
    return TASKS[id]


def find_task(task: str | Task) -> Task:
    """Find a task by its id, or load it from `file.py:name` or `package.module:name`."""
    found = sources.load(task) if isinstance(task, str) and ":" in task else TASKS.get(task, task)
    if isinstance(found, Task):
        return found
    if ":" in str(task):
        raise LinbenchError(f"{task} is not a task. Name what register_task returned.")
    close = difflib.get_close_matches(str(task), TASKS, 1)
    guess = f" Did you mean {close[0]}?" if close else ""
    raise LinbenchError(f"There is no task {task!r}.{guess} `linbench tasks` lists them.")


def built_in_task(id: str) -> Task | None:
    """The task of that id, unless it is unknown or was registered by a user."""
    task = TASKS.get(id)
    return task if task is not None and task.family != "own" else None


def _module(kind: str, *arguments: Any, **options: Any) -> Any:
    """A DataModule by its name, so that listing the tasks imports none."""
    return attrgetter(kind)(linbench.data)(*arguments, **options)


def _shallow_water() -> Iterator[Task]:
    water = partial(
        Task,
        family="shallow water",
        credit='Simulated by linbench, after DeLise et al., "Optimal Linear Baseline Models for '
        'Scientific Machine Learning".',
    )
    small, full = "ShallowWaterDataModule.small", "ShallowWaterDataModule"
    tasks = {
        "inverse": "Recover the initial state of {} from a noisy view of it 21 hours later",
        "forward": "Predict a noisy view of {} from its state 21 hours earlier",
    }
    for name, kind, grid, rank, epochs in [
        ("swe-small", small, 22, 8, 60),
        ("swe", full, 64, 250, 100),
    ]:
        for task, words in tasks.items():
            yield water(
                id=f"{name}/{task}",
                data=partial(_module, kind, task=task),
                rank=rank,
                epochs=epochs,
                description=words.format(f"a {grid}×{grid} basin of shallow water"),
            )
    yield water(
        id="swe-small/step",
        data=partial(_module, small, task="step"),
        rank=3 * 22 * 22,
        epochs=40,
        description="Predict the waves in a 22×22 basin of shallow water two hours ahead",
    )


def _markets() -> Iterator[Task]:
    market = partial(Task, rank=3, epochs=150, family="market")
    yield market(
        id="market/autoencode",
        data=partial(_module, "MarketDataModule"),
        description="Compress a day's log returns of 194 stocks and rebuild them",
        credit="Prices from Yahoo Finance.",
    )
    yield market(
        id="synthetic-market/autoencode",
        data=lambda data_dir: linbench.data.SyntheticMarketDataModule(),
        description="Compress a day's returns of 10 simulated assets, driven by 3 factors",
    )


def _forecasts() -> Iterator[Task]:
    for name, series in published.SERIES.items():
        for horizon in published.HORIZONS:
            yield Task(
                id=f"{name}/forecast-{horizon}",
                data=partial(_module, "ForecastDataModule", name, horizon=horizon),
                rank=min(published.LOOKBACK, horizon) * series.channels,
                epochs=10,
                description=f"Forecast {series.subject} for {horizon} {series.step}s, "
                f"from the last {published.LOOKBACK}",
                credit=series.credit,
                family="forecast",
            )


def _fields() -> Iterator[Task]:
    yield Task(
        id="darcy-small/forward",
        data=partial(_module, "DarcyDataModule"),
        rank=16 * 16,
        epochs=100,
        description="Predict the pressure in a porous medium from its permeability, on 16×16 cells",
        credit=published.DARCY_CREDIT,
        family="field",
    )


def _rollouts() -> Iterator[Task]:
    equations = {"burgers": "Burgers'", "kuramoto-sivashinsky": "the Kuramoto-Sivashinsky"}
    # In 3, no direct map reached past the training length. In 4, the baseline had fewer forms.
    versions = {"burgers": 4, "kuramoto-sivashinsky": 5}
    for name, equation in equations.items():
        yield Task(
            id=f"{name}/rollout",
            data=partial(_simulated, name),
            rank=160,
            epochs=80,  # APEBench's 10,000 updates
            description=f"Learn one step of {equation} equation on 160 points, and take 100",
            credit='Simulated by linbench, after Koehler et al., "APEBench", NeurIPS 2024.',
            family="rollout",
            version=versions[name],
        )


def _simulated(equation: str, data_dir: Any) -> Any:
    """A rollout task's data. It is simulated in a second, so nothing is kept in `data_dir`."""
    return _module("RolloutDataModule", equation)


def _images() -> Iterator[Task]:
    for name in medmnist_names.SETS:
        for task, words in medmnist_names.TASKS.items():
            yield Task(
                id=f"{name}/{task}",
                data=partial(_module, "MedMNISTDataModule", name, task=task),
                rank=25,
                epochs=200,
                description=words,
                credit=medmnist_names.credit(name),
                family="images",
            )


TASKS: dict[Any, Task] = {
    task.id: task
    for task in chain(_shallow_water(), _markets(), _forecasts(), _fields(), _rollouts(), _images())
}
