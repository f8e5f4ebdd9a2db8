"""Commands that read a board."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from linbench.cli.common import BoardFolder, DataFolder, ToWandb, stdout_kept_clean, tell
from linbench.errors import LinbenchError
from linbench.storage import DEFAULT_BOARD

OneTask = Annotated[str | None, Option(metavar="ID", help="Only this task.")]


def report(
    board: BoardFolder = DEFAULT_BOARD,
    task: OneTask = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the files; by default the board.")
    ] = None,
    wandb: ToWandb = False,
) -> None:
    """Print a board, and write it as Markdown, CSV and one HTML page."""
    from linbench.leaderboard.rendering import tables, tracking
    from linbench.leaderboard.rendering.report import write_report
    from linbench.leaderboard.results.board import Board
    from linbench.leaderboard.results.standings import standings

    folder = Board(board)
    results, damaged = folder.read(task)
    if task and not results:
        raise LinbenchError(f"{board} has no result for {task}. Leave out --task to see its tasks.")
    left_out = [f"{path.relative_to(folder.folder)}: {why}" for path, why in damaged.items()]
    for line in left_out:
        tell(f"Warning: left out {line}.")
    contests = standings(results.values())
    print(tables.terminal(contests) or "This board has no results yet.")
    tell(f"\nWrote {', '.join(map(str, write_report(contests, out or folder.folder, left_out)))}")
    if wandb:
        with tracking.new_run("leaderboard") as run:
            tracking.log_board(run, results.values())


def verify(
    entries: Annotated[
        list[str] | None,
        Argument(
            metavar="[ENTRY]...", help="Names or files of the results to rerun; by default all."
        ),
    ] = None,
    board: BoardFolder = DEFAULT_BOARD,
    task: OneTask = None,
    rerun: Annotated[
        bool, Option("--rerun", help="Run the entries' code again, and compare.")
    ] = False,
    tolerance: Annotated[
        float, Option(min=0, help="How far, relatively, a retrained MSE may differ.")
    ] = 0.02,
    files: Annotated[
        Path, Option(metavar="DIR", help="Where weights and predictions are.")
    ] = Path(),
    data_dir: DataFolder = None,
) -> None:
    """Check a board's files; on request, rerun entries and compare."""
    from linbench.leaderboard.results import checks
    from linbench.leaderboard.results.board import Board

    folder = Board(board)
    contents = folder.read(task)
    if not contents.results and not contents.damaged:
        raise LinbenchError(f"{board} has no results to verify. Check --board and --task.")
    chosen = {} if entries else dict(contents.results)
    for entry in entries or []:
        named = {
            p: r
            for p, r in contents.results.items()
            if entry == r.name or Path(entry).name == p.name
        }
        if not named and not any(Path(entry).name == path.name for path in contents.damaged):
            raise LinbenchError(f"{board} has no result {entry!r}. Pass a row's name or its file.")
        chosen |= named
    problems = list(checks.problems(folder, contents))
    for path, result in chosen.items() if rerun else ():
        from linbench.leaderboard.running.rerun import rerun as run_again

        try:
            if result.status == "ok":
                with stdout_kept_clean():
                    text = run_again(
                        folder, result, data_dir=data_dir, files=files, tolerance=tolerance
                    )
                print(f"{path}: {text}.", flush=True)
        except LinbenchError as error:
            problems.append((path, str(error).rstrip(".")))
    for path, problem in problems:
        print(f"PROBLEM {path}: {problem}.")
    checked = len(contents.results) + len(contents.damaged)
    print(f"Files checked: {checked}. Problems: {len(problems)}.")
    if problems:
        raise Exit(1)
