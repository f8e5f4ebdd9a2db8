"""The results, as the last two sections of docs/ecosystem.md."""

import re
from collections import Counter
from importlib.metadata import version
from pathlib import Path

from ecosystem.checks import NEEDS_ARGUMENTS, REFUSED, RIGHT, WRONG
from ecosystem.libraries import FIRST_TRY, LIBRARIES
from linbench.storage import write_text

_PAGE = Path(__file__).resolve().parents[1] / "docs/ecosystem.md"
_HEADING = "## Results\n"
_NO_RECORD = "The first try has not been run.\n"
_COLUMNS = ["| Model | Set-up | Rank | Result |", "|---|---|---|---|"]


def summary(results):
    counts = Counter(outcome.verdict for *_, outcome in results)
    return (
        f"Of {len(results)} models, the callback is right on {counts[RIGHT]} with no arguments. "
        f"It needs arguments on {counts[NEEDS_ARGUMENTS]}, refuses {counts[REFUSED]}, "
        f"and is silently wrong on {counts[WRONG]}."
    )


def record_first_try(results):
    """Only the first run is a first try, so a later one leaves the record as it is."""
    lines = [summary(results), _versions(), "", *_COLUMNS, *(_row(*it) for it in results)]
    page = _PAGE.read_text(encoding="utf-8")
    write_text(_PAGE, page.replace(_NO_RECORD, "\n".join([*lines, ""])))


def write(results):
    first_try = [result for result in results if result[0] in FIRST_TRY]
    others = [result for result in results if result[0] not in FIRST_TRY]
    lines = [
        _PAGE.read_text(encoding="utf-8").partition(_HEADING)[0] + _HEADING,
        "These are the latest run's results. The callback was developed with these models in view.",
        _versions(),
        "",
        f"- **The first-try set, run again.** {summary(first_try)}",
        f"- **The others.** {summary(others)}",
    ]
    lines += ["", "| Library | Right with no arguments |", "|---|---|"]
    for library, package in LIBRARIES.items():
        own = [(case, outcome) for at, case, outcome in results if at == library]
        if right := [case.name for case, outcome in own if outcome.verdict == RIGHT]:
            lines.append(f"| {package} {version(package)} | {', '.join(right)} |")
    if exceptions := [result for result in results if result[2].verdict != RIGHT]:
        lines += ["", "The exceptions:", "", *_COLUMNS, *(_row(*it) for it in exceptions)]
    write_text(_PAGE, "\n".join([*lines, ""]))


def _versions():
    return f"The run used torch {version('torch')} and Lightning {version('lightning')}, on a CPU."


def _row(library, case, outcome):
    verdict, detail = outcome.verdict.capitalize(), " ".join(outcome.detail.split())
    escaped = re.sub(r"([|\[\]<*_`\\])", r"\\\1", detail)
    result = verdict if outcome.verdict == RIGHT else f"**{verdict}.** {escaped}"
    return f"| {LIBRARIES[library]} {case.name} | {case.about} | {case.rank} | {result} |"
