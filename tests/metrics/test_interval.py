"""The gap's interval, and the verdict that follows from it."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import bootstrap, t

from linbench import Report
from linbench.metrics.blocks import choose_block_size
from linbench.metrics.bootstrap import gap_interval
from linbench.metrics.cosine import window_length
from tests.processes import ROOT

SIMULATION = runpy.run_path(str(ROOT / "benchmarks/interval_coverage.py"))


def report(model, baseline, block_size=None):
    return Report(
        split="test",
        rank=1,
        train_floor_mse=None,
        ridge=0.0,
        curve=np.ones(2),
        model_errors=model,
        baseline_errors=baseline,
        _block_size=block_size,
    )


def drawn(kind, count, seed=0):
    return SIMULATION[kind](np.random.default_rng(seed), count)


@pytest.mark.parametrize("count", [400, 5000])
def test_for_mild_errors_the_interval_is_scipys(count):
    rng = np.random.default_rng(0)
    baseline = rng.gamma(2, size=count)
    model = baseline * rng.gamma(9, 0.1, size=count)
    expected = bootstrap(
        (model, baseline),
        lambda a, b, axis: a.mean(axis) / b.mean(axis) - 1,
        paired=True,
        n_resamples=2000,
        method="percentile",
        random_state=rng,
    ).confidence_interval
    assert gap_interval(model, baseline, 1) == pytest.approx(expected, abs=0.08 * np.ptp(expected))


@pytest.mark.parametrize("kind", SIMULATION["KINDS"])
def test_the_interval_holds(kind):
    trials = 1000 if "24 steps" in kind else 200  # its rate of false wins is too near 5% for 200
    covered, false_beats, found = SIMULATION["rates"](SIMULATION["KINDS"][kind], 150, trials)
    assert covered >= (0.93 if kind == "Independent" else 0.9)
    assert false_beats <= 0.05
    assert found >= (0.85 if kind == "Independent" else 0.1)


@pytest.mark.parametrize("count", [10, 100])
def test_the_interval_is_neither_narrow_nor_wide(count):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        baseline = rng.gamma(4, size=count)
        low, high = gap_interval(baseline * (1 + 0.2 * rng.normal(size=count)), baseline, 1)
        covered += low <= 0 <= high
    assert 0.91 <= covered / 300 <= 0.98


def test_units_do_not_matter_and_the_two_maps_are_treated_alike():
    model, baseline = drawn("correlated_residuals", 300)
    low, high = gap_interval(model, baseline)
    assert gap_interval(1e-20 * model, 1e-20 * baseline) == pytest.approx((low, high))
    assert gap_interval(baseline, model) == pytest.approx((1 / (1 + high) - 1, 1 / (1 + low) - 1))


def test_series_that_take_turns_get_blocks():
    series = np.stack([drawn("correlated_errors", 300, seed) for seed in range(7)], axis=-1)
    assert choose_block_size(*series.reshape(2, -1)) >= 7 * 20


def test_one_wild_sample_does_not_hide_a_clear_loss():
    model, baseline = drawn("independent", 200)
    model = 1.5 * baseline + 0.1 * model
    model[17] = 1e6
    assert report(model, baseline).verdict == "trails"


@pytest.mark.parametrize(("scale", "verdict"), [(0, "beats"), (1, "ties"), (3, "trails")])
def test_proportional_errors_leave_no_doubt(scale, verdict):
    _, baseline = drawn("correlated_residuals", 50)
    found = report(scale * baseline, baseline)
    assert (found.interval, found.verdict) == (pytest.approx((scale - 1, scale - 1)), verdict)


def test_a_block_that_is_too_short_gets_one_caution():
    errors = drawn("correlated_errors", 400)
    short = report(*errors, block_size=5)
    (note,) = short.notes
    assert "block_size=5" in note
    assert replace(short, model_errors=short.model_errors.copy()).notes == (note,)
    assert report(*errors).notes == report(*errors, block_size=60).notes == ()
    assert report(*drawn("independent", 400), block_size=1).notes == ()


@pytest.mark.parametrize(
    ("count", "block_size", "reason"), [(4, None, "at least 5"), (40, 10, "5 blocks of 10")]
)
def test_no_interval_no_verdict(count, block_size, reason):
    found = report(np.full(count, 2500.0), np.ones(count), block_size)
    assert (found.interval, found.verdict, found.to_dict()["verdict"]) == (None, None, None)
    assert str(found).startswith("There is no verdict")
    assert reason in found.notes[0]


def test_the_length_of_overlapping_windows_is_found():
    assert window_length(SIMULATION["paired_windows"](np.random.default_rng(0), 2161, 720)) == 720
    assert window_length(drawn("correlated_errors", 2161)) is None


def test_for_dependent_errors_it_is_the_cosine_t_interval():
    model, baseline = drawn("correlated_errors", 1200)
    pulls, time = model / model.mean() - baseline / baseline.mean(), np.arange(1200) + 0.5
    waves = np.sqrt(2 / 1200) * np.cos(np.pi * np.arange(1, 7)[:, None] * time / 1200)
    half = t.ppf(0.975, 6) * np.sqrt(np.mean((waves @ pulls) ** 2) / 1200)
    expected = model.mean() / baseline.mean() * np.exp([-half, half]) - 1
    assert gap_interval(model, baseline, 100) == pytest.approx(expected)


@pytest.mark.parametrize("noise", [1, 5, 25])
def test_a_rival_whose_errors_are_noisy_estimates_is_rarely_beaten_by_chance(noise):
    rng, groups, beats = np.random.default_rng(0), np.arange(200) % 20, []
    for _ in range(200):
        model = rng.gamma(4, 1 / 4, size=200)
        rival = model + noise * rng.normal(size=200)
        if rival.mean() > 0:
            low, high = gap_interval(model, rival, groups=groups)
            assert -1 <= low <= high < np.inf
            beats.append(high < 0)
    assert sum(beats) <= 0.05 * 200
