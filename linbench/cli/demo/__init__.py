"""A first comparison that needs no download."""

import os
import textwrap
from pathlib import Path

from linbench.cli.common import BoardFolder, DataFolder, tell
from linbench.errors import LinbenchError

_LESSONS = {
    "spot": "The pixels depend on the spot's position in a nonlinear way. A network can learn "
    "that, but a linear map can only add up four fixed patterns.",
    "waves": "These pictures are sums of four fixed patterns, so no network can expect to do "
    "better than the linear map, which needs no training.",
}


def demo(board: BoardFolder = Path("linbench-demo"), data_dir: DataFolder = None) -> None:
    """Train one network on two tasks, and see where it beats the optimal linear map."""
    tell("One small network removes the noise from two kinds of picture, through four numbers.")
    # Networks this small gain little from threads, which stall each other on a busy machine.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    from linbench import plots
    from linbench.cli.demo.picture import picture, verdict_sentence
    from linbench.leaderboard.results.board import Board
    from linbench.leaderboard.running.entry import make_entry
    from linbench.leaderboard.running.submission import enter

    folder, runs = Board(board), []
    for task, lesson in _LESSONS.items():
        entry = make_entry(folder, "mlp", f"{__name__}.tasks:{task}")
        (result, examples, _), _ = enter(entry, folder, data_dir)
        if examples is None or result.verdict is None:
            raise LinbenchError(f"The network failed on {result.task}: {result.error}")
        runs.append((result, examples))
        print(f"\n{result.task_description}:")
        print(f"  Test MSE: network {result.model_mse:.5f}, linear map {result.baseline_mse:.5f}.")
        print(f"  {verdict_sentence(result)}.")
        print(textwrap.fill(lesson, 90, initial_indent="  ", subsequent_indent="  "))
    path = folder.folder / "demo.png"
    plots.save(picture(runs), path)
    print("\nThe gap is the network's MSE divided by the linear map's, minus 1.")
    print(f"Picture: {path}")
