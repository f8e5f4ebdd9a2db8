"""What can be checked in a board without data, and without running anybody's code."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from linbench.errors import LinbenchError
from linbench.leaderboard.results.board import Board, Contents, within
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.results.standings import standings

UNTRAINED_TOLERANCE = 1e-3  # how far, relatively, a score may move where no training is repeated
_ROUNDING_SHARE = 1e-9  # of the training mean's error: two baselines this close are both exact


def problems(board: Board, contents: Contents) -> Iterator[tuple[Path, str]]:
    """Yield each faulty file, with what is wrong in it."""
    yield from contents.damaged.items()
    for path, result in contents.results.items():
        for name in _code_names(result):
            if board.code(result, name) is None:
                yield path, f"its code, {name}, is missing from the board or has changed"
        try:
            for errors in result.sample_errors.values():
                errors.unpacked()
        except LinbenchError as error:
            yield path, str(error)
    yield from _unusual_baselines(contents)


def edited_code(board: Board, contents: Contents) -> dict[str, str]:
    """Copies of code that a row ran, and the file of each, where that has changed since."""
    return {
        board.name_for(ran): name
        for result in contents.results.values()
        for name in _code_names(result)
        if (ran := board.code(result, name)) and ran != within(board.folder, name)
    }


def same_baseline(result: Result, other: float) -> bool:
    """Whether the result's baseline has the MSE `other`, as far as machines agree."""
    rounding = _ROUNDING_SHARE * result.references[-1].mse
    return math.isclose(
        result.baseline_mse or 0, other, rel_tol=UNTRAINED_TOLERANCE, abs_tol=rounding
    )


def _code_names(result: Result) -> list[str]:
    """The Python files that the board must hold. A failed result claims nothing, so it has none."""
    return [name for name in result.source.files if name.endswith(".py") and not result.error]


def _unusual_baselines(contents: Contents) -> Iterator[tuple[Path, str]]:
    """Yield the results whose baseline differs from the median one of their data and rank."""
    paths = {id(result): path for path, result in contents.results.items()}
    peers = defaultdict(list)
    for number, contest in enumerate(standings(contents.results.values())):
        for result in (result for table in contest.tables for result in table.results):
            peers[number, result.rank].append(result)
    for results in peers.values():
        usual = statistics.median_low(result.baseline_mse or 0 for result in results)
        for result in results:
            if not same_baseline(result, usual):
                found = f"{result.baseline_mse:.4e}, but others on the same data have {usual:.4e}"
                remedy = "`linbench rejudge` gives them all the same baseline"
                yield paths[id(result)], f"its baseline's MSE is {found}; {remedy}"
