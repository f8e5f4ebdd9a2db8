"""With no arguments, the callback and `compare` choose the baseline's form."""

import time
from functools import cache

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import WandbLogger
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import linbench
from linbench import LinbenchError, OptimalBaselineCallback, compare, plots, progress
from linbench.baseline import serialization, settings
from linbench.baseline.maps.convolution import ConvolutionMap
from linbench.callback import checkpoint
from linbench.comparison import run as runs
from tests.baseline import planted
from tests.callback.support import System, loader, mse, run, trainer
from tests.offline_wandb import stored_runs, table

KERNEL = torch.tensor([[0.1, -0.4, 0.2], [0.5, 1.0, -0.3], [0.0, 0.3, 0.6]])[None, None]


def exact(x):
    return F.conv2d(x, KERNEL, padding=1)


@cache
def pairs(count, seed, side=12):
    rng = np.random.default_rng(seed)
    x = torch.tensor(planted.fields(rng, (1, side, side), (1, 2))(count)).float()
    return x, exact(x) + 0.1 * torch.tensor(rng.normal(size=x.shape)).float()


TRAIN, VAL, TEST = pairs(64, 0), pairs(40, 1), pairs(50, 2)


def true_filter(step=lambda m, batch: F.mse_loss(m.net(batch[0]), batch[1])):
    net = nn.Conv2d(1, 1, 3, padding=1, bias=False)
    net.weight.data.copy_(KERNEL)
    return System(net, step, lr=0)


def fit(train=TRAIN, val=VAL, **options):
    module = true_filter()
    callback, logged = run(module, loader(*train), [] if val is None else loader(*val), **options)
    return module, callback, logged


def test_a_linear_filter_no_longer_wins_and_the_dense_map_stays_in_view(capsys):
    _, callback, logged = fit()
    report, dense = callback.report, linbench.fit(*TRAIN, ridge="auto")
    assert (report.form, abs(report.gap) < 0.01) == ("3×3 convolution", True)
    assert "The baseline's form: 3×3 convolution." in capsys.readouterr().out
    assert report.baseline_mse == pytest.approx(mse(callback.baseline(VAL[0]), VAL[1]))
    assert report.forms[report.form] == pytest.approx(report.baseline_mse, rel=1e-4)
    expected = pytest.approx(mse(dense(VAL[0]), VAL[1]), rel=1e-4)
    assert logged["linbench/val_dense_mse"] == expected == report.dense_mse
    for arguments in ({"form": "dense"}, {"ridge": dense.ridge}):
        paper = fit(arguments=arguments)[1].report
        assert (paper.form, paper.baseline_mse, paper.verdict) == ("dense", expected, "ties")
        assert paper.interval[1] < 0 <= paper.nonlinear_gap


@pytest.mark.parametrize("val", [VAL, None])
def test_the_test_targets_choose_nothing(val):
    module, callback, _ = fit(val=val)
    before, reports = callback.baseline(TEST[0]), []
    for targets in (TEST[1], TEST[0], torch.randn_like(TEST[1])):
        module.trainer.test(module, loader(TEST[0], targets), verbose=False)
        assert callback.baseline(TEST[0]).equal(before)
        alone = compare(module.net, TRAIN, (TEST[0], targets), val)
        for report in (callback.report, alone):
            assert report.baseline_mse == pytest.approx(mse(before, targets), rel=1e-5)
            reports.append((report.form, report.forms, report.ridge))
    assert reports[2:] == reports[:-2]


def test_a_long_first_validation_is_scored_whole(monkeypatch):
    monkeypatch.setattr(runs, "_WAITING", 1)
    _, callback, _ = fit(max_epochs=1)
    assert (callback.report.samples, callback.report.form) == (40, "3×3 convolution")
    assert callback.report.baseline_mse == pytest.approx(mse(callback.baseline(VAL[0]), VAL[1]))


def test_a_checkpoint_holds_the_form(monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_WEIGHTS_ONLY_LOAD", "1")
    module, callback, _ = fit()
    module.trainer.save_checkpoint("fit.ckpt")
    again = OptimalBaselineCallback()
    trainer(again).test(true_filter(), loader(*VAL), "fit.ckpt", verbose=False)
    assert (again.report.form, again.report.forms) == ("3×3 convolution", callback.report.forms)
    assert again.report.baseline_mse == pytest.approx(callback.report.baseline_mse)


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
def test_a_resumed_fit_keeps_its_baseline_until_it_has_as_many_pairs():
    module, _, _ = fit(max_epochs=1)
    module.trainer.save_checkpoint("fit.ckpt")
    again = OptimalBaselineCallback()
    resumed = trainer(again, limit_train_batches=1)
    resumed.fit(true_filter(), loader(*TRAIN), loader(*VAL), ckpt_path="fit.ckpt")
    assert (again.baseline.samples, again.report.form) == (64, "3×3 convolution")


def test_a_known_operator_that_cannot_be_used_is_named():
    clean = TRAIN[0], TEST[0]
    train, test = ((x + 0.1 * torch.randn_like(x), x) for x in clean)
    options = {"noise_std": 0.1, "pair": lambda batch: (*batch, batch[1] > 0)}
    assert "known operator's map was not fitted" in str(
        compare(nn.Identity(), train, test, **options)
    )
    forms = compare(nn.Identity(), train, test, noise_std=0.1).forms
    assert any(form.startswith("known operator") for form in forms)


@pytest.mark.parametrize("stage", ["val", "test"])
def test_larger_images_than_in_training(stage):
    large = pairs(20, 3, 30)
    module, callback, _ = fit(val=large if stage == "val" else VAL)
    if stage == "test":
        module.trainer.test(module, loader(*large), verbose=False)
    assert (abs(callback.report.gap) < 0.01, callback.report.dense_mse) == (True, None)
    assert "cell by cell" in str(callback.report)
    assert mse(callback.baseline(large[0]), large[1]) == pytest.approx(callback.report.baseline_mse)


@pytest.mark.parametrize("side", [12, 32])
def test_the_same_domain_at_another_resolution(side):
    def smoothed(count, side, seed):
        """Five modes a side, each damped and shifted."""
        rng, k = np.random.default_rng(seed), np.arange(-5, 6)
        waves = np.exp(2j * np.pi * np.outer(k, np.arange(side)) / side)
        modes = rng.normal(size=(count, 1, 11, 11, 2)) @ [1, 1j] / 11
        gains = np.exp(-0.02 * np.hypot(k[:, None], k) ** 3 - 0.8j * k)
        x, y = ((waves.T @ each @ waves).real for each in (modes, modes * gains))
        return torch.tensor(x).float(), torch.tensor(y + 0.01 * rng.normal(size=y.shape)).float()

    report = compare(
        nn.Identity(), smoothed(200, 16, 0), smoothed(30, side, 2), smoothed(50, 16, 1)
    )
    assert (report.baseline_mse < 1.1e-4, "resamples" in str(report)) == (True, True)


@pytest.mark.parametrize("contrast", [0.5, 2])
def test_a_larger_piece_of_another_contrast_is_no_other_resolution(contrast):
    x = contrast * pairs(20, 3, 20)[0]
    report = compare(true_filter().net, TRAIN, (x, exact(x) + 0.1 * torch.randn_like(x)), VAL)
    assert (abs(report.gap) < 0.02, "cell by cell" in str(report)) == (True, True)


def test_a_turned_image_is_not_read_with_the_other_row_length():
    def cut(count, seed, height, width):
        x = pairs(count, seed)[0][..., :height, :width]
        return x, exact(x) + 0.1 * torch.randn_like(x)

    net, wide, tall = true_filter().net, cut(64, 0, 8, 12), cut(40, 1, 12, 8)
    assert abs(compare(net, wide, tall).gap) < 0.02
    for arguments in ({"train": [wide, tall]}, {"train": wide, "form": "dense"}):
        with pytest.raises(LinbenchError, match=r"\(1, 12, 8\)"):
            compare(net, test=tall, **arguments)


def test_blank_samples_take_only_their_share_of_a_small_budget():
    x, y = (side.clone() for side in pairs(1500, 4))
    x[::3], y[::3] = 0, 0
    report = compare(true_filter().net, (x, y), TEST, VAL, memory_gb=0.002)
    assert ("a random" in str(report), abs(report.gap) < 0.02) == (True, True)


@pytest.mark.parametrize("whole_epochs", [False, True])
def test_equal_discrete_pairs_are_other_samples_unless_the_epoch_repeats(whole_epochs):
    torch.manual_seed(0)
    x = (torch.rand(1000, 3) < 0.5).float()
    y = torch.poisson(0.2 + x[:, :1])
    module = System(nn.Linear(3, 1), lambda m, batch: F.mse_loss(m.net(batch[0]), batch[1]))
    train = DataLoader(TensorDataset(x, y), 50, shuffle=True)
    options = {"max_epochs": 6, "limit_train_batches": 1.0 if whole_epochs else 2}
    baseline = run(module, train, loader(x[:50], y[:50]), **options)[0].baseline
    assert baseline.samples == (1000 if whole_epochs else 600)
    assert float(baseline(x).mean()) == pytest.approx(float(y.mean()), abs=0.1)


@pytest.mark.parametrize("room", [True, False])
def test_a_test_from_a_checkpoint_knows_what_the_fit_knew_or_says_so(monkeypatch, room):
    if not room:
        monkeypatch.setattr(checkpoint, "ALWAYS_INLINE", 0)
        monkeypatch.setattr(serialization, "_bytes", lambda header, tensors: int(not header))
    x = torch.randn(300, 16, generator=torch.Generator().manual_seed(0)).view(-1, 1, 4, 4)
    callback, _ = run(module := System(), loader(x[:200]), loader(x[200:250]))
    module.trainer.save_checkpoint("fit.ckpt")
    module.trainer.test(module, loader(x[190:]), verbose=False)
    again = OptimalBaselineCallback()
    trainer(again).test(System(), loader(x[190:]), "fit.ckpt", verbose=False)
    said = "10 of the 110 test samples also occur" if room else "cannot tell whether test samples"
    assert said in str(again.report)
    if room:
        assert again.report.dense_mse == pytest.approx(callback.report.dense_mse)
        np.testing.assert_allclose(again.report.curve, callback.report.curve, atol=1e-12)


def test_scoring_maps_each_batch_once(monkeypatch):
    module, callback, _ = fit()
    mapped, forward = [], ConvolutionMap.forward
    monkeypatch.setattr(
        ConvolutionMap, "forward", lambda self, x: mapped.append(len(x)) or forward(self, x)
    )
    module.trainer.test(module, loader(*TEST), verbose=False)
    assert sum(mapped) == callback.report.samples + 5  # and the examples that are drawn


def test_another_size_under_a_bottleneck_is_refused():
    with pytest.raises(LinbenchError, match="sizes of training"):
        compare(true_filter().net, TRAIN, pairs(5, 3, 30), rank=5)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(*pairs(400, 0, 24), strict=True)


@pytest.mark.parametrize("known_length", [True, False])
def test_where_dense_does_not_fit_the_other_forms_go_on(known_length):
    train = loader(*pairs(400, 0, 24)) if known_length else loader(Stream())
    options = {"arguments": {"memory_gb": 0.004}, "max_epochs": 1}
    callback, logged = run(true_filter(), train, loader(*pairs(30, 1, 24)), **options)
    assert abs(callback.report.gap) < 0.01
    assert "linbench/val_dense_mse" not in logged
    assert "dense map was left out" in str(callback.report)
    assert f"a random {callback.baseline.samples} of the 400" in str(callback.report)


def test_a_costly_dense_map_that_is_far_behind_is_not_solved_again(monkeypatch):
    monkeypatch.setattr(settings, "COSTLY_INPUTS", 100)
    module = true_filter(lambda m, b: F.mse_loss(m.net(b[0] + torch.randn_like(b[0]) / 50), b[1]))
    callback, logged = run(module, loader(*TRAIN), loader(*VAL), max_epochs=3)
    assert (callback.baseline.samples, "linbench/val_dense_mse" in logged) == (192, True)
    assert "the first 64 of the 192" in str(callback.report)


def test_a_scalar_beside_a_field():
    pattern = 3 * torch.randn(1, 12, 12, generator=torch.Generator().manual_seed(0))

    def with_scalar(x, y):
        scalars = x[:, 0, :1, 0].sin() * 5
        return loader(x, scalars, y + scalars[..., None, None] * pattern)

    def step(module, batch):
        field, scalars, targets = batch
        return F.mse_loss(module.net(field) + module.gain * scalars[..., None, None], targets)

    module = true_filter(step)
    module.gain = nn.Parameter(pattern.clone())
    callback, _ = run(module, with_scalar(*pairs(150, 0)), with_scalar(*VAL))
    assert -0.05 < callback.report.gap < 0.01
    assert "convolution" in callback.report.form


def test_the_measures_of_a_forecast():
    series = torch.randn(900, 3, generator=torch.Generator().manual_seed(0)).cumsum(0)
    cut = series.unfold(0, 20, 1).transpose(1, 2)
    train, (x, y) = ((part[:, :16], part[:, 16:]) for part in (cut[:600], cut[620:]))
    model = linbench.fit(*train, ridge=1.0)
    report, baseline = compare(model, train, (x, y)), linbench.fit(*train, form="auto")
    errors = {"model": (model(x) - y).double(), "baseline": (baseline(x) - y).double()}
    for side, error in errors.items():
        relative = error.flatten(1).norm(dim=1) / y.flatten(1).norm(dim=1)
        assert report.measures[f"{side}_mae"] == pytest.approx(error.abs().mean().item(), 1e-4)
        assert report.measures[f"{side}_relative_l2"] == pytest.approx(relative.mean().item(), 1e-4)
    for found, axes in [(report.gap_by_channel, (0, 1)), (report.gap_by_lead_time, (0, 2))]:
        ours, theirs = (error.square().mean(axes) for error in errors.values())
        np.testing.assert_allclose(found, ours / theirs - 1, rtol=1e-3)
    assert len(plots.gap_breakdown(report).axes) == 2


def test_held_out_samples_that_occur_in_training_are_named():
    x, y = (side.clone() for side in TEST)
    y[[3, 17]] = TRAIN[1][[5, 6]]
    assert "2 of the 50 test samples also occur in training (samples 3, 17," in str(
        compare(true_filter().net, TRAIN, (x, y), form="dense")
    )
    assert "occur" not in str(compare(true_filter().net, TRAIN, TEST, form="dense"))


def test_wandb_lists_the_forms_and_shows_the_kernel(offline_wandb):
    _, callback, _ = fit(logger=WandbLogger())
    offline_wandb.finish()
    offline_wandb.teardown()
    (stored,) = stored_runs()
    rows = table(stored, "linbench/val_forms")
    assert {row["form"]: row["mse"] for row in rows} == callback.report.forms
    assert [row["form"] for row in rows if row["chosen"]] == [stored.summary["linbench/val_form"]]
    assert (stored.files / stored.history[-1]["linbench/val_response.path"]).is_file()


def test_only_a_long_solve_shows_progress(monkeypatch, capsys):
    with progress.progress(show=True):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_QUIET", 0.05)
    with progress.progress(show=True) as tell:
        tell("convolutions")
        while not (said := capsys.readouterr().err):
            time.sleep(0.01)
    assert "fitting the baseline" in said
