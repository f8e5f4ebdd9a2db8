"""The two simulated equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from linbench.data import RolloutDataModule, dynamics
from linbench.errors import LinbenchError


def derivative(u, order):
    return np.fft.irfft((2j * np.pi * np.fft.rfftfreq(160)) ** order * np.fft.rfft(u))


def burgers(time, u):
    return 0.75 * derivative(u, 2) - 1.5 * u * derivative(u, 1)


def kuramoto_sivashinsky(time, u):
    slopes = derivative(u, 1) ** 2
    return -0.6 * derivative(u, 2) - 1.875 * derivative(u, 4) - 3 * (slopes - slopes.mean())


@pytest.mark.parametrize(
    ("name", "rate"), [("burgers", burgers), ("kuramoto-sivashinsky", kuramoto_sivashinsky)]
)
def test_the_solver_follows_the_equation(name, rate):
    start = 0.5 * dynamics.initial_states(1, np.random.default_rng(0))
    expected = solve_ivp(rate, (0, 5), start[0], rtol=1e-7, atol=1e-9).y[:, -1]
    found = dynamics.evolve(dynamics.EQUATIONS[name], start, 5)[0, -1]
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected - start[0])


def test_the_protocol():
    data = RolloutDataModule("burgers")
    train, val, test = (data.trajectories(name) for name in data.split_names)
    assert [it.shape[:2] for it in (train, val, test)] == [(50, 51), (20, 101), (30, 101)]
    starts = np.concatenate([it[:, 0, 0] for it in (train, val, test)])
    assert len(np.unique(starts, axis=0)) == 100
    assert np.abs(starts).max(axis=1) == pytest.approx(1)
    assert np.flatnonzero(np.abs(np.fft.rfft(starts)).max(axis=0) > 1e-3).tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]
    inputs, targets = data.split("val")
    assert inputs[101].equal(val[1, 1])
    assert targets[101].equal(val[1, 2])
    assert data.groups("val")[[99, 100]].tolist() == [0, 1]


def test_chaos_stays_bounded_and_the_seed_fixes_it():
    first, second = (RolloutDataModule("kuramoto-sivashinsky", n_test=3) for _ in range(2))
    assert first.trajectories("test").equal(second.trajectories("test"))
    assert 0.1 < first.trajectories("test").std() < 3


def test_an_unknown_equation_is_refused():
    with pytest.raises(LinbenchError, match="Choose from"):
        RolloutDataModule("heat")
