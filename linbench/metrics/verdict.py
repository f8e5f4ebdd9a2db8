"""What an interval of the gap allows one to claim."""

from typing import Literal

Verdict = Literal["beats", "ties", "trails"]

TIE = 1e-4  # float32 arithmetic alone can move a gap by a fraction of this


def verdict_of(interval: tuple[float, float] | None) -> Verdict | None:
    if interval is None:
        return None
    low, high = interval
    return "beats" if high < -TIE else "trails" if low > TIE else "ties"
