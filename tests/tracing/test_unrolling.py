"""Steps that call their model several times, and losses that have no one reading."""

import random

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench import LinbenchError
from tests.callback.support import System, loader, mse, run
from tests.tracing.reading import draw, read


def trajectories(count):
    states = [draw(count, 6)]
    for step in range(4):
        states.append(0.9 * states[-1].roll(1, 1) + 0.1 * draw(count, 6, seed=step + 1))
    return torch.stack(states, 1)


TRAIN, VAL = trajectories(400), trajectories(200)


def unrolled(net, runs, *, pushforward=False):
    """The predictions for steps 1 to 4."""
    states = [runs[:, 0]]
    for _ in range(4):
        state = states[-1].detach() if pushforward else states[-1]
        states.append(state + net(state))
    return states[1:]


def fit(step, **options):
    torch.manual_seed(0)
    module = System(nn.Linear(6, 6), lambda m, runs: step(m.net, runs))
    loaders = (loader(runs, batch_size=50) for runs in (TRAIN, VAL))
    return module.net, run(module, *loaders, **options)[0].report


@pytest.mark.parametrize("pushforward", [False, True])
def test_a_loss_summed_over_unrolled_steps(pushforward):
    def step(net, runs):
        states = unrolled(net, runs, pushforward=pushforward)
        return sum(F.mse_loss(state, runs[:, at + 1]) for at, state in enumerate(states))

    net, report = fit(step)
    assert report.model_mse == pytest.approx(mse(torch.stack(unrolled(net, VAL), 1), VAL[:, 1:]))
    noise = sum(0.01 * (1 - 0.81**lead) / 0.19 for lead in range(1, 5)) / 4
    assert report.baseline_mse == pytest.approx(noise, rel=0.1)


def adaptive(net, state):
    """Euler steps until t = 1, each as long as the slope allows."""
    time = 0.0
    while time < 1:
        slope = net(state)
        dt = min(0.4 / slope.abs().max().item(), 1 - time)
        state, time = state + dt * slope, time + dt
    return state


def random_depth(net, state):
    for _ in range(steps := random.randint(2, 5)):
        state = state + net(state) / steps
    return state


@pytest.mark.parametrize("solve", [adaptive, random_depth])
def test_a_solver_with_a_varying_number_of_steps(solve):
    random.seed(1)
    _, report = fit(lambda net, runs: F.mse_loss(solve(net, runs[:, 0]), runs[:, 1]), max_epochs=3)
    assert (report.samples, report.verdict) == (len(VAL), "trails")
    assert report.baseline_mse == pytest.approx(0.01, rel=0.1)


def test_a_lead_time_that_varies_is_no_one_task():
    def step(net, runs):
        lead = random.randint(1, 4)
        return F.mse_loss(unrolled(net, runs)[lead - 1], runs[:, lead])

    random.seed(0)
    with pytest.warns(UserWarning, match="its target moves with them"):
        assert fit(step)[1] is None


def both_orders(penalty):
    def loss(p, y):
        errors = [penalty(p - targets).mean((1, 2)) for targets in (y, y.flip(1))]
        return torch.minimum(*errors).mean()

    return loss


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (both_orders(torch.square), "best of several"),
        (both_orders(torch.abs), "best of several"),
        (lambda p, y: (p - y[:, :1]).abs().mean(2).min(1).values.mean(), "best of several"),
        (lambda p, y: (p - y[:, :1]).square().mean(), "has not understood it"),
        (lambda p, y: (p[:, None] - y[:, :, None]).square().mean(), "broadcasts predictions"),
    ],
    ids=["permutation", "permutation, L1", "best of two", "each member", "all pairs"],
)
def test_a_loss_that_our_reading_does_not_reproduce_is_refused(loss, message):
    with pytest.raises(LinbenchError, match=message):
        read(lambda net, x, y: loss(net(x), y), nn.Linear(4, 3), draw(12, 2, 4), draw(12, 2, 3))


def test_a_capped_error_is_no_choice_among_matches():
    def step(net, x, y):
        errors = net(x) - y
        return torch.minimum(errors.square(), errors.abs()).mean()

    assert read(step, nn.Linear(4, 3), draw(12, 4), draw(12, 3)).weights is None
