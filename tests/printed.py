"""Check the output that a page shows against what its code printed.

Words must be the same. Numbers must have the same sign and roughly the same size, because a
trained network's figures differ from one machine to another. Timings and hashes may be anything.
"""

import math
import re
from typing import NamedTuple

MEASURED_SHARE = 0.25  # how far another machine's rounding may move the end of a short training
COUNTED_SHARE = 0.15  # lets a matching rank of 19 move, and holds counts up to 5 exactly
PERCENTAGE_POINTS = 1  # a gap that is nearer to zero than this has no reliable sign
ROUNDING = 1e-12  # an error this small is zero

NUMBER = r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.(?P<decimals>\d+))?(?P<exponent>e[-+]?\d+)?(?!\w)"
TOKEN = re.compile(rf"(?P<number>{NUMBER})(?P<unit>%| s\b| seconds\b)?|\w+|\S")
LATEX_POWER = re.compile(r" \\times 10\^\{(-?\d+)\}")
HASH = re.compile(r"\b[0-9a-f]{12}\b")


class Number(NamedTuple):
    value: float
    unit: str
    share: float  # it may differ by this share of its size,
    amount: float  # or by this amount

    def admits(self, other):
        if not isinstance(other, Number) or other.unit != self.unit:
            return False
        return math.isclose(self.value, other.value, rel_tol=self.share, abs_tol=self.amount)


def number(match, *, timing):
    value, unit = float(match["number"].replace(",", "")), (match["unit"] or "").strip()
    if timing or unit in ("s", "seconds"):
        return Number(value, unit, 0, math.inf)
    if unit == "%":
        return Number(value, unit, MEASURED_SHARE, PERCENTAGE_POINTS)
    if match["exponent"]:
        return Number(value, unit, MEASURED_SHARE, ROUNDING)
    if match["decimals"]:
        last_digit = 10.0 ** -len(match["decimals"])
        return Number(value, unit, MEASURED_SHARE, 1.5 * last_digit)
    return Number(value, unit, COUNTED_SHARE, 0)


def tokens(line, seconds_column=None):
    """Words and numbers. A number that ends in `seconds_column` is a timing."""
    line = LATEX_POWER.sub(r"e\1", line).replace(r"\%", "%").replace("−", "-")
    return [
        number(match, timing=match.end() == seconds_column) if match["number"] else match[0]
        for match in TOKEN.finditer(HASH.sub("HASH", line))
    ]


def same(shown, printed):
    return shown.admits(printed) if isinstance(shown, Number) else shown == printed


def occurs(shown, printed):
    starts = range(len(printed) - len(shown) + 1)
    return any(all(map(same, shown, printed[start : start + len(shown)])) for start in starts)


def assert_printed(shown, printed):
    """Each line that is shown must have been printed. A line of `...` stands for any others."""
    found = [token for line in printed.splitlines() for token in tokens(line)]
    seconds_column = None
    for line in shown.splitlines():
        if heading := re.search(r"\bSeconds\b", line):
            seconds_column = heading.end()
        if line.strip() != "...":
            assert occurs(tokens(line, seconds_column), found), f"{line}\nnot in\n{printed}"
