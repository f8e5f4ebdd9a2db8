import itertools
import math

import numpy as np
import pytest
import torch

from linbench.data.swe import batched, simulate
from linbench.errors import LinbenchError

L, G, H = 1e6, 9.81, 100.0
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
mps = pytest.mark.skipif(not torch.backends.mps.is_available(), reason="needs MPS")
cpu_backends = pytest.mark.parametrize("backend", ["numba", "torch"])
pytestmark = pytest.mark.filterwarnings("error:torch.compile failed", "error:.*energy")


def default_dt(n):
    return 0.1 * L / (n - 1) / math.sqrt(G * H)


def reference(state, steps, dt):
    """The scheme cell by cell, in Python floats."""
    eta, u, v = state.tolist()
    n = len(eta)
    dx = L / (n - 1)
    cells = list(itertools.product(range(n), repeat=2))
    for _ in range(steps):
        for i, j in cells:
            alpha = (1e-4 + 2e-11 * (j * dx - L / 2)) * dt
            beta, old_u, old_v = alpha**2 / 4, u[i][j], v[i][j]
            u[i][j] = v[i][j] = 0.0
            if i < n - 1:
                slope = (eta[i + 1][j] - eta[i][j]) / dx
                u[i][j] = ((1 - beta) * old_u - G * dt * slope + alpha * old_v) / (1 + beta)
            if j < n - 1:
                slope = (eta[i][j + 1] - eta[i][j]) / dx
                v[i][j] = ((1 - beta) * old_v - G * dt * slope - alpha * old_u) / (1 + beta)
        old = [row[:] for row in eta]
        for i, j in cells:
            for speed, p, q in ((u[i][j], i + 1, j), (v[i][j], i, j + 1)):
                if p < n and q < n:
                    moved = dt / dx * speed * (H + (old[i][j] if speed > 0 else old[p][q]))
                    eta[i][j] -= moved
                    eta[p][q] += moved
    return np.array([eta, u, v])


def rough(seed, n, count=2):
    """Metres high, so that the choice of upwind cell matters, and moving through the walls."""
    return np.random.default_rng(seed).uniform(-2, 2, (count, 3, n, n))


def bump(n):
    x = np.linspace(-L / 2, L / 2, n)
    state = np.zeros((1, 3, n, n))
    state[0, 0] = np.exp(-((x[:, None] - 1e5) ** 2 + (x + 2e5) ** 2) / (2 * 5e4**2))
    return state


@cpu_backends
@pytest.mark.parametrize(("seed", "n"), [(0, 4), (1, 9), (2, 16), (3, 22)])
def test_matches_the_cell_by_cell_reference(backend, seed, n):
    rng = np.random.default_rng(seed)
    steps, dt = int(rng.integers(10, 40)), default_dt(n) * rng.uniform(0.5, 2)
    states = rough(seed, n)
    expected = [reference(state, steps, dt) for state in states]
    final = simulate(states, steps, dt=dt, backend=backend, device="cpu")
    np.testing.assert_allclose(final, expected, rtol=0, atol=1e-11)


@pytest.fixture(scope="module")
def full_run():
    return simulate(bump(64), backend="torch", device="cpu")


@pytest.mark.parametrize(
    ("backend", "device"),
    [
        ("numba", "cpu"),
        ("torch", "cpu"),
        ("compiled", "cpu"),
        ("auto", "auto"),
        pytest.param("torch", "cuda", marks=cuda),
        pytest.param("compiled", "cuda", marks=cuda),
        pytest.param("torch", "mps", marks=mps),
    ],
)
def test_float32_stays_close_to_float64_over_a_full_run(backend, device, full_run):
    final = simulate(bump(64).astype(np.float32), backend=backend, device=device)
    assert final.dtype == np.float32
    assert np.linalg.norm(final - full_run) < 1e-5 * np.linalg.norm(full_run)


@cuda
def test_a_cuda_tensor_stays_on_cuda():
    state = rough(0, 9)
    final = simulate(torch.tensor(state, device="cuda"), 20)
    assert final.is_cuda
    np.testing.assert_allclose(final[0].cpu(), reference(state[0], 20, default_dt(9)), atol=1e-11)


def test_a_failed_compilation_falls_back_with_a_warning(monkeypatch):
    def no_compiler(graph, inputs):
        raise OSError("no compiler")

    step = torch.compile(batched.step, backend=no_compiler)
    monkeypatch.setattr(batched, "_compiled_step", lambda: step)
    state = rough(0, 9)
    with pytest.warns(UserWarning, match="torch.compile failed"):
        final = simulate(state, 5, backend="compiled", device="cpu")
    np.testing.assert_allclose(final[0], reference(state[0], 5, default_dt(9)), atol=1e-11)


@cpu_backends
@pytest.mark.parametrize("seed", range(3))
def test_mass_is_conserved_and_walls_are_closed(backend, seed):
    state = rough(seed, 16)
    final = simulate(state, 500, backend=backend)
    np.testing.assert_allclose(final[:, 0].sum((1, 2)), state[:, 0].sum((1, 2)), atol=1e-11)
    assert not final[:, 1, -1].any()
    assert not final[:, 2, :, -1].any()


@cpu_backends
@pytest.mark.parametrize("level", [0.0, 0.7])
def test_rest_stays_at_rest(backend, level):
    state = np.zeros((1, 3, 22, 22), np.float32)
    state[:, 0] = level
    np.testing.assert_array_equal(simulate(state, 200, backend=backend), state)


@cpu_backends
def test_a_ridge_travels_at_the_gravity_wave_speed(backend):
    n, steps = 128, 200
    x = np.linspace(-L / 2, L / 2, n)
    state = np.zeros((1, 3, n, n))
    state[0, 0] = 0.01 * np.exp(-((x[:, None] / 3e4) ** 2) / 2)
    profile = simulate(state, steps, backend=backend)[0, 0, n // 2 :, n // 2]
    fine = np.linspace(x[n // 2], x[-1], 10_000)
    near = slice(profile.argmax() - 1, profile.argmax() + 2)
    crest = fine[np.polyval(np.polyfit(x[n // 2 :][near], profile[near], 2), fine).argmax()]
    assert crest / (steps * default_dt(n)) == pytest.approx(math.sqrt(G * H), rel=0.02)


@cpu_backends
def test_a_current_turns_right_at_the_coriolis_frequency(backend):
    n, steps = 64, 100  # too short for a wave from a wall to reach the centre
    state = np.zeros((1, 3, n, n))
    state[0, 1] = 0.01
    _, u, v = simulate(state, steps, backend=backend)[0, :, n // 2, n // 2]
    assert math.atan2(-v, u) == pytest.approx(1e-4 * steps * default_dt(n), rel=0.01)


@cpu_backends
def test_runs_compose_and_samples_do_not_interact(backend, monkeypatch):
    monkeypatch.setattr(batched, "_CPU_CELLS", 2 * 9 * 9)
    states = rough(0, 9, count=5)
    options = {"backend": backend, "device": "cpu"}
    parts = [simulate(simulate(one[None], 7, **options), 4, **options)[0] for one in states]
    np.testing.assert_array_equal(simulate(states, 11, **options), parts)
    np.testing.assert_array_equal(simulate(states, 0, **options), states)


@cpu_backends
def test_takes_any_layout_and_leaves_the_state_alone(backend):
    state = rough(0, 9)
    expected = simulate(state, 5, backend=backend)
    np.testing.assert_array_equal(state, rough(0, 9))
    for twin in (np.asfortranarray(state), state.astype(">f8"), state[::-1].copy()[::-1]):
        np.testing.assert_array_equal(simulate(twin, 5, backend=backend), expected)
    final = simulate(torch.tensor(state, requires_grad=True), 5, backend=backend)
    assert torch.equal(final, torch.from_numpy(expected))


def test_the_cfl_limit_is_refused_and_just_inside_it_is_stable():
    limit = 10 * default_dt(64) / math.sqrt(2)
    with pytest.raises(LinbenchError, match="CFL limit"):
        simulate(bump(64), dt=1.001 * limit)
    assert np.abs(simulate(bump(64), 200, dt=0.98 * limit)).max() < 1


def test_slow_growth_inside_the_cfl_limit_is_reported():
    with pytest.warns(UserWarning, match="energy more than doubled"):
        simulate(bump(22), dt=4 * default_dt(22))


@pytest.mark.parametrize(
    ("state", "options", "message"),
    [
        (np.zeros((3, 8, 8)), {}, r"pass \(B, 3, N, N\)"),
        (np.zeros((0, 3, 8, 8)), {}, "one or more samples"),
        (np.zeros((1, 3, 8, 9)), {}, "square grid"),
        (np.zeros((1, 3, 8, 8), complex), {}, "real numbers"),
        (np.full((1, 3, 8, 8), np.nan), {}, "NaN"),
        (np.full((1, 3, 8, 8), -100), {}, "dry cells"),
        (np.full((1, 3, 8, 8), 1e4), {}, "CFL limit"),
        (rough(0, 9), {"dt": 6 * default_dt(9)}, "unstable or ran dry"),
        (bump(8), {"steps": -1}, "steps is -1"),
        (bump(8), {"steps": 1.5}, "whole number"),
        (bump(8), {"dt": math.nan}, "positive number"),
        (bump(8), {"backend": "jax"}, "No backend"),
        (bump(8), {"device": "cuda:99"}, "device='auto'"),
    ],
)
def test_bad_requests_are_refused(state, options, message):
    with pytest.raises(LinbenchError, match=message):
        simulate(state, **options)


def test_the_callers_subnormal_numbers_survive_a_simulation():
    torch.set_flush_denormal(False)  # on torch 2.5, an earlier compilation may have turned it on
    simulate(np.zeros((2, 3, 8, 8), np.float32), steps=1, backend="numba")
    assert np.float32(1e-37) / np.float32(1e3) > 0
