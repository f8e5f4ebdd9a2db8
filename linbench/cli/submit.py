"""Commands that add to a board."""

from pathlib import Path
from traceback import format_exc
from typing import Annotated, Any

from typer import Argument, Exit, Option

from linbench.cli.common import (
    AsJson,
    BoardFolder,
    DataFolder,
    ToWandb,
    answer,
    board_standings,
    stdout_kept_clean,
    tell,
)
from linbench.errors import LinbenchError
from linbench.leaderboard.sources import REFERENCE_MODELS
from linbench.storage import DEFAULT_BOARD

_FOR_TRAINER = "Passed to the Trainer."


def submit(
    task: Annotated[str, Option(metavar="ID", help="See `linbench tasks`; or file.py:name.")],
    model: Annotated[
        str | None,
        Argument(help=f"{', '.join(REFERENCE_MODELS)}, file.py:name or package.module:name."),
    ] = None,
    rank: Annotated[int | None, Option(help="By default the task's.")] = None,
    name: Annotated[str | None, Option(help="Of the row; by default the model's.")] = None,
    epochs: Annotated[int | None, Option(help="By default the task's budget.")] = None,
    seeds: Annotated[int | None, Option(help="How many times to train; by default once.")] = None,
    batch_size: Annotated[int | None, Option(help="By default the task's.")] = None,
    learning_rate: Annotated[
        float | None, Option("--learning-rate", "--lr", help="Of Adam; by default 0.001.")
    ] = None,
    weights: Annotated[
        Path | None, Option(help="A state dict or checkpoint, instead of training.")
    ] = None,
    predictions: Annotated[
        Path | None, Option(help="For the test inputs, instead of a model: FILE[:NAME].")
    ] = None,
    accelerator: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    devices: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    strategy: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    precision: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    description: Annotated[
        str | None, Option(help="A sentence on the model; by default from its docstring.")
    ] = None,
    author: Annotated[str | None, Option(help="Shown with the row.")] = None,
    link: Annotated[str | None, Option(metavar="URL", help="Of a paper or of code.")] = None,
    traceback: Annotated[
        bool, Option("--traceback", help="If the model fails, show where.")
    ] = False,
    replace: Annotated[
        bool, Option("--replace", help="Remove earlier rows of this task, name and rank.")
    ] = False,
    board: BoardFolder = DEFAULT_BOARD,
    data_dir: DataFolder = None,
    wandb: ToWandb = False,
    json: AsJson = False,
) -> None:
    """Score a model against the optimal linear map, and add it to a board."""
    if model or predictions:
        tell(f"Submitting {model or predictions} to {task}: loading PyTorch, then the data.")
    from linbench.leaderboard.results.board import Board
    from linbench.leaderboard.running.entry import make_entry

    folder = Board(board)
    options = {
        "accelerator": accelerator,
        "devices": devices,
        "strategy": strategy,
        "precision": precision,
    }
    trainer = {
        key: int(text) if text.isdecimal() else text for key, text in options.items() if text
    }
    with stdout_kept_clean():
        try:
            entry = make_entry(
                folder,
                model,
                task,
                rank=rank,
                name=name,
                epochs=epochs,
                seeds=seeds,
                batch_size=batch_size,
                learning_rate=learning_rate,
                weights=weights,
                predictions=predictions,
                trainer=trainer,
                description=description,
                author=author,
                link=link,
            )
        except LinbenchError as error:
            if traceback and error.__cause__:
                tell(format_exc())
            raise
        from linbench.leaderboard.running.submission import enter

        outcome, path = enter(entry, folder, data_dir, replace=replace, wandb=wandb)
    if path is None:
        return
    result = outcome.result
    value = result.model_dump(mode="json", exclude={"gallery", "sample_errors"})
    value |= {"conclusive": result.conclusive, "file": str(path)}
    if result.status == "ok":
        answer(_summary(folder, result, path), value, json)
        return
    tell(outcome.traceback if traceback else "--traceback would show where the model failed.")
    answer(f"Recorded as failed in {path}", value, json)
    raise LinbenchError(f"{result.name} failed: {result.error}")


def _summary(board: Any, result: Any, path: Path) -> str:
    """The new row's contest with the row marked, and last the verdict."""
    from linbench.leaderboard.rendering.terminal import WIDTH, terminal
    from linbench.leaderboard.rendering.words import verdict_line
    from linbench.leaderboard.results.standings import find_row

    contest, row = find_row(board_standings(board, result.task)[0], result)
    lines = [terminal([contest], new=row), "", f"Saved {path}"]
    namesakes = [it for it in board.namesakes(result).values() if it.status == "ok"]
    if len(namesakes) > 1:
        lines.append("Earlier rows of this name are kept. --replace would remove them.")
    return "\n".join([*lines, verdict_line(row, WIDTH)])


def sweep(
    config: Annotated[
        Path, Argument(help="YAML or TOML: tasks, models, ranks, seeds, epochs and more.")
    ],
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Of a Dask cluster to run on.")
    ] = None,
    board: BoardFolder = DEFAULT_BOARD,
    data_dir: DataFolder = None,
    wandb: ToWandb = False,
) -> None:
    """Submit tasks × models × ranks × seeds. Run it again to resume."""
    from rich.progress import MofNCompleteColumn

    from linbench.data.progress import progress_bar
    from linbench.leaderboard.rendering import tracking
    from linbench.leaderboard.results.board import Board
    from linbench.leaderboard.results.result import verdict_in_words
    from linbench.leaderboard.running import sweep as sweeps

    folder, failed = Board(board), 0
    planned = sweeps.plan(config, folder, data_dir, scheduler)
    folder.create([path for entry, _ in planned for path in entry.code])
    left = sweeps.remaining(planned, folder, scheduler)
    tell(f"{len(planned) - len(left)} of {len(planned)} entries are already on the board.")
    overview = tracking.new_run("leaderboard") if wandb else None
    with progress_bar(MofNCompleteColumn(), show=True) as bar:
        for result in bar.track(sweeps.results(left, scheduler), len(left), description="Sweep"):
            folder.add(result)
            failed += result.status == "failed"
            outcome = (
                f"failed: {result.error}"
                if result.error
                else f"{verdict_in_words(result)}, MSE {result.model_mse:.4e}"
            )
            tell(f"{result.task}, {result.name}, rank {result.rank}: {outcome}")
            if wandb:
                with tracking.new_run(result.name) as run:
                    tracking.log_result(run, result, board_standings(folder, result.task)[0])
    if overview is not None:
        with overview:
            tracking.log_board(overview, board_standings(folder)[0])
    print(
        "\n\n".join(_task_tables(folder, task) for task in sorted({e.task.id for e, _ in planned}))
    )
    if failed:
        tell(f"\n{failed} of {len(planned)} entries failed. The next run tries them again.")
        raise Exit(1)


def _task_tables(board: Any, task: str) -> str:
    from linbench.leaderboard.rendering.terminal import terminal

    return terminal(board_standings(board, task)[0])
