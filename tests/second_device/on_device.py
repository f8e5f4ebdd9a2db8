"""On a second device, the callback gives the report that it gives on the CPU, and does no harm.

To run some of these by hand: `pytest tests/second_device/on_device.py -k checkpoint`.
"""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench import OptimalBaselineCallback, compare
from tests.callback.support import (
    TEST,
    TRAIN,
    VAL,
    System,
    assert_autoencoded,
    loader,
    network,
    pca_mse,
    trainer,
)
from tests.comparison.hidden import Knows, assert_linear_win, assert_nonlinear_win, splits
from tests.second_device import device

DEVICE = device.NAME
BOTH_KINDS_OF_WIN = pytest.mark.parametrize(
    ("bend", "check"), [(0, assert_linear_win), (1, assert_nonlinear_win)], ids=["linear", "bent"]
)


@pytest.fixture(scope="module", autouse=True)
def installed():
    device.install()


def trainer_on(place, *callbacks, **options):
    if place == DEVICE:
        options |= {"accelerator": "auto", "strategy": device.strategy()}
    return trainer(*callbacks, **options)


def fit(place, net, step, train, val, arguments=None, lr=1e-2, **options):
    """Train a new `net()` on tuples of tensors, and return the module and the callback."""

    def checked_step(module, batch):
        loss = step(module, batch)
        assert loss.device.type == place
        return loss

    torch.manual_seed(0)
    module, callback = System(net(), checked_step, lr), OptimalBaselineCallback(**arguments or {})
    loaders = (loader(*tensors, batch_size=32) for tensors in (train, val))
    trainer_on(place, callback, **options).fit(module, *loaders)
    return module, callback


def report_on_both(*task, **options):
    """Return the report from the device, which must be the CPU's too."""
    found, expected = (fit(place, *task, **options)[1].report for place in (DEVICE, "cpu"))
    assert_same_report(found, expected)
    return found


def assert_same_report(found, expected):
    for name in ("split", "rank", "samples", "form", "verdict", "notes"):
        assert getattr(found, name) == getattr(expected, name), name
    numbers = "model_errors baseline_errors train_floor_mse gap interval nonlinear_gap".split()
    for name in numbers:
        value = getattr(expected, name)
        near = None if value is None else pytest.approx(value, rel=1e-4, abs=1e-6)
        assert getattr(found, name) == near, name


def normal(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def split(*tensors):
    """(train, val): the first two thirds of each tensor, and the rest."""
    cut = 2 * len(tensors[0]) // 3
    return [tensor[:cut] for tensor in tensors], [tensor[cut:] for tensor in tensors]


def least_squares_mse(x, y, mask):
    """The validation MSE of an affine fit of each output, on the elements that count."""
    (x, y, mask), (val_x, val_y, val_mask) = split(F.pad(x, (0, 1), value=1), y, mask)
    weights = [
        np.linalg.lstsq(x[rows], y[rows, at], rcond=None)[0] for at, rows in enumerate(mask.T)
    ]
    errors = val_x @ torch.tensor(np.array(weights)).T - val_y
    return float(errors[val_mask].square().mean())


def autoencode(module, x):
    return F.mse_loss(module.net(x), x)


def regress(module, batch):
    *inputs, targets = batch
    return F.mse_loss(module.net(*inputs), targets)


# The device itself. Without these rules, the tests after them would prove nothing.


def test_the_device_keeps_apart_from_the_cpu():
    values = torch.arange(6.0, device=DEVICE)
    assert type(values) is torch.Tensor
    values.view(2, 3)[1] %= 2
    assert values.tolist() == [0, 1, 2, 1, 0, 1]
    with pytest.raises(RuntimeError, match="same device"):
        values + torch.ones(6)
    with pytest.raises(TypeError, match="to numpy"):
        values.numpy()
    with pytest.raises(TypeError, match="float64"):
        values.double()


def test_the_device_has_its_own_generator():
    torch.manual_seed(0)
    cpu_state = torch.get_rng_state()
    first, second = (torch.rand(3, device=DEVICE).tolist() for _ in range(2))
    assert first != second
    assert torch.equal(torch.get_rng_state(), cpu_state)
    torch.manual_seed(0)
    assert torch.rand(3, device=DEVICE).tolist() == first


@pytest.mark.parametrize("layer", [nn.LSTM, nn.GRU, nn.RNN])
def test_the_devices_rnn_has_a_backward_pass_only_in_training(layer):
    rnn, series = layer(2, 3).to(DEVICE), torch.ones(4, 5, 2, device=DEVICE)
    rnn(series)[0].sum().backward()
    assert rnn.weight_ih_l0.grad.any()
    with pytest.raises(RuntimeError, match="only be called in training mode"):
        rnn.eval()(series)[0].sum().backward()


# Reading a step.


def test_an_autoencoder():
    report = report_on_both(network, autoencode, [TRAIN], [VAL])
    assert (report.rank, report.baseline_mse) == (3, pytest.approx(pca_mse(TRAIN, VAL, 3), 1e-4))


def test_a_convolutional_network():
    def net():
        return nn.Sequential(
            nn.Conv2d(1, 2, 2, 2), nn.BatchNorm2d(2), nn.ConvTranspose2d(2, 1, 2, 2)
        )

    assert report_on_both(net, autoencode, [TRAIN], [VAL]).rank == 8


def test_mixed_precision():
    def step(module, x):
        with torch.autocast(x.device.type, torch.bfloat16):
            predictions = module.net(x)
        assert predictions.dtype == torch.bfloat16
        return F.mse_loss(predictions.float(), x)

    report = report_on_both(network, step, [TRAIN], [VAL])
    assert (report.rank, report.baseline_mse) == (3, pytest.approx(pca_mse(TRAIN, VAL, 3), 1e-4))


MASKED_LOSSES = {
    "indexed": lambda errors, mask: errors[mask].square().mean(),
    "multiplied": lambda errors, mask: (errors * mask).square().sum() / mask.sum(),
    "where": lambda errors, mask: torch.where(mask, errors, 0).abs().mean(),
}


@pytest.mark.parametrize("name", MASKED_LOSSES)
def test_a_mask(name):
    def step(module, batch):
        x, y, mask = batch
        return MASKED_LOSSES[name](module.net(x) - y, mask)

    x, mask = normal(150, 6, seed=0), normal(150, 4, seed=1) < 0.5
    y = torch.where(mask, x @ normal(6, 4, seed=3) + 0.1 * normal(150, 4, seed=2), 100)
    report = report_on_both(lambda: nn.Linear(6, 4), step, *split(x, y, mask))
    assert report.baseline_mse == pytest.approx(least_squares_mse(x, y, mask), rel=0.1)


class Sites(nn.Module):
    """Two tensors of numbers, and a category."""

    def __init__(self):
        super().__init__()
        self.linear, self.offsets = nn.Linear(7, 3), nn.Embedding(4, 3)

    def forward(self, signal, weather, site):
        return self.linear(torch.cat([signal, weather], dim=1)) + self.offsets(site)


def test_several_inputs_with_categories():
    signal, weather, site = normal(150, 5, seed=0), normal(150, 2, seed=1), torch.arange(150) % 4
    y = signal[:, :3] + weather[:, :1] + normal(4, 3, seed=2)[site] + 0.1 * normal(150, 3, seed=3)
    report = report_on_both(Sites, regress, *split(signal, weather, site, y))
    assert report.baseline_mse == pytest.approx(0.1**2, rel=0.4)


class Recurrent(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.rnn, self.head = layer(1, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, series):
        return self.head(self.rnn(series)[0])


@pytest.mark.parametrize("layer", [nn.LSTM, nn.GRU])
def test_a_causal_rnn(layer):
    """No forecast of a random walk has an MSE much under 1, but a copy of the next input has 0."""
    walks = normal(240, 7, 1, seed=0).cumsum(1)
    report = report_on_both(lambda: Recurrent(layer), regress, *split(walks[:, :-1], walks[:, 1:]))
    assert report.baseline_mse > 0.5


@pytest.mark.parametrize("names", [["pair"], ["predict"], ["pair", "predict"]], ids="+".join)
def test_arguments(names):
    functions = {"pair": lambda x: (x, x), "predict": lambda module, x: module.net(x)}
    arguments = {name: functions[name] for name in names}
    report = report_on_both(network, autoencode, [TRAIN], [VAL], arguments)
    assert (report.rank, report.baseline_mse) == (3, pytest.approx(pca_mse(TRAIN, VAL, 3), 1e-4))


# Checkpoints, and doing no harm.


@pytest.mark.parametrize(("saved", "loaded"), [(DEVICE, DEVICE), (DEVICE, "cpu"), ("cpu", DEVICE)])
def test_a_checkpoint_opens_on_either_device(saved, loaded):
    trained, _ = fit(saved, network, autoencode, [TRAIN], [VAL], max_epochs=1)
    trained.trainer.save_checkpoint("fit.ckpt")
    tester = trainer_on(loaded, OptimalBaselineCallback())
    (logged,) = tester.test(System(), loader(TEST), "fit.ckpt", verbose=False)
    assert_autoencoded(logged, trained.cpu().net(TEST), held_out=TEST, split="test")


def test_a_fit_resumes_from_a_checkpoint():
    trained, _ = fit(DEVICE, network, autoencode, [TRAIN], [VAL], max_epochs=1)
    trained.trainer.save_checkpoint("fit.ckpt")
    module, resumed = System(), trainer_on(DEVICE, OptimalBaselineCallback())
    resumed.fit(module, loader(TRAIN), loader(VAL), ckpt_path="fit.ckpt")
    assert_autoencoded(resumed.callback_metrics, module.cpu().net(VAL))


def run_with_noise(net, train, val, callbacks, lr):
    """Return the weights, and the next number from each generator, after a fit that draws many."""

    def step(module, batch):
        x, y = batch
        return F.mse_loss(module.net(x + 0.05 * torch.randn_like(x)), y)

    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)
    module = System(net(), step, lr)
    trainer_on(DEVICE, *callbacks).fit(module, loader(*train, shuffle=True), loader(*val))
    draws = torch.rand(1), torch.rand(1, device=DEVICE).cpu(), np.random.rand(), random.random()
    return module.cpu().state_dict(), draws


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"pair": lambda b: (b[0] + torch.rand_like(b[0]), b[1]), "predict": lambda m, x: m.net(x)},
    ],
    ids=["found", "given"],
)
def test_weights_and_generators_are_bit_identical(arguments):
    task = lambda: network(3, nn.BatchNorm1d(3), nn.Dropout(0.3)), (TRAIN, TRAIN), (VAL, VAL)
    callback = OptimalBaselineCallback(**arguments)
    watched, alone = (run_with_noise(*task, callbacks, lr=1e-2) for callbacks in ([callback], []))
    torch.testing.assert_close(watched, alone, rtol=0, atol=0)
    assert callback.report.samples == len(VAL)


# The model's linear part.


@BOTH_KINDS_OF_WIN
@pytest.mark.parametrize("given", [False, True], ids=["found", "given"])
def test_the_linear_part(given, bend, check):
    arguments = {"form": "dense"}
    if given:
        arguments |= {"pair": tuple, "predict": lambda module, x: module.net(x)}
    data = splits(Knows(bend=bend), 150)
    check(report_on_both(lambda: Knows(bend=bend), regress, *data, arguments, lr=0, max_epochs=1))


def test_examining_the_linear_part_does_no_harm():
    task = lambda: nn.Sequential(Knows(bend=1), nn.Dropout(0.1)), *splits(Knows(bend=1), 100)
    callback = OptimalBaselineCallback(form="dense")
    watched, alone = (run_with_noise(*task, callbacks, lr=1e-4) for callbacks in ([callback], []))
    torch.testing.assert_close(watched, alone, rtol=0, atol=0)
    assert_nonlinear_win(callback.report)


# Without a Trainer.


@BOTH_KINDS_OF_WIN
@pytest.mark.parametrize("data_on", ["cpu", DEVICE])
def test_compare(data_on, bend, check):
    data = splits(Knows(bend=bend), 150)
    expected = compare(Knows(bend=bend), *data, form="dense")
    model = Knows(bend=bend).to(DEVICE)
    found = compare(model, *((x.to(data_on), y.to(data_on)) for x, y in data), form="dense")
    assert_same_report(found, expected)
    check(found)
    assert model.up.weight.device.type == DEVICE
