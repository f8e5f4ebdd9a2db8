"""Commands that show, check and tidy a board."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from linbench.cli.common import (
    BoardFolder,
    DataFolder,
    ToWandb,
    board_standings,
    stdout_kept_clean,
    tell,
)
from linbench.errors import LinbenchError
from linbench.storage import DEFAULT_BOARD

OneTask = Annotated[str | None, Option(metavar="ID", help="Only this task.")]
Entries = Annotated[
    list[str] | None,
    Argument(metavar="[ENTRY]...", help="Names or files of results; by default all."),
]


def report(
    board: BoardFolder = DEFAULT_BOARD,
    task: OneTask = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="For the files; by default the board, or with --task its reports/."
        ),
    ] = None,
    wandb: ToWandb = False,
) -> None:
    """Print a board, and write it as Markdown, CSV and one HTML page."""
    from linbench.leaderboard.rendering import tracking
    from linbench.leaderboard.rendering.report import write_report
    from linbench.leaderboard.rendering.terminal import terminal
    from linbench.leaderboard.results.board import Board, slug

    folder = Board(board)
    contests, left_out = board_standings(folder, task)
    if task and not contests:
        raise LinbenchError(f"{board} has no result for {task}. Leave out --task to see its tasks.")
    print(terminal(contests) or "This board has no results yet.")
    out = out or (folder.folder / "reports" / slug(task) if task else folder.folder)
    tell(f"\nWrote {', '.join(map(str, write_report(contests, out, left_out, folder)))}")
    if wandb:
        with tracking.new_run("leaderboard") as run:
            tracking.log_board(run, contests)


def verify(
    entries: Entries = None,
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
    chosen = _chosen(board, contents, entries)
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
    for copy, name in checks.edited_code(folder, contents).items():
        print(f"Note: {name} was edited after a submission. The code that ran is {copy}.")
    for path, problem in problems:
        print(f"PROBLEM {path}: {problem}.")
    checked = len(contents.results) + len(contents.damaged)
    print(f"Files checked: {checked}. Problems: {len(problems)}.")
    if problems:
        raise Exit(1)


def rejudge(
    entries: Entries = None,
    board: BoardFolder = DEFAULT_BOARD,
    task: Annotated[
        str | None, Option(metavar="ID", help="Only this task; or file.py:name, as it is today.")
    ] = None,
    data_dir: DataFolder = None,
) -> None:
    """Judge stored results against today's baseline, without training."""
    from linbench.leaderboard.rendering.words import percent
    from linbench.leaderboard.results.board import Board
    from linbench.leaderboard.results.result import is_unexamined_win, verdict_in_words
    from linbench.leaderboard.tasks import find_task

    def judgement(result: Any) -> str:
        gap = result.deciding.gap
        return f"{verdict_in_words(result)} ({'no gap' if gap is None else percent(gap)})"

    folder = Board(board)
    contents = folder.read(find_task(task).id if task and ":" in task else task)
    chosen = [it for it in _chosen(board, contents, entries).items() if it[1].status == "ok"]
    if not chosen:
        raise LinbenchError(f"{board} has no results to judge. Check --board and --task.")
    tell("Loading PyTorch, the data and the baselines.")
    from linbench.leaderboard.running.rejudge import Rejudge

    judge, changed, unexamined = Rejudge(folder, data_dir, task), 0, 0
    refused = {why: [path.name] for path, why in contents.damaged.items()}
    for path, result in sorted(chosen, key=lambda it: (it[1].task, it[1].rank)):
        try:
            with stdout_kept_clean():
                again = judge(path, result)
        except LinbenchError as error:
            refused.setdefault(str(error).rstrip("."), []).append(path.name)
            continue
        if again is not None:
            changed += 1
            if is_unexamined_win(again):
                unexamined += 1
            print(f"{result.task}, {result.name}: {judgement(result)}, now {judgement(again)}.")
    for why, (first, *others) in refused.items():
        more = f" The same goes for {len(others):,} more." if others else ""
        print(f"Cannot judge {first}: {why}.{more}")
    if unexamined:
        print(
            f"Wins not examined for linearity: {unexamined}. That needs the models, so submit "
            "them again, or run their sweep again."
        )
    left = sum(map(len, refused.values()))
    same = len(chosen) + len(contents.damaged) - changed - left
    print(f"Judged anew: {changed}. Already up to date: {same}. Not judged: {left}.")
    if left:
        raise Exit(1)


def remove(
    entries: Annotated[
        list[str], Argument(metavar="ENTRY...", help="Names or files of the results to remove.")
    ],
    board: BoardFolder = DEFAULT_BOARD,
    task: OneTask = None,
) -> None:
    """Take rows off a board. Their files are renamed, and still count as tries."""
    from linbench.leaderboard.results.board import Board

    folder = Board(board)
    contents = folder.read(task)
    chosen = _chosen(board, contents, entries)
    for entry in entries:
        if len(tasks := sorted({it.task for it in chosen.values() if it.name == entry})) > 1:
            raise LinbenchError(
                f"{entry!r} has rows on {len(tasks)} tasks. Choose one, as in --task {tasks[0]}."
            )
    files = {Path(entry).name for entry in entries}
    for path in [*chosen, *(path for path in contents.damaged if path.name in files)]:
        print(f"Removed {path.name}. To bring it back, rename {folder.remove(path)} to .json.")


def _chosen(board: Path, contents: Any, entries: list[str] | None) -> dict[Path, Any]:
    """The results with those names or files."""
    chosen = {} if entries else dict(contents.results)
    for entry in entries or []:
        named = {
            path: result
            for path, result in contents.results.items()
            if entry == result.name or Path(entry).name == path.name
        }
        if not named and not any(Path(entry).name == path.name for path in contents.damaged):
            raise LinbenchError(f"{board} has no result {entry!r}. Pass a row's name or its file.")
        chosen |= named
    return chosen
