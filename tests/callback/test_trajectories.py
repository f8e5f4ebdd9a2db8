"""Groups, near copies and unrolling loaders, under a real Trainer."""

import pickle

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import WandbLogger
from torch import nn
from torch.nn import functional as F

import linbench
from linbench import OptimalBaselineCallback, RolloutReport
from linbench.comparison.groups import SHUFFLED
from linbench.comparison.rollout.chaining import chained
from linbench.comparison.rollout.loaders import NO_DIRECT_MAPS
from linbench.data import ArrayDataModule
from tests.callback.support import System, loader, mse, run, trainer
from tests.comparison.test_groups import IDS, TEST, TRAIN, frames
from tests.comparison.test_rollout import MATRIX, by_hand, logistic, rotate, simulated
from tests.offline_wandb import stored_runs, table


def regression():
    return System(nn.Linear(6, 6), lambda m, batch: F.mse_loss(m.net(batch[0]), batch[1]))


def test_groups_give_the_interval_of_compare():
    module, val = regression(), loader(*TEST, torch.tensor(IDS), shuffle=True, batch_size=64)
    arguments = {"groups": lambda batch: batch[2], "form": "dense"}
    callback, _ = run(module, loader(*TRAIN), val, arguments=arguments)
    expected = linbench.compare(module.net, TRAIN, TEST, groups=IDS, form="dense")
    assert callback.report.interval == pytest.approx(expected.interval, rel=1e-4)
    assert (callback.report.groups, callback.report.notes) == (12, ())
    assert pickle.loads(pickle.dumps(callback)).report.groups == 12


def test_a_shuffling_loader_gets_a_caution():
    callback, _ = run(regression(), loader(*TRAIN), loader(*TEST, shuffle=True), max_epochs=1)
    assert SHUFFLED in callback.report.notes


@pytest.mark.parametrize("by_group", [True, False])
def test_a_datamodule_brings_its_groups_and_a_random_split_is_noticed(by_group):
    groups = np.repeat(np.arange(40), 25) if by_group else None
    data = ArrayDataModule(*frames(40, 25, 0), groups=groups, val_fraction=0.2)
    trainer(callback := OptimalBaselineCallback(form="dense")).fit(regression(), datamodule=data)
    assert callback.report.groups == (8 if by_group else None)
    assert ("near copies" in str(callback.report)) != by_group


def single_steps(runs, lookback=1):
    windows = runs.unfold(1, lookback + 1, 1).movedim(-1, 2).flatten(0, 1)
    return loader(windows, batch_size=50, shuffle=True)


def stacked(module, runs):
    return F.mse_loss(by_hand(module.net, runs), runs[:, 1:])


def step_by_step(module, runs):
    state, loss = runs[:, 0], 0
    for step in range(1, runs.shape[1]):
        state = module.net(state)
        loss = loss + F.mse_loss(state, runs[:, step])
    return loss


class Logistic(nn.Module):
    def __init__(self, rate=3.89):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate))

    def forward(self, state):
        return self.rate * (state - state**2)


@pytest.mark.parametrize("step", [stacked, step_by_step])
def test_an_unrolling_loader_gets_the_comparison_of_compare_rollout(step):
    train, val, test = (simulated(logistic, 40, 4, seed) for seed in range(3))
    module, callback = System(Logistic(), step, lr=0.0), OptimalBaselineCallback()
    (fitter := trainer(callback)).fit(module, single_steps(train), loader(val))
    assert fitter.callback_metrics["linbench/val_ahead_until"] == 4
    fitter.test(module, loader(test), verbose=False)
    report, expected = callback.report, linbench.compare_rollout(module.net, train, test, val)
    assert isinstance(report, RolloutReport)
    assert report.model_errors == pytest.approx(expected.model_errors, rel=1e-4)
    assert report.baseline_mse == pytest.approx(expected.baseline_mse, rel=0.03)
    assert (report.verdict, report.ahead_until, report.notes) == ("beats", 4, ())
    assert report.nonlinear_gap < -0.9


def test_beside_a_loader_of_single_steps_an_affine_model_does_not_beat():
    train, val = simulated(rotate, 2, 2, 0, 1e-3), simulated(rotate, 40, 5, 1, 1e-3)
    net = nn.Linear(6, 6, bias=False)
    net.weight.data = MATRIX.T.clone()
    loaders = [loader(val[:, :2]), loader(val)]
    callback, _ = run(System(net, stacked, lr=0.0), single_steps(train), loaders)
    single, rollout = callback.reports.values()
    assert not isinstance(single, RolloutReport)
    assert rollout.gap < -0.9
    assert (rollout.verdict, rollout.ahead_until) == ("ties", 0)


def test_wandb_gets_the_plot_and_the_table(offline_wandb):
    train, val = (simulated(logistic, 20, 3, seed) for seed in range(2))
    module = System(Logistic(), stacked, lr=0.0)
    report = run(module, single_steps(train), loader(val), logger=WandbLogger())[0].report
    offline_wandb.finish()
    offline_wandb.teardown()
    (stored,) = stored_runs()
    rows = table(stored, "linbench/val_by_lead_time")
    assert [row["gap"] for row in rows] == pytest.approx(report.gap_by_lead_time)
    assert any("linbench/val_rollout.path" in row for row in stored.history)
    assert stored.summary["linbench/val_ahead_until"] == 3


def test_a_model_that_diverges_trails():
    train, val = (simulated(logistic, 20, 12, seed) for seed in range(2))
    report = run(System(Logistic(9.0), stacked, lr=0.0), single_steps(train), loader(val))[0].report
    assert (report.verdict, report.samples) == ("trails", 20)
    assert report.diverged_at in (2, 3, 4)


def forced(count, steps, seed):
    """A second-order system that is driven from outside: (two states, later states, forcing)."""
    generator = torch.Generator().manual_seed(seed)
    states = list(torch.randn(2, count, 3, generator=generator))
    forcing = torch.randn(count, steps, 3, generator=generator)
    for step in range(steps):
        noise = 0.01 * torch.randn(count, 3, generator=generator)
        states.append(0.5 * states[-1] - 0.3 * states[-2] + forcing[:, step] + noise)
    return torch.stack(states[:2], 1), torch.stack(states[2:], 1), forcing


def forecast(net, start, forcing):
    (older, newer), states = start.unbind(1), []
    for step in range(forcing.shape[1]):
        older, newer = newer, newer + net(torch.cat([newer, older, forcing[:, step]], dim=1))
        states.append(newer)
    return torch.stack(states, dim=1)


def test_a_look_back_and_a_forcing_reach_the_baseline():
    module = System(nn.Linear(9, 3), lambda m, b: F.mse_loss(forecast(m.net, b[0], b[2]), b[1]))
    start, later, forcing = val = forced(60, 4, 1)
    report = run(module, loader(*forced(400, 1, 0)), loader(*val))[0].report
    assert report.model_mse == pytest.approx(mse(forecast(module.net, start, forcing), later))
    assert report.baseline_mse < 2e-4
    assert NO_DIRECT_MAPS in report.notes


def test_a_look_back_along_the_channels():
    """As many PDE surrogates have it: time is the last axis, and a window slides along it."""

    def step(module, runs):
        window, states = runs[..., :2], []
        for _ in range(runs.shape[-1] - 2):
            states.append(module.net(window))
            window = torch.cat([window[..., 1:], states[-1]], dim=-1)
        return F.mse_loss(torch.cat(states, dim=-1), runs[..., 2:])

    waves = (6 * torch.rand(130, 5, 1) + 0.5 * torch.arange(6)).sin() + 0.001 * torch.randn(
        130, 5, 6
    )
    report = run(System(nn.Linear(2, 1), step), loader(waves[:100, :, :3]), loader(waves[100:]))[
        0
    ].report
    assert (report.steps, report.verdict) == (4, "trails")
    assert report.baseline_mse < 1e-4


def test_a_rollout_that_cannot_be_read_only_warns():
    def backwards(module, runs):
        return F.mse_loss(
            by_hand(module.net, runs).flip(1).roll(1, 1), runs[:, 1:].flip(1).roll(1, 1)
        )

    train, val = (simulated(rotate, 40, 4, seed, 0.01) for seed in range(2))
    with pytest.warns(UserWarning, match="cannot unroll the baseline alike"):
        callback, _ = run(System(nn.Linear(6, 6), backwards), single_steps(train), loader(val))
    assert callback.report is None


def test_shuffled_steps_are_chained_again():
    runs, order = torch.randn(7, 6, 3), torch.randperm(28)
    windows = runs.unfold(1, 3, 1).movedim(-1, 2).flatten(0, 1)[order]
    found = chained(windows[:, :2], windows[:, 2])
    assert found[found[:, 0, 0].argsort()].equal(runs[runs[:, 0, 0].argsort()])
    assert chained(runs[:, :2], runs[:, 2]) is None
