"""A run is the same with the callback as without it."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.overrides import _get_current_function_mode_stack
from torch.utils.data import IterableDataset

from linbench import LinbenchError, OptimalBaselineCallback
from linbench.baseline import BaselineFitter
from tests.callback.support import (
    TRAIN,
    VAL,
    System,
    assert_autoencoded,
    autoencode,
    loader,
    network,
    pca_mse,
    run,
    trainer,
)


class OneShot(IterableDataset):
    def __init__(self):
        self.samples = iter(TRAIN)

    def __iter__(self):
        return self.samples


LOADERS = {
    "shuffled": lambda: loader(TRAIN, shuffle=True),
    "own generator": lambda: loader(
        TRAIN, shuffle=True, generator=torch.Generator().manual_seed(1)
    ),
    "workers": lambda: loader(TRAIN, shuffle=True, num_workers=1, persistent_workers=True),
    "one shot": lambda: loader(OneShot()),
}
EXPLICIT = {"pair": lambda x: (x + torch.rand_like(x), x), "predict": lambda m, x: m.net(x)}


@pytest.mark.parametrize("arguments", [{}, EXPLICIT], ids=["traced", "explicit"])
@pytest.mark.parametrize("name", LOADERS)
def test_weights_and_generators_are_bit_identical(name, arguments):
    def outcome(*callbacks):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        module = System(
            network(3, nn.BatchNorm1d(3), nn.Dropout(0.3)),
            lambda m, x: F.mse_loss(m.net(x + 0.1 * torch.randn_like(x)), x),
        )
        trainer(*callbacks, max_epochs=3).fit(module, LOADERS[name](), loader(VAL))
        return module.state_dict(), torch.rand(1), np.random.rand(), random.random()

    callback = OptimalBaselineCallback(**arguments)
    torch.testing.assert_close(outcome(callback), outcome(), rtol=0, atol=0)
    assert callback.report.samples == len(VAL)


def test_no_sample_is_read_an_extra_time():
    reads = []

    def collate(rows):
        reads.append(len(rows))
        return torch.stack(rows)

    run(
        None,
        loader(TRAIN, collate_fn=collate),
        loader(VAL, collate_fn=collate),
        num_sanity_val_steps=0,
    )
    assert sum(reads) == 2 * (len(TRAIN) + len(VAL))


def test_a_nan_sample_is_left_out_with_a_warning():
    train, val = TRAIN.clone(), VAL.clone()
    train[50, 0, 0, 0] = val[40, 0, 0, 0] = torch.nan

    def step(module, x):
        loss = autoencode(module, x)
        return loss if loss.isfinite() else None

    module = System(step=step)
    with pytest.warns(UserWarning, match="NaN or infinite"):
        callback, logged = run(module, loader(train), loader(val))
    train, val = (x[x.isfinite().flatten(1).all(1)] for x in (train, val))
    assert_autoencoded(logged, module.net(val), train=train, held_out=val)
    assert "left out" in callback.report.notes[0]


def test_a_diverged_model_trails():
    callback, logged = run(System(step=lambda m, x: F.mse_loss(m.net(x) * torch.nan, x)))
    assert np.isnan(logged["linbench/val_gap"])
    assert (callback.report.verdict, callback.report.interval) == ("trails", None)


def test_running_out_of_memory_warns_and_the_run_goes_on(monkeypatch):
    def exhausted(*args):
        raise MemoryError

    monkeypatch.setattr(BaselineFitter, "solve", exhausted)
    module = System()
    with pytest.warns(UserWarning, match="MemoryError.*goes on without a baseline"):
        callback, logged = run(module, max_epochs=3)
    assert (module.trainer.current_epoch, callback.baseline, logged) == (3, None, {})


def test_a_baseline_over_the_budget_is_refused_at_the_first_batch():
    with pytest.raises(LinbenchError, match="memory budget"):
        run(arguments={"memory_gb": 1e-6})


@pytest.mark.parametrize("sanity_steps", [0, 2])
def test_unless_strict_a_refusal_only_warns(sanity_steps):
    module = System(step=lambda m, x: m.net(x).sum())
    with pytest.warns(UserWarning, match="saw no loss"):
        callback, logged = run(
            module, arguments={"strict": False}, num_sanity_val_steps=sanity_steps
        )
    assert (module.trainer.current_epoch, callback.report, logged) == (2, None, {})


@pytest.mark.parametrize("skipped", [0, 2])
def test_a_batch_that_the_step_skips_is_skipped(skipped):
    class Skipping(System):
        def training_step(self, x, batch_idx):
            return None if batch_idx == skipped else autoencode(self, x)

    module = Skipping()
    _, logged = run(module)
    used = torch.cat([TRAIN[: 16 * skipped], TRAIN[16 * (skipped + 1) :]])
    assert_autoencoded(logged, module.net(VAL), train=used)


@pytest.mark.parametrize("sanity_steps", [0, 2])
def test_lazy_layers(sanity_steps):
    layers = [nn.Flatten(), nn.LazyLinear(3), nn.LazyBatchNorm1d(), nn.LazyLinear(16)]
    module = System(nn.Sequential(*layers, nn.Unflatten(1, (1, 4, 4))))
    callback, logged = run(module, num_sanity_val_steps=sanity_steps)
    assert_autoencoded(logged, module.eval().net(VAL))
    assert callback.report.verdict is not None


def test_a_step_that_changes_later_only_warns():
    module = System(step=lambda m, x: m.net(x).sum() if m.current_epoch else autoencode(m, x))
    with pytest.warns(UserWarning, match="saw no loss"):
        callback, _ = run(module)
    assert module.trainer.current_epoch == 2
    assert callback.baseline.train_mse == pytest.approx(pca_mse(TRAIN, TRAIN, 3))


@pytest.mark.parametrize("fails_at", [0, 3, None])
def test_nothing_is_left_behind(fails_at):
    def step(module, x):
        if module.training and module.global_step == fails_at:
            raise KeyError("the user's own")
        return autoencode(module, x)

    module = System(step=step)
    if fails_at is None:
        run(module)
    else:
        with pytest.raises(KeyError, match="own"):
            run(module)
    assert not _get_current_function_mode_stack()
    assert not [name for name in vars(module.trainer.strategy) if name.endswith("_step")]
    assert not any(part._forward_hooks or part._forward_pre_hooks for part in module.modules())
