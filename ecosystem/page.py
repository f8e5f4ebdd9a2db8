"""The results, as the last section of docs/ecosystem.md."""

import re
from collections import Counter
from importlib.metadata import version
from pathlib import Path

from ecosystem.checks import NEEDS_ARGUMENTS, REFUSED, RIGHT, WRONG
from ecosystem.libraries import LIBRARIES
from linbench.storage import write_text

_PAGE = Path(__file__).resolve().parents[1] / "docs/ecosystem.md"
_HEADING = "## Results\n"


def summary(results):
    counts = Counter(outcome.verdict for *_, outcome in results)
    return (
        f"Of {len(results)} models, the callback is right on {counts[RIGHT]} with no arguments. "
        f"It needs arguments on {counts[NEEDS_ARGUMENTS]}, refuses {counts[REFUSED]}, "
        f"and is silently wrong on {counts[WRONG]}."
    )


def write(results):
    lines = [
        _PAGE.read_text(encoding="utf-8").partition(_HEADING)[0] + _HEADING,
        summary(results),
        f"The run used torch {version('torch')} and Lightning {version('lightning')}, on a CPU.",
    ]
    for library, package in LIBRARIES.items():
        lines += ["", f"### {package} {version(package)}", ""]
        lines += ["| Model | Set-up | Rank | Result |", "|---|---|---|---|"]
        lines += [_row(case, outcome) for name, case, outcome in results if name == library]
    write_text(_PAGE, "\n".join([*lines, ""]))


def _row(case, outcome):
    verdict, detail = outcome.verdict.capitalize(), " ".join(outcome.detail.split())
    escaped = re.sub(r"([|\[\]<*_`\\])", r"\\\1", detail)
    result = verdict if outcome.verdict == RIGHT else f"**{verdict}.** {escaped}"
    return f"| {case.name} | {case.about} | {case.rank} | {result} |"
