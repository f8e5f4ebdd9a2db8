"""Commands about tasks and their data."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from linbench.cli.common import AsJson, DataFolder, answer, stdout_kept_clean
from linbench.errors import LinbenchError
from linbench.storage import atomic_path, data_folder

_CACHED = (
    "*mnist*.npz ETTh?.csv exchange_rate.txt.gz darcy_*.pt prices_paper194.csv "
    "medmnist/*.npz forecast/* fields/darcy_*.pt finance/* swe/* baselines-v*"
).split()


def tasks(json: AsJson = False) -> None:
    """List the tasks, with their default rank and training budget."""
    from linbench.leaderboard.tasks import TASKS

    keys = "id", "version", "rank", "epochs", "description", "credit"
    rows = [{key: getattr(task, key) for key in keys} for task in TASKS.values()]
    line = "{id:28}  {version:>7}  {rank:>4}  {epochs:>6}  {description}"
    headings = {key: key.capitalize() for key in keys} | {"id": "Task"}
    answer("" if json else "\n".join(line.format(**row) for row in [headings, *rows]), rows, json)


def data(
    task: Annotated[
        str | None,
        Argument(help="A task, or a dataset such as retinamnist. Without it, list the cache."),
    ] = None,
    export: Annotated[
        Path | None,
        Option(metavar="FILE.npz", help="Write the task's arrays, less the test targets."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Let --export replace a file.")] = False,
    data_dir: DataFolder = None,
    json: AsJson = False,
) -> None:
    """Download or simulate a dataset, export it, or list the cache."""
    if export and ("/" not in (task or "") and ":" not in (task or "")):
        raise LinbenchError("--export needs a task, such as swe-small/inverse.")
    if export and export.exists() and not overwrite:
        raise LinbenchError(f"{export} exists. Choose another file, or pass --overwrite.")
    if task is None:
        return _list_cache(data_folder(data_dir), json)
    import numpy as np

    from linbench.leaderboard.running.splits import task_data
    from linbench.leaderboard.tasks import TASKS

    with stdout_kept_clean():
        arrays = task_data(
            next((id for id in TASKS if id.startswith(f"{task}/")), task), data_dir=data_dir
        )
    lines = [f"{name:14} {array.shape}" for name, array in arrays.items()]
    if export:
        with atomic_path(export) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
    lines.append(f"Wrote {export}" if export else f"{task} is ready.")
    return answer("\n".join(lines), {name: array.shape for name, array in arrays.items()}, json)


def _list_cache(folder: Path, json: bool) -> None:
    sizes = {
        path.relative_to(folder).as_posix(): sum(
            f.stat().st_size for f in [path, *path.rglob("*")] if f.is_file()
        )
        for pattern in _CACHED
        for path in sorted(folder.glob(pattern))
        if path.suffix != ".lock"
    }
    lines = [f"{size / 1e6:10,.1f} MB  {name}" for name, size in sizes.items()]
    lines = lines or ["Nothing yet. Prepare a dataset with: linbench data swe-small"]
    answer(
        "\n".join([f"Data folder: {folder}", *lines]), {"folder": str(folder), "bytes": sizes}, json
    )
