"""Commands that add to a board."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from linbench.cli.common import (
    AsJson,
    BoardFolder,
    DataFolder,
    ToWandb,
    answer,
    stdout_kept_clean,
    tell,
)
from linbench.errors import LinbenchError
from linbench.storage import DEFAULT_BOARD

_FOR_TRAINER = "Passed to the Trainer."


def submit(
    task: Annotated[str, Option(metavar="ID", help="See `linbench tasks`; or file.py:name.")],
    model: Annotated[
        str | None,
        Argument(help="linear, affine, mlp, swe_mlp, file.py:name or package.module:name."),
    ] = None,
    rank: Annotated[int | None, Option(help="By default the task's.")] = None,
    name: Annotated[str | None, Option(help="Of the row; by default the model's.")] = None,
    epochs: Annotated[int | None, Option(help="By default the task's budget.")] = None,
    seeds: Annotated[int | None, Option(help="How many times to train; by default once.")] = None,
    weights: Annotated[
        Path | None, Option(help="A state dict or checkpoint, instead of training.")
    ] = None,
    predictions: Annotated[
        Path | None, Option(help="For the test inputs, instead of a model.")
    ] = None,
    accelerator: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    devices: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    strategy: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    precision: Annotated[str | None, Option(help=_FOR_TRAINER)] = None,
    replace: Annotated[
        bool, Option("--replace", help="Remove earlier rows of this task, name and rank.")
    ] = False,
    board: BoardFolder = DEFAULT_BOARD,
    data_dir: DataFolder = None,
    wandb: ToWandb = False,
    json: AsJson = False,
) -> None:
    """Score a model against the optimal linear map, and add it to a board."""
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
        entry = make_entry(
            folder,
            model,
            task,
            rank=rank,
            name=name,
            epochs=epochs,
            seeds=seeds,
            weights=weights,
            predictions=predictions,
            trainer=trainer,
        )
        from linbench.leaderboard.running.submission import enter

        (result, _), path = enter(entry, folder, data_dir, replace=replace, wandb=wandb)
    if path is None:
        return
    value = result.model_dump(mode="json", exclude={"gallery"}) | {"file": str(path)}
    if result.status == "failed":
        answer(f"Recorded as failed in {path}", value, json)
        raise LinbenchError(f"{result.name} failed: {result.error}")
    text = f"{board_text(folder, result.task, result.name)}\n\nSaved {path}"
    if sum(other.status == "ok" for other in folder.namesakes(result).values()) > 1:
        text += "\nEarlier rows of this name are kept. --replace would remove them."
    answer(text, value, json)


def sweep(
    config: Annotated[
        Path, Argument(help="YAML or TOML: tasks, models, ranks, seeds, epochs, trainer.")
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
    from linbench.leaderboard.running import sweep as sweeps

    folder, failed = Board(board), 0
    planned = sweeps.plan(config, folder, data_dir)
    folder.create([path for entry, _ in planned for path in entry.code])
    left = sweeps.remaining(planned, folder)
    tell(f"{len(planned) - len(left)} of {len(planned)} entries are already on the board.")
    overview = tracking.new_run("leaderboard") if wandb else None
    with progress_bar(MofNCompleteColumn(), show=True) as bar:
        for result in bar.track(sweeps.results(left, scheduler), len(left), description="Sweep"):
            folder.add(result)
            failed += result.status == "failed"
            outcome = (
                f"failed: {result.error}"
                if result.error
                else f"{result.verdict}, MSE {result.model_mse:.4e}"
            )
            tell(f"{result.task}, {result.name}, rank {result.rank}: {outcome}")
            if wandb:
                with tracking.new_run(result.name) as run:
                    tracking.log_result(run, result)
    if overview is not None:
        with overview:
            tracking.log_board(overview, folder.read().results.values())
    print("\n\n".join(board_text(folder, task) for task in sorted({e.task.id for e, _ in planned})))
    if failed:
        tell(f"\n{failed} of {len(planned)} entries failed. The next run tries them again.")
        raise Exit(1)


def board_text(board: Any, task: str, always: str | None = None) -> str:
    from linbench.leaderboard.rendering.tables import terminal
    from linbench.leaderboard.results.standings import standings

    results, damaged = board.read(task)
    for path, why in damaged.items():
        tell(f"Warning: left out {path}: {why}.")
    return terminal(standings(results.values()), always=always)
