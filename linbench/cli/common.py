"""Options and output that commands share."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Option

BoardFolder = Annotated[Path, Option(metavar="DIR", help="The folder of results.")]
DataFolder = Annotated[
    Path | None,
    Option(
        metavar="DIR", help="Where data is kept: else LINBENCH_DATA_DIR, else the user's cache."
    ),
]
AsJson = Annotated[
    bool, Option("--json", help="Write one JSON value to stdout, all else to stderr.")
]
ToWandb = Annotated[bool, Option("--wandb", help="Log to Weights & Biases, in WANDB_PROJECT.")]


def board_standings(board: Any, task: str | None = None) -> tuple[list[Any], list[str]]:
    """A `Board`'s contests, and a line on each damaged file, which is also warned of."""
    from linbench.leaderboard.results.standings import standings

    results, damaged = board.read(task)
    left_out = [f"{path.relative_to(board.folder)}: {why}" for path, why in damaged.items()]
    for line in left_out:
        tell(f"Warning: left out {line}.")
    return standings(results.values(), board.removed()), left_out


def tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def answer(text: str, value: Any, as_json: bool) -> None:
    print(text, file=sys.stderr if as_json else sys.stdout)
    if as_json:
        print(json.dumps(value, allow_nan=False))


@contextmanager
def stdout_kept_clean() -> Iterator[None]:
    """Whatever a user's code prints goes to stderr, even from C or a child process."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)
