"""Run one submission and put its result on a board."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from linbench.leaderboard.rendering import tracking
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.results.standings import standings
from linbench.leaderboard.running import runner, training
from linbench.leaderboard.running.entry import Entry, make_entry
from linbench.leaderboard.tasks import Task
from linbench.storage import DEFAULT_BOARD, PathLike


def submit(
    model: Any = None,
    *,
    task: str | Task,
    rank: int | None = None,
    name: str | None = None,
    epochs: int | None = None,
    seeds: int | Iterable[int] | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    weights: PathLike | None = None,
    predictions: Any = None,
    trainer: dict[str, Any] | None = None,
    description: str | None = None,
    author: str | None = None,
    link: str | None = None,
    board: PathLike = DEFAULT_BOARD,
    data_dir: PathLike | None = None,
    replace: bool = False,
    wandb: bool = False,
    progress: bool = True,
) -> Result:
    """Score a model and the optimal linear map on a task's test split, and add the row to a board.

    A model that raises, or gives NaN or the wrong shape, gets a failed result and a warning.

    Args:
        model: A reference model's name, `file.py:name`, `package.module:name`, a factory that
            takes a `ModelSpec`, or a trained `nn.Module`.
        task: An id, `file.py:name`, or what `register_task` returned.
        rank, epochs: By default the task's. The model is ranked at its measured rank.
        name: Of the row; by default the model's.
        seeds: How many times to train (default 1), or the seeds themselves.
        batch_size: For training; by default the task's.
        learning_rate: Of Adam, by default 0.001. A LightningModule sets its own.
        weights: A state dict, safetensors file or checkpoint, instead of training.
        predictions: Instead of a model: an array or file for the test inputs of `task_data`.
        trainer: Options for the Trainer, such as `devices`, `strategy` and `precision`.
        description: A sentence on the model; by default the start of its docstring.
        author, link: Shown with the row. A link starts with http:// or https://.
        replace: Remove earlier results of this task, name and rank, once this one has succeeded.
        wandb: Log the run and the task's board to Weights & Biases.
    """
    folder = Board(board)
    choices: dict[str, Any] = {
        "rank": rank,
        "name": name,
        "epochs": epochs,
        "seeds": seeds,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "trainer": trainer,
        "description": description,
        "author": author,
        "link": link,
    }
    entry = make_entry(folder, model, task, weights=weights, predictions=predictions, **choices)
    outcome, _ = enter(entry, folder, data_dir, replace=replace, wandb=wandb, progress=progress)
    if outcome.result.status == "failed":
        warnings.warn(f"{entry.name} failed: {outcome.result.error}", stacklevel=2)
    return outcome.result


def enter(
    entry: Entry,
    board: Board,
    data_dir: PathLike | None,
    *,
    replace: bool = False,
    wandb: bool = False,
    progress: bool = True,
) -> tuple[runner.Outcome, Path | None]:
    """The outcome, and its file. Under DDP only the first process writes one."""
    board.create(entry.code)
    first = training.is_first_process(entry.settings.trainer)
    logger = tracking.new_logger(entry.name) if wandb and first else None
    outcome = runner.run(entry, data_dir, progress=progress and first, logger=logger)
    if not first:
        return outcome, None
    path = board.add(outcome.result, replace=replace)
    if logger is not None:
        contests = standings(board.read(entry.task.id).results.values(), board.removed())
        with logger.experiment as run:
            tracking.log_result(run, outcome.result, contests, outcome.examples)
            tracking.log_board(run, contests)
    return outcome, path
