"""Check a board's files against each other."""

import math
import statistics
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board, Contents
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.results.standings import standings

UNTRAINED = 1e-3  # how far a score may move, where no training is repeated


def problems(board: Board, contents: Contents) -> Iterator[tuple[Path, str]]:
    """What can be found without data, and without running anybody's code."""
    yield from contents.damaged.items()
    digest = cache(sources.digest)
    for path, result in contents.results.items():
        for name, expected in result.source.files.items():
            code = within(board.folder, name)
            if name.endswith(".py") and not (code and digest(code) == expected):
                yield path, f"its code, {name}, is missing from the board or has changed"
    paths = {id(result): path for path, result in contents.results.items()}
    for table in (table for it in standings(contents.results.values()) for table in it.tables):
        usual = statistics.median_low(result.baseline_mse or 0 for result in table.results)
        for result in table.results:
            if not same_baseline(result, usual):
                found = f"{result.baseline_mse:.4e}, but others on the same data have {usual:.4e}"
                yield paths[id(result)], f"its baseline's MSE is {found}"


def same_baseline(result: Result, other: float) -> bool:
    rounding = 1e-9 * result.references[-1].mse
    return math.isclose(result.baseline_mse or 0, other, rel_tol=UNTRAINED, abs_tol=rounding)


def within(folder: Path, name: str) -> Path | None:
    """A result must not point outside the folder."""
    path = (folder / name).resolve()
    return path if path.is_relative_to(folder.resolve()) and path.is_file() else None
