"""How often the gap's interval is right: python benchmarks/interval_coverage.py [--quick]

Each trial draws the errors of two equally good maps, so the true gap is 0. The last column repeats
the trial with the model's errors halved. The table is the one in docs/verdicts.md.
"""

import argparse
from functools import partial

import numpy as np
from scipy.signal import lfilter

from linbench.metrics.bootstrap import gap_interval
from linbench.metrics.verdict import verdict_of


def autoregressive(rng, shape, memory=0.9):
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 100))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., 100:]


def independent(rng, count):
    return rng.normal(size=(2, count)) ** 2


def correlated_residuals(rng, count):
    return autoregressive(rng, (2, count)) ** 2


def correlated_errors(rng, count):
    return np.exp(0.3 * autoregressive(rng, (2, count)))


def heavy_tails(rng, count):
    return rng.standard_t(3, size=(2, count)) ** 2


def heavy_model(rng, count):
    return rng.lognormal(-(1.5**2) / 2, 1.5, count), rng.gamma(4, 1 / 4, count)


def windows(rng, count, horizon):
    steps = rng.normal(size=(2, count + horizon - 1)) ** 2
    return np.lib.stride_tricks.sliding_window_view(steps, horizon, axis=1).mean(axis=2)


def grouped(rng, count, groups, spread=0.5):
    """Each map has its own luck with each group. The samples are shuffled."""
    ids = rng.permutation(count) % groups
    luck = rng.lognormal(0, spread, size=(2, groups))
    return *(luck[:, ids] * rng.gamma(4, size=(2, count))), None, ids


def paired_windows(rng, count, horizon):
    """As for two good forecasters, 95% of the variance of each step's residual is shared."""
    shared, *own = rng.normal(size=(3, count + horizon - 1))
    steps = (np.sqrt(0.95) * shared + np.sqrt(0.05) * np.array(own)) ** 2
    return np.lib.stride_tricks.sliding_window_view(steps, horizon, axis=1).mean(axis=2)


KINDS = {
    "Independent": independent,
    "Residuals follow AR(0.9)": correlated_residuals,
    "Squared errors follow AR(0.9)": correlated_errors,
    "Heavy tails in both (Student's t, 3 degrees)": heavy_tails,
    "Heavy tails in the model alone (log-normal, σ = 1.5)": heavy_model,
    "Overlapping windows of 24 steps": partial(windows, horizon=24),
    "Overlapping windows of 96 steps": partial(windows, horizon=96),
    "The same, and the residuals are 95% shared": partial(paired_windows, horizon=96),
    "20 shuffled groups": partial(grouped, groups=20),
    "6 shuffled groups": partial(grouped, groups=6),
}
LONGER = [
    ("Windows of 720 steps, 95% shared", partial(paired_windows, horizon=720), 2161),
    ("Windows of 96 steps, 95% shared", partial(paired_windows, horizon=96), 1000),
]


def rates(draw, count, trials):
    """The shares of trials that cover the true gap, falsely say "beats", and find a gap of −50%."""
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(trials):
        low, high = gap_interval(*draw(rng, count))
        halved = (low - 1) / 2, (high - 1) / 2
        beats = [verdict_of(interval) == "beats" for interval in ((low, high), halved)]
        outcomes.append([low <= 0 <= high, *beats])
    return np.mean(outcomes, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few trials, to see that it runs")
    rows, trials = [(name, draw, 150) for name, draw in KINDS.items()], 10
    if not parser.parse_args().quick:
        rows, trials = rows + LONGER, 1000
    print('| Errors | Samples | Covers the true gap | False "beats" | Finds a gap of −50% |')
    print("|---|---|---|---|---|")
    for name, draw, count in rows:
        shares = " | ".join(f"{share:.1%}" for share in rates(draw, count, trials))
        print(f"| {name} | {count:,} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
