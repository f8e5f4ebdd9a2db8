"""The demo's picture: for each task, the verdict, two test samples and both errors."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from linbench.comparison.examples import Examples
from linbench.leaderboard.rendering.words import relation
from linbench.leaderboard.results.result import Result, verdict_in_words

_COLOURS = {"beats": "#11774f", "ties": "#555555", "trails": "#b8321f"}


def verdict_sentence(result: Result) -> str:
    assert result.interval is not None
    low, high = result.interval
    outcome = relation(verdict_in_words(result))
    return (
        f"The network {outcome} the best linear map of rank {result.rank}: "
        f"gap {result.gap:+.0%} (95% interval {low:+.0%} to {high:+.0%})"
    )


def picture(runs: list[tuple[Result, Examples]]) -> Figure:
    figure = Figure(figsize=(9.6, 3.9 * len(runs)), layout="constrained")
    parts = figure.subfigures(len(runs), squeeze=False, hspace=0.06)[:, 0]
    for part, (result, examples) in zip(parts, runs, strict=True):
        title = f"{result.task_description}\n{verdict_sentence(result)}"
        part.suptitle(title, color=_COLOURS[str(result.verdict)], fontweight="bold", fontsize=11)
        left, right = part.subfigures(1, 2, width_ratios=[2, 1])
        _samples(left, examples)
        _errors(right.subplots(), result)
    return figure


def _samples(part: SubFigure, examples: Examples) -> None:
    """A row shares one colour scale. Under each prediction stands its own error."""
    given = {"noisy input": examples.inputs, "truth": examples.targets}
    predicted = {"linear map": examples.baseline, "network": examples.model}
    grid = part.subplots(len(examples.targets), len(given) + len(predicted))
    for index, row in enumerate(grid):
        truth = examples.targets[index]
        for axes, (name, samples) in zip(row, (given | predicted).items(), strict=True):
            axes.imshow(samples[index, 0], vmin=float(truth.min()), vmax=float(truth.max()))
            axes.set(xticks=[], yticks=[])
            if index == 0:
                axes.set_title(name, fontsize=10)
            if name in predicted:
                axes.set_xlabel(f"MSE {(samples[index] - truth).square().mean():.5f}", fontsize=9)


def _errors(axes: Axes, result: Result) -> None:
    errors = [result.baseline_mse or 0, result.model_mse or 0]
    bars = axes.bar(
        ["linear map", "network"], errors, color=["#9aa5b1", _COLOURS[str(result.verdict)]]
    )
    axes.bar_label(bars, fmt="%.5f", padding=2)
    axes.set_title("MSE on all test pictures\n(lower is better)", fontsize=10)
    axes.set(yticks=[], ylim=(0, 1.15 * max(errors)))
    axes.spines[["top", "left", "right"]].set_visible(False)
