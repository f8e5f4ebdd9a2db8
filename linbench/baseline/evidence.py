"""Whether validation errors are reason enough to leave a simpler form for another."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.special import stdtrit
from torch import Tensor

from linbench.baseline.model import LinearBaseline
from linbench.baseline.pairs import Pairs

_NEGLIGIBLE, _DECISIVE = 0.002, 0.15  # shares of the error
_FEWEST = 4  # errors that a test is trusted on
_NOTABLE = 0.95  # of an error, under which another is notably lower
_DRIFT = 0.75  # of a shared map's error, which others must be under on a short validation period


class Contender(NamedTuple):
    words: str
    errors: Tensor
    build: Callable[[], LinearBaseline]
    is_lean: bool = False  # it has far fewer numbers to fit than a dense map
    is_shared: bool = False

    @property
    def error(self) -> float:
        return float(self.errors.mean())


def clearly_better(errors: Tensor, incumbent: Tensor) -> bool:
    """Lower by far, or by more than chance would give one time in twenty.

    The differences are tested as they are and relative to each sample's error, since a few large
    errors can hide what every sample shows.
    """
    if not errors.mean() < (1 - _NEGLIGIBLE) * incumbent.mean():
        return False
    decisive = bool(errors.mean() < (1 - _DECISIVE) * incumbent.mean())
    if decisive or len(errors) < _FEWEST:
        return decisive
    gains, bar = incumbent - errors, stdtrit(len(errors) - 1, 0.95) / math.sqrt(len(errors))
    tests = gains, gains / (incumbent + errors).clamp(min=1e-300)
    return any(each.mean() > bar * each.std() for each in tests)


def winner_of(papers: list[Contender], forms: list[Contender], val: Pairs) -> Contender:
    """The safest contender than which none is clearly better. `forms` go from simple up.

    For samples that overlap in time, simpler is safer, though a constant is not. Otherwise the
    paper's map is the safe choice, except against a form with far fewer numbers to fit.
    """
    mean, *others = forms
    if val.blocks is not None:
        everything = [*others, mean, *papers]
        windowed = [each for each in others if each.is_shared]
        if windowed and val.time_axis is not None and val.blocks < _FEWEST:
            # The rest lean on each series' training level, and one period's drift may suit them.
            steady = next(it for it in windowed if _NOTABLE * it.error <= _least(windowed).error)
            everything = [each for each in everything if each.error < _DRIFT * steady.error]
            return _safest(everything or [steady])
        return _safest(everything)
    form = _safest([*others, mean])
    if form.is_lean and all(form.error < each.error for each in papers):
        return form
    return _safest([*papers, *others, mean])


def _least(contenders: list[Contender]) -> Contender:
    return min(contenders, key=lambda each: each.error)


def _safest(contenders: list[Contender]) -> Contender:
    least = _least(contenders)
    return next(each for each in contenders if not clearly_better(least.errors, each.errors))


def passed_over(winner: Contender, contenders: list[Contender]) -> tuple[str, ...]:
    least = _least(contenders)
    if least.error >= _NOTABLE * winner.error:
        return ()
    return (
        f"Another form ({least.words}) had an error {1 - least.error / winner.error:.0%} lower on "
        "the samples that chose, which were too few to tell that from chance.",
    )
