"""Run tasks × models × ranks from a configuration file, here or on a Dask cluster."""

import itertools
import multiprocessing
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path

from linbench.errors import LinbenchError, import_extra
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.result import Fingerprint, Result, from_json, is_unexamined_win
from linbench.leaderboard.running.configuration import read_configuration
from linbench.leaderboard.running.entry import Entry, make_entry
from linbench.leaderboard.running.jobs import fingerprint_job, job_for, run_job

Planned = list[tuple[Entry, str]]  # each with its job
Work = Callable[[str], str]

_MOST_ENTRIES = 100_000


def plan(path: Path, board: Board, data_dir: Path | None, scheduler: str | None) -> Planned:
    """Every entry, checked, with its job. Files are found relative to the configuration."""
    config = read_configuration(path)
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
    shared = config.model_dump(exclude={"tasks", "models", "ranks"})
    entries = {}
    for task, (name, model), rank in itertools.product(config.tasks, models, ranks):
        task, model = (str(path.parent / it) if ".py:" in it else it for it in (task, model))
        entry = make_entry(board, model, task, rank=rank, name=name, **shared)
        entries[job_for(entry, model, task, data_dir)] = entry
    if config.trainer:
        from linbench.leaderboard.running import training

        # A cluster's workers may have devices that this machine lacks.
        check = training.check_option_names if scheduler else training.device_for
        check(config.trainer)
    return [(entry, job) for job, entry in entries.items()]


def remaining(planned: Planned, board: Board, scheduler: str | None) -> Planned:
    """The entries that have no result on today's data.

    One that failed runs again. So does a win that `rejudge` found, so that it can be examined.
    """
    scored_on = defaultdict(list)
    for result in board.read().results.values():
        needs_model = result.rejudged is not None and is_unexamined_win(result)
        if result.data is not None and not needs_model:
            scored_on[_request(result)].append(result.data)
    earlier = [scored_on[_request(entry.failure("-"))] for entry, _ in planned]
    today = _fingerprints(list(itertools.compress(planned, earlier)), scheduler)
    left, changed = [], set()
    for (entry, job), fingerprints in zip(planned, earlier, strict=True):
        now = today.get(entry.task.id)
        if not any(now is None or now.matches(data) for data in fingerprints):
            left.append((entry, job))
            changed |= {entry.task.id} if fingerprints else set()
    for task in sorted(changed):
        warnings.warn(f"The data of {task} has changed, so its entries run again.", stacklevel=2)
    return left


def results(planned: Planned, scheduler: str | None) -> Iterator[Result]:
    """Each result as it comes. Whatever ends a job, it becomes a failed result."""
    for index, future in _futures(run_job, [job for _, job in planned], scheduler):
        try:
            yield from_json(future.result())
        except Exception as error:
            died = type(error).__name__ in ("BrokenProcessPool", "KilledWorker")
            text = "Its process died, perhaps out of memory." if died else sources.explain(error)
            yield planned[index][0].failure(text)


def _request(result: Result) -> str:
    """What was asked for. An entry that asks for the same need not run again."""
    fields = {"format_version", "name", "task", "task_version", "source", "settings"}
    return result.model_dump_json(include=fields)


def _fingerprints(planned: Planned, scheduler: str | None) -> dict[str, Fingerprint]:
    """The fingerprint of each task's data, taken where the jobs would read it."""
    jobs, found = {entry.task.id: job for entry, job in planned}, {}
    for index, future in _futures(fingerprint_job, list(jobs.values()), scheduler):
        task = list(jobs)[index]
        try:
            found[task] = Fingerprint.model_validate_json(future.result())
        except Exception as error:
            why = sources.explain(error)
            warnings.warn(f"Cannot tell if the data of {task} has changed: {why}", stacklevel=2)
    return found


def _futures(work: Work, jobs: list[str], scheduler: str | None) -> Iterator[tuple[int, Future]]:
    return _on_cluster(work, jobs, scheduler) if scheduler and jobs else _here(work, jobs)


def _here(work: Work, jobs: list[str]) -> Iterator[tuple[int, Future]]:
    """Run the jobs in turn in a second process, which is replaced if a model brings it down."""
    pool = None
    try:
        for index, job in enumerate(jobs):
            context = multiprocessing.get_context("spawn")
            pool = pool or ProcessPoolExecutor(1, context, initializer=_end_with_parent)
            future = pool.submit(work, job)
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


def _on_cluster(work: Work, jobs: list[str], scheduler: str) -> Iterator[tuple[int, Future]]:
    """Run the jobs on a Dask cluster, which hands the job of a worker that dies to another."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinbenchError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`."
        ) from error
    with client:
        futures = {client.submit(work, job, pure=False): i for i, job in enumerate(jobs)}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future
            future.release()
