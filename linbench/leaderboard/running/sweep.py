"""Run tasks × models × ranks from a configuration file, here or on a Dask cluster."""

import itertools
import multiprocessing
import os
import threading
import tomllib
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import BaseModel, BeforeValidator, Field

from linbench.errors import LinbenchError, import_extra
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.result import Result, checked, from_json
from linbench.leaderboard.running.entry import Entry, make_entry
from linbench.leaderboard.running.jobs import job_for, run_job

_MOST_ENTRIES = 100_000
_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list | dict) else [value])


class Configuration(BaseModel, extra="forbid"):
    tasks: Annotated[list[str], _ONE_OR_MORE, Field(min_length=1)]
    models: Annotated[list[str] | dict[str, str], _ONE_OR_MORE, Field(min_length=1)]
    ranks: Annotated[list[Any], _ONE_OR_MORE, Field(min_length=1)] = [None]
    seeds: Any = None
    epochs: Any = None
    trainer: dict[str, Any] = {}


def plan(path: Path, board: Board, data_dir: Path | None) -> list[tuple[Entry, str]]:
    """Every entry, checked, with its job. Files are found relative to the configuration."""
    config = _read(path)
    ranks = config.ranks
    models = (
        config.models.items()
        if isinstance(config.models, dict)
        else [(None, m) for m in config.models]
    )
    if (count := len(config.tasks) * len(models) * len(ranks)) > _MOST_ENTRIES:
        raise LinbenchError(
            f"{path} asks for {count:,} entries. Split it: the limit is {_MOST_ENTRIES:,}."
        )
    shared = config.model_dump(include={"seeds", "epochs", "trainer"})
    entries = {}
    for task, (name, model), rank in itertools.product(config.tasks, models, ranks):
        task, model = (str(path.parent / it) if ".py:" in it else it for it in (task, model))
        entry = make_entry(board, model, task, rank=rank, name=name, **shared)
        entries[job_for(entry, model, task, data_dir)] = entry
    return [(entry, job) for job, entry in entries.items()]


def remaining(planned: list[tuple[Entry, str]], board: Board) -> list[tuple[Entry, str]]:
    """Those without a result. One that failed is tried again."""
    done = {_request(r) for r in board.read().results.values() if r.status == "ok"}
    return [(entry, job) for entry, job in planned if _request(entry.failure("-")) not in done]


def _request(result: Result) -> str:
    return result.model_dump_json(include={"name", "task", "task_version", "source", "settings"})


def results(planned: list[tuple[Entry, str]], scheduler: str | None) -> Iterator[Result]:
    """Each result as it comes. Whatever ends a job, it becomes a failed result."""
    jobs = [job for _, job in planned]
    for index, future in _on_cluster(jobs, scheduler) if scheduler else _here(jobs):
        try:
            yield from_json(future.result())
        except Exception as error:
            died = type(error).__name__ in ("BrokenProcessPool", "KilledWorker")
            text = "Its process died, perhaps out of memory." if died else sources.explain(error)
            yield planned[index][0].failure(text)


def _read(path: Path) -> Configuration:
    if sources.existing(path).stat().st_size > 2**20:
        raise LinbenchError(f"{path} is over 1 MiB, the limit for a sweep's configuration.")
    try:
        content = path.read_bytes()
        toml = path.suffix.lower() == ".toml"
        return checked(
            Configuration,
            tomllib.loads(content.decode("utf-8-sig")) if toml else yaml.safe_load(content),
        )
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise LinbenchError(
            f"{path} is not a sweep's configuration ({' '.join(str(error).split())}). It takes "
            f"the keys {', '.join(Configuration.model_fields)}, in YAML or TOML."
        ) from error


def _here(jobs: list[str]) -> Iterator[tuple[int, Future]]:
    """In a second process, which is replaced if a model brings it down."""
    pool = None
    try:
        for index, job in enumerate(jobs):
            context = multiprocessing.get_context("spawn")
            pool = pool or ProcessPoolExecutor(1, context, initializer=_end_with_parent)
            future = pool.submit(run_job, job)
            if future.exception() is not None:
                pool.shutdown()
                pool = None
            yield index, future
    finally:
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)


def _end_with_parent() -> None:
    def wait() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _on_cluster(jobs: list[str], scheduler: str) -> Iterator[tuple[int, Future]]:
    """Dask hands the job of a worker that dies to another."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinbenchError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`."
        ) from error
    with client:
        futures = {client.submit(run_job, job, pure=False): i for i, job in enumerate(jobs)}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future
            future.release()
