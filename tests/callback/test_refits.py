"""Under fresh noise, the baseline is fitted again for as long as that helps, and at the end."""

import lightning
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import linbench
from linbench import OptimalBaselineCallback
from linbench.baseline.selection.select import Selector
from tests.callback.support import System, loader, trainer

SAMPLES = 200


class Fits(lightning.Callback):
    """Notes how many epochs of pairs the baseline had at each validation."""

    def __init__(self, callback):
        self.callback, self.epochs = callback, set()

    def on_validation_end(self, trainer, pl_module):
        if not trainer.sanity_checking:
            self.epochs.add(self.callback.baseline.samples // SAMPLES)


def epochs_fitted(truth, side):
    """Training draws new pairs for every batch, and validation keeps its own."""

    def drawn(samples):
        inputs = torch.randn(len(samples), 1, side, side)
        return inputs, truth(inputs) + 0.5 * torch.randn_like(inputs)

    def step(module, batch):
        return F.mse_loss(module.net(batch[0]), batch[1])

    torch.manual_seed(0)
    train = loader(range(SAMPLES), batch_size=100, collate_fn=drawn)
    val = loader(*drawn(range(SAMPLES)), batch_size=100)
    callback = OptimalBaselineCallback(verbose=False)
    fits, system = Fits(callback), System(nn.Conv2d(1, 1, 1), step)
    trainer(callback, fits, max_epochs=11).fit(system, train, val)
    return sorted(fits.epochs)


def test_a_baseline_that_has_settled_waits_for_the_end():
    """At this size the dense map, which would go on gaining, is too far behind to be kept."""
    assert epochs_fitted(lambda x: 0.5 * x, 46) == [1, 3, 11]


def test_a_baseline_that_still_gains_is_fitted_whenever_the_pairs_triple():
    matrix = torch.randn(289, 289, generator=torch.Generator().manual_seed(1)) / 17
    assert epochs_fitted(lambda x: (x.flatten(1) @ matrix).view_as(x), 17) == [1, 3, 9, 11]


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_a_search_halves_torchs_threads_and_leaves_no_setting_behind(monkeypatch, threads):
    before, set_threads = torch.get_num_threads(), torch.set_num_threads
    select, during = Selector.select, []

    def watched(*arguments):
        during.append(torch.get_num_threads())
        return select(*arguments)

    monkeypatch.setattr(Selector, "select", watched)
    monkeypatch.delattr(torch, "set_num_threads")  # it changes MKL's threading for good
    set_threads(threads)
    try:
        linbench.fit(torch.randn(40, 3), torch.randn(40, 2), form="auto")
        assert (during, torch.get_num_threads()) == ([max(threads // 2, 1)], threads)
    finally:
        set_threads(before)
