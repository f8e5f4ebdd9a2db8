"""`compare_rollout`, against rollouts and regressions made by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression
from torch import nn

import linbench
from linbench import compare_rollout, plots
from linbench.comparison.rollout.linear import linear_rollout
from linbench.errors import LinbenchError
from linbench.metrics.fields import normalised_errors
from linbench.tracing.remedies import UNCHECKED

MATRIX = 0.95 * torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(0))).Q


def rotate(state):
    return state @ MATRIX


def logistic(state):
    """Chaotic, so that every model loses track in the end."""
    return 3.9 * state * (1 - state)


def simulated(step, count, steps, seed, noise=0.0):
    generator = torch.Generator().manual_seed(seed)
    states = [0.1 + 0.8 * torch.rand(count, 6, generator=generator)]
    for _ in range(steps):
        states.append(step(states[-1]) + noise * torch.randn(count, 6, generator=generator))
    return torch.stack(states, dim=1)


def splits(step, steps, noise=0.0, train=40):
    return [
        simulated(step, count, steps, seed, noise) for seed, count in enumerate((train, 30, 20))
    ]


def by_hand(step, test):
    states = [test[:, 0]]
    for _ in range(test.shape[1] - 1):
        states.append(step(states[-1]))
    return torch.stack(states[1:], dim=1)


def nearly_logistic(state):
    return 0.998 * logistic(state)


@pytest.fixture(scope="module")
def chaos():
    train, test, val = splits(logistic, 16)
    return compare_rollout(nearly_logistic, train, test, val), test


def test_the_errors_are_those_of_a_rollout_by_hand(chaos):
    report, test = chaos
    squares = (by_hand(nearly_logistic, test) - test[:, 1:]).double().square()
    assert report.by_lead_time["model_mse"] == pytest.approx(squares.mean((0, 2)).numpy())
    assert report.model_errors == pytest.approx(squares.mean((1, 2)).numpy())
    ratios = report.by_lead_time["model_mse"] / report.by_lead_time["baseline_mse"]
    assert report.gap_by_lead_time == pytest.approx(ratios - 1)
    low, high = report.interval_by_lead_time.T
    assert ((low < ratios - 1) & (ratios - 1 < high)).all()
    assert (report.samples, report.groups, report.steps) == (30, 30, 16)


def test_a_model_that_could_not_be_checked_is_not_said_to_stay_ahead(chaos):
    report = replace(chaos[0], notes=(UNCHECKED,))
    assert (report.verdict, report.ahead_until) == (None, 0)
    assert "ahead" not in str(report)


def test_a_model_of_chaos_is_ahead_only_for_a_while(chaos):
    report, _ = chaos
    assert 4 <= report.ahead_until < 16
    assert report.diverged_at is None
    assert (report.interval_by_lead_time[: report.ahead_until, 1] < 0).all()
    assert f"ahead up to lead {report.ahead_until}." in str(report)
    assert report.to_dict()["ahead_until"] == report.ahead_until


def test_the_plot_has_both_errors_and_three_pictures(chaos):
    report, test = chaos
    errors, _, *pictures = plots.rollout(report).get_axes()
    for line in errors.lines[:2]:
        assert line.get_ydata() == pytest.approx(report.by_lead_time[f"{line.get_label()}_mse"])
    assert [axes.get_title() for axes in pictures[:3]] == ["truth", "baseline", "model"]
    assert np.allclose(pictures[0].images[0].get_array(), test[0, 1:].T)
    assert report._repr_html_().count("<img") == 1


def test_the_baseline_is_as_good_as_each_plain_candidate():
    train, test, val = splits(lambda state: rotate(state).tanh(), 6, noise=0.02, train=150)
    found = compare_rollout(rotate, train, test, val).by_lead_time["baseline_mse"]

    def regression(lead):
        return LinearRegression().fit(train[:, :-lead].flatten(0, 1), train[:, lead:].flatten(0, 1))

    iterated = by_hand(lambda x: torch.tensor(regression(1).predict(x)), test).numpy()
    for lead in range(1, 7):
        guesses = (
            iterated[:, lead - 1],
            regression(lead).predict(test[:, 0]),
            train.mean((0, 1)).numpy(),
        )
        best = min(np.mean((guess - test[:, lead].numpy()) ** 2) for guess in guesses)
        assert found[lead - 1] <= 1.05 * best


@pytest.mark.parametrize("validated", [True, False])
def test_an_unstable_linear_map_does_not_flatter_the_model(validated):
    """Training sees only the growth, and held-out trajectories go on to level off."""

    def grow(state):
        return (1.3 * state).clamp(max=5)

    train, test, val = (
        simulated(grow, 40, 3, 0),
        simulated(grow, 10, 60, 1),
        simulated(grow, 10, 60, 2),
    )
    report = compare_rollout(lambda x: 1.1 * x, train, test, val if validated else None)
    assert report.by_lead_time["baseline_mse"].max() < 25
    assert report.verdict == "trails"
    assert any("reaches lead 4" in note for note in report.notes) != validated


def test_the_test_trajectories_choose_nothing():
    train, test, val = splits(logistic, 3)
    first, second = (
        linear_rollout(train, val, test[:, :1], it) for it in (test[:, 1:], 0 * test[:, 1:])
    )
    assert first.predictions.equal(second.predictions)


@pytest.mark.parametrize("noise", [0.0, 0.001])
def test_an_affine_model_never_beats(noise):
    """Too few training states to find the matrix, which the model knows."""
    train, test = simulated(rotate, 2, 2, 0, noise), simulated(rotate, 40, 12, 1, noise)
    report = compare_rollout(rotate, train, test)
    assert report.gap < -0.9
    assert (report.verdict, report.ahead_until) == ("ties", 0)
    assert report.nonlinear_gap >= 0


def test_a_nonlinear_win_is_examined():
    train, test, val = splits(logistic, 3)
    report = compare_rollout(nearly_logistic, train, test, val)
    assert (report.verdict, report.ahead_until, report.notes) == ("beats", 3, ())
    assert report.nonlinear_interval[1] < -0.9


def test_two_exact_maps_tie():
    train, test, val = splits(rotate, 10)
    report = compare_rollout(rotate, train, test, val)
    assert (report.gap, report.verdict) == (None, "ties")


@pytest.mark.parametrize("wild", [math.nan, math.inf, 1e30, 500.0])
def test_a_model_that_diverges_on_one_trajectory_trails(wild):
    train, test, val = splits(logistic, 4)

    def model(state):
        assert state.isfinite().all()
        return torch.where(state == test[7, 2], wild, logistic(state))

    report = compare_rollout(model, train, test, val)
    assert (report.verdict, report.diverged_at, report.samples) == ("trails", 3, 30)
    assert report.ahead_until == 2
    assert "diverged at step 3" in str(report)
    assert "<img" in report._repr_html_()
    assert "trails" in report.to_latex()


def test_every_kind_of_model_gets_the_same_report():
    train, test, val = splits(logistic, 2)
    estimator = LinearRegression().fit(train[:, 0], train[:, 1])
    layer = nn.Linear(6, 6).requires_grad_(False)
    layer.weight[:], layer.bias[:] = (
        torch.tensor(estimator.coef_),
        torch.tensor(estimator.intercept_),
    )
    module = nn.Sequential(layer, nn.Dropout())
    models = [
        module,
        estimator,
        lambda x: x.dot(estimator.coef_.T) + estimator.intercept_,
        by_hand(layer, test),
    ]
    expected = float((by_hand(layer, test) - test[:, 1:]).square().mean())
    for model in models:
        assert compare_rollout(model, train, test.numpy(), val).model_mse == pytest.approx(
            expected, rel=1e-5
        )
    assert module.training


@pytest.mark.parametrize("state", [(), (2, 8)])
def test_a_look_back_reaches_both_sides(state):
    """A wave needs two states, and then follows a linear rule."""
    phases = torch.rand(30, 1, *state, dtype=torch.float64) * 6
    waves = (phases + 0.5 * torch.arange(9).view(-1, *[1] * len(state))).sin()
    report = compare_rollout(lambda past: past[:, 1], waves[:20], waves[20:], lookback=2, steps=3)
    assert report.model_mse == pytest.approx(
        float((waves[20:, 2:5] - waves[20:, 1:2]).square().mean())
    )
    assert report.baseline_mse < 1e-6


def test_trajectories_from_training_are_named():
    train, test, _ = splits(logistic, 2)
    test[3] = train[0]
    assert "(sample 3," in " ".join(compare_rollout(logistic, train, test).notes)


@pytest.mark.parametrize("axis", [2, 4])
def test_nrmse_and_vrmse_are_by_field(axis):
    truth, error = np.random.default_rng(0).normal(size=(2, 5, 4, 3, 8, 8))
    truth = truth * np.array([1, 10, 100])[:, None, None] + 2
    mse = (error**2).mean((3, 4))
    found = normalised_errors(*(torch.tensor(it).movedim(2, axis) for it in (truth + error, truth)))
    assert found["nrmse"] == pytest.approx(np.sqrt(mse / (truth**2).mean((3, 4))).mean((0, 2)))
    assert found["vrmse"] == pytest.approx(
        np.sqrt(mse / (truth.var((3, 4), ddof=1) + 1e-7)).mean((0, 2))
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"steps": 9}, "only 3 states"),
        ({"lookback": 4}, "more steps in time than the look-back"),
        ({"test": torch.ones(5, 4, 7)}, "Give them one shape"),
        ({"test": [torch.ones(4, 6), torch.ones(5, 6)]}, "differ in shape"),
        ({"val": torch.full((5, 4, 6), math.nan)}, "Trajectory 0 of val"),
        ({"model": nn.Linear(5, 5)}, "inputs of shape"),
        ({"model": lambda state: state[:, :2]}, "gives shape"),
    ],
)
def test_bad_input_is_refused(change, words):
    train, test, _ = splits(logistic, 3)
    with pytest.raises(LinbenchError, match=words):
        linbench.compare_rollout(**{"model": logistic, "train": train, "test": test} | change)


@pytest.mark.parametrize("lookback", [1, 2])
@pytest.mark.parametrize("validated", [True, False])
def test_direct_maps_go_on_past_the_training_length(lookback, validated):
    """Noisy views of a rotation: the one-step map shrinks at every step, and soon forgets all."""
    generator = torch.Generator().manual_seed(0)

    def observed(count, steps):
        states = [torch.randn(count, 6, generator=generator)]
        for _ in range(lookback - 1 + steps):
            states.append(rotate(states[-1]) / 0.95)
        clean = torch.stack(states, dim=1)
        return clean + 0.5 * torch.randn(clean.shape, generator=generator)

    train, val, test = observed(300, 8), observed(100, 16), observed(200, 16)
    history, future = test[:, :lookback], test[:, lookback:]
    found = linear_rollout(train, val if validated else None, history, future)
    errors = (found.predictions - future).square().mean(dim=(0, 2))

    def by_eight(inputs):
        regression = LinearRegression().fit(train[:, lookback - 1], train[:, -1])
        return regression.predict(inputs)

    twice = by_eight(by_eight(history[:, -1]))
    assert errors[-1] < 1.05 * np.square(twice - future[:, -1].numpy()).mean()
    assert errors[-1] < 0.5 * future.var()
    assert found.kinds[-1] == "direct"
