"""One request to the runner, checked before any data is read."""

import datetime
import inspect
import platform
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import linbench
from linbench.errors import LinbenchError, whole_number
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.result import MOST_SEEDS, About, Result, Settings, Source, checked
from linbench.leaderboard.tasks import Task, find_task


class ArrayFile(NamedTuple):
    path: Path
    variable: str | None

    @property
    def label(self) -> str:
        return ":".join(filter(None, [self.path.name, self.variable]))


@dataclass(frozen=True)
class Entry:
    """A submission that has been checked and loaded, and is ready to run."""

    about: About
    task: Task
    settings: Settings
    source: Source
    code: list[Path]  # the files that the board keeps a copy of
    model: Any  # a factory, a trained module, or None
    weights: Path | None
    predictions: Any  # an ArrayFile, arrays, or None
    rank_given: bool

    @property
    def name(self) -> str:
        return self.about.name

    def result(self, **fields: Any) -> Result:
        return Result(
            **self.about.model_dump(),
            **task_fields(self.task),
            source=self.source,
            settings=self.settings,
            libraries=libraries(),
            created=now(),
            **fields,
        )

    def failure(self, error: str, **fields: Any) -> Result:
        return self.result(status="failed", error=error, rank=self.settings.rank, **fields)


def make_entry(
    board: Board,
    model: Any,
    task: str | Task,
    *,
    rank: int | None = None,
    name: str | None = None,
    epochs: int | None = None,
    seeds: int | Iterable[int] | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    weights: Any = None,
    predictions: Any = None,
    trainer: dict[str, Any] | None = None,
    description: str | None = None,
    author: str | None = None,
    link: str | None = None,
) -> Entry:
    """Check a request, and load its model and task. The arguments are those of `submit`."""
    if (model is None) == (predictions is None) or (model is None and weights is not None):
        raise LinbenchError("Pass a model, with or without weights, or else predictions.")
    loaded = sources.load(model) if isinstance(model, str) else model
    if model is not None and not callable(loaded):
        raise LinbenchError(f"{model!r} is not a model. Pass a function that takes a ModelSpec.")
    found = find_task(task)  # after the model, whose file may register it

    settings: dict[str, Any] = {"batch_size": batch_size, "learning_rate": learning_rate}
    is_module = hasattr(loaded, "state_dict") and not isinstance(loaded, type)
    if model is not None and weights is None and not is_module:
        settings["epochs"] = found.epochs if epochs is None else whole_number("epochs", epochs, 1)
        settings["seeds"] = _seeds(1 if seeds is None else seeds)
    elif any(it is not None for it in (epochs, seeds, batch_size, learning_rate)):
        raise LinbenchError(
            "This submission is already trained. "
            "Leave out epochs, seeds, the batch size and the learning rate."
        )
    settings["rank"] = found.rank if rank is None else whole_number("The rank", rank, 1)
    settings["trainer"] = trainer or {}

    references = {"model": model, "task": task if ":" in str(task) else None}
    source, code = code_source(board, references)
    if weights is not None:
        weights = sources.existing(weights)
        source["weights"], source["files"][weights.name] = weights.name, sources.digest(weights)
    if isinstance(predictions, str | Path):
        from linbench.files.arrays import parse_array_spec

        file, variable = parse_array_spec(str(predictions))
        predictions = ArrayFile(sources.existing(file), variable)
        source["predictions"] = predictions.label
        source["files"][predictions.path.name] = sources.digest(predictions.path)
    elif predictions is not None:
        source["predictions"] = "(arrays)"

    about = {
        "name": _default_name(model, predictions) if name is None else name,
        "description": description or _docstring(loaded),
        "author": author,
        "link": link,
    }
    records = checked(Settings, settings), checked(Source, source)
    return Entry(
        checked(About, about), found, *records, code, loaded, weights, predictions, rank is not None
    )


def code_source(board: Board, references: dict[str, Any]) -> tuple[dict[str, Any], list[Path]]:
    """The fields of a `Source` for a model or task that was given by name, and their files."""
    source: dict[str, Any] = {"files": {}}
    code = []
    for key, reference in references.items():
        if isinstance(reference, str) and (path := sources.file_of(reference)):
            code.append(path)
            source["files"][board.name_for(path)] = sources.digest(path)
            source[key] = f"{board.name_for(path)}:{reference.rpartition(':')[2]}"
        elif isinstance(reference, str):
            source[key] = reference
    return source, code


def task_fields(task: Task) -> dict[str, Any]:
    """A result's fields on its task. They include its text, as a report may not know the task."""
    return {
        "task": task.id,
        "task_version": task.version,
        "task_description": sources.one_line(task.description) or None,
        "task_credit": sources.one_line(task.credit) or None,
    }


def now() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _default_name(model: Any, predictions: Any) -> str:
    if isinstance(model, str):
        return model.rpartition(":")[2]
    if model is None:
        return predictions.path.stem if isinstance(predictions, ArrayFile) else "(arrays)"
    return getattr(model, "__name__", type(model).__name__)


def _docstring(model: Any) -> str | None:
    """What a factory, or a module's class, says of itself. Torch's own say nothing of use."""
    owner = model if inspect.isroutine(model) or inspect.isclass(model) else type(model)
    if str(owner.__module__).partition(".")[0] in ("torch", "functools", "builtins"):
        return None
    return sources.summary(owner.__doc__)


@cache
def libraries() -> dict[str, str]:
    others = {name: version(name) for name in ("torch", "lightning", "numpy", "scipy")}
    return {"linbench": linbench.__version__, "python": platform.python_version()} | others


def _seeds(seeds: Any) -> list[int]:
    given = seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1))
    chosen = [whole_number("A seed", seed, 0) for seed in islice(given, MOST_SEEDS + 1)]
    if not 1 <= len(chosen) <= MOST_SEEDS or len(set(chosen)) < len(chosen):
        raise LinbenchError(f"Pass from 1 to {MOST_SEEDS:,} seeds, each once.")
    return chosen
