"""A report as a notebook shows it, and as a row of a paper's table."""

import base64
import html
import io
import math
from typing import TYPE_CHECKING

from linbench.comparison import wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from linbench.comparison.report import Report

_HEADINGS = (
    "Model",
    "Rank",
    "Baseline's form",
    "Model MSE",
    "Baseline MSE",
    "Gap (95% interval)",
    "Verdict",
)
_ABSENT = "--"
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    # After the \\ that ends the row above, LaTeX would read these as its options.
    | {character: f"{{{character}}}" for character in "[*"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "×": r"$\times$",
    }
)


def notebook_html(report: "Report") -> str:
    """The verdict in words, above the error by rank and, where there is one, the gap's parts."""
    from linbench import plots

    marks = {"model": (report.rank, report.model_mse)}
    figures = {
        "The error by rank": plots.error_by_rank({"optimal linear": report.curve}, marks),
        "The gap by channel or lead time": plots.gap_breakdown(report),
    }
    return html_of(report, figures)


def html_of(report: "Report", figures: dict[str, "Figure | None"]) -> str:
    """The report in words, above the figures. Their keys describe them."""
    verdict, *details = (html.escape(line.strip()) for line in str(report).splitlines())
    pictures = [_picture(figure, words) for words, figure in figures.items() if figure is not None]
    return f"<p><strong>{verdict}</strong><br>{'<br>'.join(details)}</p>{''.join(pictures)}"


def _picture(figure: "Figure", words: str) -> str:
    figure.savefig(file := io.BytesIO(), format="png", dpi=90)
    content = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{words}" src="data:image/png;base64,{content}">'


def latex_row(report: "Report", name: str, *, header: bool) -> str:
    """The notes go above the row as comments, so that they reach the paper's source with it."""
    cells = [
        _text(name),
        str(report.rank),
        _text(report.form),
        _scientific(report.model_mse),
        _scientific(report.baseline_mse),
        _gap(report),
        wording.verdict(report) or _ABSENT,
    ]
    headings = [_row([*map(_text, _HEADINGS)]) + r" \hline"] if header else []
    comments = [f"% {_one_line(note)}" for note in report.notes]
    return "\n".join([*headings, *comments, _row(cells)])


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _text(text: str) -> str:
    return _one_line(text).translate(_LATEX)


def _scientific(value: float) -> str:
    if not math.isfinite(value):
        return _ABSENT
    digits, exponent = f"{value:.2e}".split("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if int(exponent) else f"${digits}$"


def _percent(value: float) -> str:
    return rf"${100 * value:+.1f}\%$" if math.isfinite(value) else _ABSENT


def _gap(report: "Report") -> str:
    if report.gap is None:
        return _ABSENT
    gap = _with_interval(report.gap, report.interval)
    if report.nonlinear_gap is not None:
        return f"{gap}; nonlinear {_with_interval(report.nonlinear_gap, report.nonlinear_interval)}"
    return f"{gap}; nonlinear not examined" if wording.says_not_examined(report) else gap


def _with_interval(gap: float, interval: tuple[float, float] | None) -> str:
    if interval is None:
        return _percent(gap)
    low, high = map(_percent, interval)
    return f"{_percent(gap)} ({low} to {high})"
