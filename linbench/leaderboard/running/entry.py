"""One request to the runner, checked before any data is read."""

import datetime
import platform
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import create_model

import linbench
from linbench.errors import LinbenchError, whole_number
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.result import Name, Result, Settings, Source, checked
from linbench.leaderboard.tasks import Task, find_task

_Named = create_model("_Named", name=Name)


@dataclass(frozen=True)
class Entry:
    name: str
    task: Task
    settings: Settings
    source: Source
    code: list[Path]  # the files that the board keeps a copy of
    model: Any  # a factory, a trained module, or None
    weights: Path | None
    predictions: Any

    def result(self, **fields: Any) -> Result:
        return Result(
            name=self.name,
            task=self.task.id,
            task_version=self.task.version,
            source=self.source,
            settings=self.settings,
            libraries=_libraries(),
            created=datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            **fields,
        )

    def failure(self, error: str) -> Result:
        return self.result(status="failed", error=error, rank=self.settings.rank)


def make_entry(
    board: Board,
    model: Any,
    task: str | Task,
    *,
    rank: int | None = None,
    name: str | None = None,
    epochs: int | None = None,
    seeds: int | Iterable[int] | None = None,
    weights: Any = None,
    predictions: Any = None,
    trainer: dict[str, Any] | None = None,
) -> Entry:
    """The arguments are those of `submit`."""
    if (model is None) == (predictions is None) or (model is None and weights is not None):
        raise LinbenchError("Pass a model, with or without weights, or else predictions.")
    if predictions is not None and rank is None:
        raise LinbenchError("The rank of predictions cannot be measured. Declare it with --rank.")
    loaded = sources.load(model) if isinstance(model, str) else model
    if model is not None and not callable(loaded):
        raise LinbenchError(f"{model!r} is not a model. Pass a function that takes a ModelSpec.")
    found = find_task(task)  # after the model, whose file may register it
    is_module = hasattr(loaded, "state_dict") and not isinstance(loaded, type)
    trains = model is not None and weights is None and not is_module
    if not trains and (epochs is not None or seeds is not None):
        raise LinbenchError("This submission is already trained. Leave out epochs and seeds.")
    settings: dict[str, Any] = {"trainer": trainer or {}}
    settings["rank"] = found.rank if rank is None else whole_number("The rank", rank, 1)
    if trains:
        settings["epochs"] = found.epochs if epochs is None else whole_number("epochs", epochs, 1)
        settings["seeds"] = _seeds(1 if seeds is None else seeds)

    source: dict[str, Any] = {"files": {}}
    code = []
    for key, reference in {"model": model, "task": task}.items():
        if isinstance(reference, str) and (path := sources.file_of(reference)):
            code.append(path)
            source["files"][board.name_for(path)] = sources.digest(path)
            source[key] = f"{board.name_for(path)}:{reference.rpartition(':')[2]}"
        elif isinstance(reference, str) and (key == "model" or ":" in reference):
            source[key] = reference
    files = {"weights": weights, "predictions": predictions}
    for key, given in files.items():
        if isinstance(given, str | Path) or (key == "weights" and given is not None):
            files[key] = path = sources.existing(given)
            source[key], source["files"][path.name] = path.name, sources.digest(path)
        elif given is not None:
            source[key] = "(arrays)"
    if name is None:
        label = (
            model if isinstance(model, str) else getattr(model, "__name__", type(model).__name__)
        )
        name = Path(source["predictions"]).stem if model is None else label.rpartition(":")[2]
    checked(_Named, {"name": name})
    records = checked(Settings, settings), checked(Source, source)
    return Entry(name, found, *records, code, loaded, **files)


@cache
def _libraries() -> dict[str, str]:
    others = {name: version(name) for name in ("torch", "lightning", "numpy", "scipy")}
    return {"linbench": linbench.__version__, "python": platform.python_version()} | others


def _seeds(seeds: Any) -> list[int]:
    chosen = list(seeds) if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1))
    if not 1 <= len(chosen) <= 1000 or len(set(chosen)) < len(chosen):
        raise LinbenchError("Pass from 1 to 1,000 seeds, each once.")
    return [whole_number("A seed", seed, 0) for seed in chosen]
