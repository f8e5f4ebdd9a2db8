"""A report in plain words."""

from typing import TYPE_CHECKING

from linbench.baseline import DENSE
from linbench.metrics.verdict import EQUIVALENT, INCONCLUSIVE, verdict_word

if TYPE_CHECKING:
    from linbench.comparison.report import Report

_NOT_EXAMINED = "Whether the win is from nonlinearity was not examined"


def not_examined(reason: object) -> str:
    """The note on a win whose model could not be probed."""
    return f"{_NOT_EXAMINED}: {reason}."


def says_not_examined(report: "Report") -> bool:
    return any(note.startswith(_NOT_EXAMINED) for note in report.notes)


def verdict(report: "Report") -> str | None:
    return verdict_word(report.verdict, report.interval, report.nonlinear_interval)


def in_words(report: "Report") -> str:
    samples = f"on {report.samples:,} {report.split} samples"
    if report.groups is not None:
        samples += f" in {report.groups:,} {'group' if report.groups == 1 else 'groups'}"
    lines = [
        headline(report, f"the optimal linear map of rank {report.rank}", samples),
        f"MSE: model {report.model_mse:.4e}, baseline {report.baseline_mse:.4e}.",
        gap(report),
        nonlinear_gap(report),
        _form(report),
        _matching_rank(report),
        *report.notes,
    ]
    return "\n  ".join(filter(None, lines))


def headline(report: "Report", baseline: str, samples: str) -> str:
    if report.verdict is None:
        return f"There is no verdict against {baseline} {samples}."
    if report.verdict == "ties" and report.nonlinear_gap is not None:
        better = f"The model does better than the closed form of rank {report.rank} {samples}"
        if report.conclusive:
            return (
                f"{better}, but a linear map inside it does as well. "
                "So the win is not from nonlinearity."
            )
        return (
            f"{better}, but as far as they show, a linear map inside it does as well. "
            f"Whether the win is from nonlinearity is {INCONCLUSIVE}."
        )
    if not report.conclusive:
        return (
            f"The comparison with {baseline} is {INCONCLUSIVE} {samples}: "
            f"they show neither a winner, nor that the two are within {EQUIVALENT:.0%}."
        )
    return f"The model {report.verdict} {baseline} {samples}."


def gap(report: "Report") -> str:
    if report.gap is None:
        return (
            "No gap is given, because the baseline's error is only rounding. "
            f"The difference is {report.difference:.3g}."
        )
    return f"The gap is {_with_interval(report.gap, report.interval)}."


def nonlinear_gap(report: "Report") -> str:
    if report.nonlinear_gap is not None:
        found = _with_interval(report.nonlinear_gap, report.nonlinear_interval)
        return f"Counting the linear map inside the model, the nonlinear gap is {found}."
    if report.verdict == "beats" and not says_not_examined(report):
        return not_examined("a fit does that once, when it ends")
    return ""


def _with_interval(gap: float, interval: tuple[float, float] | None) -> str:
    if interval is None:
        return f"{gap:+.1%}"
    low, high = interval
    return f"{gap:+.1%} (95% interval {low:+.1%} to {high:+.1%})"


def _form(report: "Report") -> str:
    words = f"The baseline's form: {report.form}."
    if report.form == DENSE or report.dense_mse is None:
        return words
    return f"{words} The plain dense map has an MSE of {report.dense_mse:.4e}."


def _matching_rank(report: "Report") -> str:
    if report.matching_rank == 0:
        return "Predicting the training mean would match the model."
    if report.matching_rank is not None:
        return f"A linear map of rank {report.matching_rank} matches the model."
    last = len(report.curve) - 1
    return f"At no rank up to {last} does the baseline match the model." if last else ""
