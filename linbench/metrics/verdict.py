"""What the intervals of a comparison allow one to claim."""

from typing import Literal

Verdict = Literal["beats", "ties", "trails"]
Interval = tuple[float, float]

TIE = 1e-4  # float32 arithmetic alone can move a gap by a fraction of this
EQUIVALENT = 0.05  # a gap that is surely smaller than this would not change anyone's choice

LINEAR_WIN = "linear win"
INCONCLUSIVE = "inconclusive"


def verdict_of(interval: Interval | None, nonlinear: Interval | None = None) -> Verdict | None:
    """A model "beats" or "trails" only if the whole interval says so.

    Where the nonlinear gap has an interval, "beats" needs that one below zero too.
    """
    if interval is None:
        return None
    low, high = interval
    if low > TIE:
        return "trails"
    if high < -TIE and (nonlinear is None or nonlinear[1] < -TIE):
        return "beats"
    return "ties"


def is_conclusive(
    verdict: Verdict | None, interval: Interval | None, nonlinear: Interval | None = None
) -> bool:
    """Whether the verdict was shown. A tie is shown if the gap is surely within ±5%.

    A tie with the model's own linear part is shown if nonlinearity surely gains under 5%.
    """
    if verdict != "ties" or interval is None:  # a tie of two exact maps needs no interval
        return verdict is not None
    if nonlinear is not None:
        return nonlinear[0] >= -EQUIVALENT
    return interval[0] >= -EQUIVALENT and interval[1] <= EQUIVALENT


def verdict_word(
    verdict: Verdict | None, interval: Interval | None, nonlinear: Interval | None = None
) -> str | None:
    """The verdict as people read it: a tie may be a "linear win", or "inconclusive"."""
    if verdict != "ties":
        return verdict
    if not is_conclusive(verdict, interval, nonlinear):
        return INCONCLUSIVE
    return verdict if nonlinear is None else LINEAR_WIN
