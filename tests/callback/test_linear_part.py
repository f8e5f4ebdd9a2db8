"""The callback examines a win with no arguments, whatever the step does around the model."""

import copy
import gc
import weakref

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from linbench import OptimalBaselineCallback
from tests.callback.support import System, loader, run, trainer
from tests.comparison.hidden import (
    FEATURES,
    NOISE,
    OUTPUTS,
    Knows,
    assert_linear_win,
    assert_nonlinear_win,
    splits,
)
from tests.comparison.test_linear_part import NearlyLinear, Shops

BOTH_KINDS = pytest.mark.parametrize(
    ("bend", "check"), [(0, assert_linear_win), (1, assert_nonlinear_win)], ids=["linear", "bent"]
)


def plain(module, batch):
    return F.mse_loss(module.net(batch[0]), batch[1])


def in_any_precision(module, batch):
    predictions, targets = module.net(batch[0]), batch[1]
    if targets.dtype == torch.bfloat16 and torch.__version__ < "2.6":  # no such mse_loss on a CPU
        return (predictions - targets).square().mean()
    return F.mse_loss(predictions, targets)


def noise_in_the_step(module, batch):
    return F.mse_loss(module.net(batch[0] + 0.05 * torch.randn_like(batch[0])), batch[1])


def indexed(module, batch):
    counted = torch.rand_like(batch[1]) < 0.7
    return F.l1_loss(module.net(batch[0])[counted], batch[1][counted])


def weighted_and_transposed(module, batch):
    predictions, targets = (
        it.view(-1, 3, 4).transpose(1, 2) for it in (module.net(batch[0]), batch[1])
    )
    return ((predictions - targets).square() * (batch[0][:, :3, None].mT > -1)).mean()


def in_pieces(module, batch):
    predictions = module.net(batch[0])
    return sum(F.mse_loss(predictions[:, at], batch[1][:, at]) for at in range(OUTPUTS))


def likelihood(module, batch):
    return -torch.distributions.Normal(module.net(batch[0]), 1.0).log_prob(batch[1]).mean()


def checkpointed(module, batch):
    return F.mse_loss(checkpoint(module.net, batch[0], use_reentrant=False), batch[1])


def two_inputs(module, batch):
    return F.mse_loss(module.net(torch.cat([batch[2], batch[3]], 1)), batch[1])


def fit(net, step=plain, *, truth=None, arguments=None, **options):
    train, val = (
        loader(x, y, x[:, :7].clone(), x[:, 7:].clone(), batch_size=64)
        for x, y in splits(truth or net, 150)
    )
    arguments = {"form": "dense", **(arguments or {})}
    module = System(net, step, lr=0)
    return run(module, train, val, arguments=arguments, **{"max_epochs": 1, **options})


@BOTH_KINDS
@pytest.mark.parametrize(
    "step",
    [
        plain,
        noise_in_the_step,
        indexed,
        weighted_and_transposed,
        in_pieces,
        likelihood,
        checkpointed,
        two_inputs,
    ],
)
def test_steps(step, bend, check):
    callback, logged = fit(Knows(bend=bend), step)
    check(callback.report)
    assert logged["linbench/val_nonlinear_gap"] == pytest.approx(callback.report.nonlinear_gap)


@BOTH_KINDS
@pytest.mark.parametrize(
    "arguments",
    [
        {"pair": lambda batch: batch[:2]},
        {"predict": lambda module, x: module.net(x)},
        {"pair": lambda batch: batch[:2], "predict": lambda module, x, batch: module.net(x)},
    ],
    ids=["pair", "predict", "both"],
)
def test_arguments(arguments, bend, check):
    check(fit(Knows(bend=bend), arguments=arguments)[0].report)


@BOTH_KINDS
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precision(precision, bend, check):
    check(fit(Knows(bend=bend), in_any_precision, precision=precision)[0].report)


def test_a_bottleneck_with_a_mask():
    truth = Knows(rank=3)
    report = fit(NearlyLinear(truth), indexed, truth=truth)[0].report
    assert report.rank == 3
    assert_linear_win(report)


@pytest.mark.parametrize(("cross", "check"), [(0, assert_linear_win), (1, assert_nonlinear_win)])
def test_categories(cross, check):
    net = Shops(cross)
    module = System(net, lambda m, batch: F.mse_loss(m.net(*batch[:3]), batch[3]), lr=0)
    train, val = (loader(*net.batch(count)[0], batch_size=100) for count in (30, 300))
    check(run(module, train, val, arguments={"form": "dense"}, max_epochs=1)[0].report)


def test_a_step_that_scales_each_sample_by_its_own_spread():
    def step(module, batch):
        spread = batch[0].std(1, keepdim=True)
        return F.mse_loss(module.net(batch[0] / spread), batch[1] / spread)

    def scaled(x, _):
        x, spread = x / x.std(1, keepdim=True), torch.randn(len(x), 1).exp()
        return x * spread, (net(x).detach() + NOISE * torch.randn(len(x), OUTPUTS)) * spread

    net = Knows()
    torch.manual_seed(0)
    train, val = (loader(*scaled(*pair), batch_size=64) for pair in splits(net))
    callback, _ = run(System(net, step, lr=0), train, val, arguments={"form": "dense"})
    assert_linear_win(callback.report)


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_a_transformer_layer(precision):
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(12, 2, 16, batch_first=True)
    net = nn.Sequential(nn.Unflatten(1, (5, 12)), layer, nn.Flatten(), nn.Linear(FEATURES, OUTPUTS))
    callback, _ = fit(net, in_any_precision, truth=copy.deepcopy(net).eval(), precision=precision)
    assert callback.report.nonlinear_gap > callback.report.gap


def test_the_users_step_does_not_run_again():
    calls = []
    callback, _ = fit(Knows(), lambda m, b: calls.append(1) or plain(m, b), num_sanity_val_steps=0)
    assert callback.report.nonlinear_gap is not None
    assert len(calls) == 1 + 3


def test_a_fit_that_stops_early_is_examined_once_at_its_end(tmp_path):
    callback, logger = OptimalBaselineCallback(form="dense"), CSVLogger(tmp_path)
    net = Knows()
    train, val = (loader(*pair) for pair in splits(net))
    stopping = EarlyStopping("linbench/val_gap", patience=2)
    fitter = trainer(callback, stopping, logger=logger, max_epochs=9)
    fitter.fit(System(net, plain, lr=0), train, val)
    assert fitter.current_epoch == 3
    assert_linear_win(callback.report)
    header, *rows = (tmp_path / "lightning_logs/version_0/metrics.csv").read_text().splitlines()
    column = header.split(",").index("linbench/val_nonlinear_gap")
    logged = [float(cell) for row in rows if (cell := row.split(",")[column])]
    assert logged == [pytest.approx(callback.report.nonlinear_gap)]


@BOTH_KINDS
def test_a_test_from_a_checkpoint_needs_no_training_data(bend, check):
    net = Knows(bend=bend)
    train, test = (loader(*pair) for pair in splits(net))
    fitter = trainer(OptimalBaselineCallback(form="dense"), max_epochs=1, limit_val_batches=0)
    fitter.fit(System(net, plain, lr=0), train)
    fitter.save_checkpoint("last.ckpt")
    callback = OptimalBaselineCallback()
    (logged,) = trainer(callback).test(System(Knows(9, bend), plain), test, "last.ckpt")
    check(callback.report)
    assert logged["linbench/test_nonlinear_gap"] == pytest.approx(callback.report.nonlinear_gap)


def test_it_does_no_harm():
    def outcome(*callbacks):
        torch.manual_seed(0)
        net = nn.Sequential(Knows(bend=1), nn.BatchNorm1d(OUTPUTS, momentum=1e-3), nn.Dropout(0.1))
        module = System(net, noise_in_the_step, lr=1e-4)
        trainer(*callbacks).fit(module, *(loader(*pair) for pair in splits(Knows(bend=1))))
        return module.state_dict(), torch.rand(1), [part.training for part in module.modules()]

    callback = OptimalBaselineCallback(form="dense")
    torch.testing.assert_close(outcome(callback), outcome(), rtol=0, atol=0)
    assert_nonlinear_win(callback.report)


def test_the_callback_does_not_keep_the_model_alive():
    callback, _ = fit(net := Knows())
    weights = weakref.ref(net.up.weight.untyped_storage())
    del net
    gc.collect()
    assert weights() is None
    assert callback.report.nonlinear_gap is not None


def test_a_model_with_a_part_outside_of_torch_is_called():
    def predict(module, x):
        return module.net.up(torch.from_numpy(module.net.down(x).numpy()))

    arguments = {"pair": lambda batch: batch[:2], "predict": predict}
    assert_linear_win(fit(Knows(), arguments=arguments)[0].report)
