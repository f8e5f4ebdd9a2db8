"""Whether validation errors are reason enough to leave a simpler form for another."""

import math

from scipy.special import stdtrit
from torch import Tensor

_NEGLIGIBLE, _DECISIVE = 0.002, 0.15  # shares of the error
_FEWEST = 4  # errors that a test is trusted on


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
