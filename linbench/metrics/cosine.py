"""The equal-weighted cosine (EWC) t interval, for the mean of a dependent series.

The slowest cosine components of a stationary series are nearly independent, and each has the
series' long-run variance. So the mean square of ν of them estimates that variance, and the
studentised mean follows Student's t with ν degrees of freedom.

After Lazarus, Lewis, Stock and Watson, "HAR Inference: Recommendations for Practice", 2018.
"""

import numpy as np
from scipy.fft import dct
from scipy.signal import correlate
from scipy.stats import rankdata

_FEWEST_COMPONENTS = 3  # with fewer, Student's t is so wide that little can be shown
_DEGREES_PER_WINDOW = 0.8  # with 1, a span of three windows is covered only 90% of the time
_CLEAR = 0.5  # standard errors beyond the largest correlation that chance gives


def cosine_standard_error(errors: np.ndarray, block_size: int) -> tuple[float, float]:
    """The standard error of the log ratio of two means, and its degrees of freedom.

    Only components that take at least two blocks for half a period count, since the correlation
    within a block weakens faster ones. If the samples are overlapping windows that would fit only
    a few times side by side, that number limits the degrees of freedom.

    Args:
        errors: (2, samples), each row with a mean of 1.
    """
    samples = errors.shape[1]
    count = max(_FEWEST_COMPONENTS, samples // (2 * block_size))
    components = dct(errors[0] - errors[1], norm="ortho")[1 : count + 1]
    degrees = float(count)
    if count == _FEWEST_COMPONENTS and (window := window_length(errors)):
        degrees = float(np.clip(_DEGREES_PER_WINDOW * samples / window, 1, count))
    return float(np.sqrt(np.mean(components**2) / samples)), degrees


def window_length(errors: np.ndarray) -> int | None:
    """h, if each error is clearly a mean over a sliding window of h steps.

    A step raises the error as it enters the window and lowers it as it leaves. So the changes from
    one sample to the next have a correlation of −0.5 at lag h, and none at other lags.
    """
    changes = np.diff([errors[0] + errors[1], errors[0] - errors[1]], axis=1)
    count = changes.shape[1]
    ranks = (rankdata(changes, axis=1) - (count + 1) / 2) * np.sqrt(12) / count  # variance 1
    products = sum(correlate(row, row)[count:] for row in ranks)
    scores = products / np.sqrt(len(ranks) * (count - np.arange(1, count)))
    scores[0] = 0  # at lag 1, plain noise gives the same correlation
    lag = int(scores.argmin())
    return lag + 1 if scores[lag] < -np.sqrt(2 * np.log(count)) - _CLEAR else None
