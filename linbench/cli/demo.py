"""A first comparison that needs no download."""

import os
from pathlib import Path

from linbench.cli.common import BoardFolder, DataFolder, tell
from linbench.cli.submit import board_text
from linbench.errors import LinbenchError

_TASK = "swe-small/inverse"
_MEANINGS = {
    "beats": "here the nonlinearity pays",
    "ties": "the test data cannot tell it from the closed form, which needs no training",
    "trails": "the closed form does better without any training",
}


def demo(board: BoardFolder = Path("linbench-demo"), data_dir: DataFolder = None) -> None:
    """Simulate shallow water, train two networks, and compare them with the optimal linear map."""
    tell("The task: recover a basin's first waves from a noisy view of it 21 hours later.")
    # Networks this small gain little from threads, which stall each other on a busy machine.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    from linbench import plots
    from linbench.leaderboard.results.board import Board
    from linbench.leaderboard.running.entry import make_entry
    from linbench.leaderboard.running.submission import enter

    folder, sentences, runs = Board(board), [], {}
    for model in ("affine", "mlp"):
        (result, examples, _), _ = enter(make_entry(folder, model, _TASK), folder, data_dir)
        if examples is None or result.verdict is None:
            raise LinbenchError(f"{model} failed: {result.error}")
        runs[model] = examples
        sentences.append(
            f"{model} {result.verdict} the optimal linear map of rank {result.rank}, with a gap of "
            f"{result.gap:+.1%}: {_MEANINGS[result.verdict]}."
        )
    picture = folder.folder / "demo.png"
    inputs, targets, baseline, _ = (samples[:3] for samples in runs["mlp"])
    shown = {"baseline": baseline} | {model: seen.model[:3] for model, seen in runs.items()}
    plots.save(plots.gallery(inputs, targets, shown), picture)
    print(f"\n{board_text(folder, _TASK)}\n")
    print(
        "The gap is the model's test MSE over the baseline's, minus 1. Below zero, the model wins."
    )
    print(*sentences, f"\nPicture: {picture}", sep="\n")
