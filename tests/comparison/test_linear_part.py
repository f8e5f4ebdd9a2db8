"""A win stands only if the linear map inside the model does not do as well."""

import copy
import random

import numpy as np
import pytest
import torch
from torch import nn

import linbench
from linbench.comparison.linear_part import linear_part
from linbench.tracing.probes.probe import Probe
from tests.comparison.hidden import (
    FEATURES,
    NOISE,
    OUTPUTS,
    Knows,
    assert_linear_win,
    assert_nonlinear_win,
    samples,
    splits,
)


def compare(model, train, test, **options):
    return linbench.compare(model, train, test, form="dense", **options)


def test_the_estimates_average_to_the_mean_jacobian():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 2)).double()
    x = torch.randn(20_000, 3, dtype=torch.float64) * torch.tensor([1, 2, 0.5]) + 1
    probe = Probe(lambda inputs: model(inputs[0]), 5000)
    estimates = linear_part(probe, [x], probe([x])).mean(0).numpy()
    fitted = np.linalg.lstsq(np.c_[x - x.mean(0), np.ones(len(x))], estimates, rcond=None)[0]
    jacobian = torch.func.vmap(torch.func.jacrev(model))(x).mean(0).detach()
    np.testing.assert_allclose(fitted[:3], jacobian.T, atol=3e-3)
    np.testing.assert_allclose(fitted[3], probe([x]).mean(0), atol=1e-9)


@pytest.mark.parametrize("test_samples", [300, 3000])
def test_the_nonlinear_gap_is_that_to_the_best_affine_map(test_samples):
    """With Gaussian inputs, the best affine map misses the variance of the square: 2·bend²·σ⁴."""
    covered, ratios = [], []
    for seed in range(20):
        model = Knows(seed, bend=0.1)
        report = compare(model, *splits(model, test_samples, seed))
        variances = (model.up.weight @ model.down.weight).detach().square().sum(1)
        expected = NOISE**2 / (NOISE**2 + float((2 * 0.1**2 * variances**2).mean()))
        covered.append(report.nonlinear_interval[0] <= expected - 1 <= report.nonlinear_interval[1])
        ratios.append((report.nonlinear_gap + 1) / expected)
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("seed", range(24))
def test_an_affine_model_never_beats(seed):
    rng = random.Random(seed)
    truth = Knows(seed, rank=rng.choice([None, 2, 8]))
    shift, scale = rng.choice([0, 100]), rng.choice([1e-3, 1, 1e3])
    draw = rng.choice([torch.randn, torch.rand, lambda *size: torch.randn(*size).exp()])
    dtype = rng.choice(
        [torch.float32, torch.float64, torch.bfloat16] if not shift else [torch.float32]
    )
    torch.manual_seed(seed)
    train, test = splits(truth, rng.choice([8, 40, 900]), seed, lambda n: 3 * draw(n, FEATURES))
    model = copy.deepcopy(truth)
    model.down.bias.data -= shift * model.down.weight.data.sum(1)
    model.down.weight.data /= scale
    train, test = (((x + shift) * scale, y) for x, y in (train, test))
    report = compare(model.to(dtype), train, test)
    assert report.gap < -0.5
    assert report.verdict != "beats"


@pytest.mark.parametrize("seed", range(12))
def test_a_random_nonlinear_truth_is_a_real_win(seed):
    torch.manual_seed(seed)
    activation = [nn.ReLU(), nn.Tanh(), nn.GELU()][seed % 3]
    model = nn.Sequential(nn.Linear(5, 30), activation, nn.Linear(30, 1 + seed % 4))
    model[0].weight.data *= 8
    train, test = (samples(model, n, seed, lambda n: torch.randn(n, 5)) for n in (500, 300))
    report = compare(model, train, test)
    assert_nonlinear_win(report)
    # With 500 samples of 5 inputs the baseline is the best affine map, so the two gaps are one.
    assert report.nonlinear_interval[0] <= report.gap <= report.nonlinear_interval[1]


@pytest.mark.parametrize("seed", range(10))
def test_a_wild_jacobian_does_not_cost_a_real_win(seed):
    def waves(x):
        return (12 * x[:, :1]).sin()

    torch.manual_seed(seed)
    train, test = (samples(waves, n, seed, lambda n: torch.randn(n, 2)) for n in (300, 100))
    assert_nonlinear_win(compare(waves, train, test))


def test_a_small_real_win_keeps_the_certainty_of_all_samples():
    def truth(x):
        return x[:, :1] + 0.012 * x[:, 1:] ** 2

    torch.manual_seed(0)
    train, test = (samples(truth, n, n, lambda n: torch.randn(n, 2)) for n in (5000, 40_000))
    report = compare(truth, train, test)
    assert -0.04 < report.gap < -0.02
    assert report.verdict == "beats"


class NearlyLinear(nn.Module):
    """Its code passes through a tanh, in the range where that is almost a straight line."""

    def __init__(self, truth):
        super().__init__()
        self.truth = truth

    def forward(self, x):
        return self.truth.up(8 * (self.truth.down(x) / 8).tanh())


def test_under_a_bottleneck_a_linear_win_is_found():
    truth = Knows(rank=3)
    report = compare(NearlyLinear(truth), *splits(truth))
    assert report.rank == 3
    assert_linear_win(report)


def test_under_a_bottleneck_the_rival_keeps_to_the_rank():
    """The linear part of this autoencoder is nearly the identity, which has no error at all."""

    class Circle(nn.Module):
        def forward(self, x):
            angle = torch.atan2(x[:, :1], x[:, 1:])
            return torch.cat([angle.sin(), angle.cos()], 1)

    torch.manual_seed(0)
    x = Circle()(torch.randn(600, 2)) + 0.2 * torch.randn(600, 2)
    report = compare(Circle(), x[:300], x[300:], rank=1)
    assert_nonlinear_win(report)
    assert report.nonlinear_gap == pytest.approx(report.gap, abs=0.01)


def test_a_bottleneck_needs_more_samples_than_directions():
    truth = Knows(rank=8)
    assert_linear_win(compare(NearlyLinear(truth), *splits(truth, test=16)))
    truth.bend = 1
    report = compare(truth, *splits(truth, test=16))
    assert (report.verdict, report.nonlinear_gap) == ("beats", None)
    assert "not examined: a bottleneck this wide needs more held-out samples" in str(report)


class Shops(nn.Module):
    """Numbers, two categories and a flag. `cross` makes the categories interact."""

    def __init__(self, cross):
        super().__init__()
        torch.manual_seed(0)
        self.numbers, self.cross = Knows(), cross
        self.shop, self.day = nn.Embedding(7, OUTPUTS), nn.Embedding(5, OUTPUTS)

    def forward(self, x, ids, flag):
        shop, day = self.shop(ids[:, 0].long()), self.day(ids[:, 1])
        return self.numbers(x) + shop + day + torch.where(flag, 1.0, -1.0) + self.cross * shop * day

    def batch(self, count):
        ids = torch.stack([torch.randint(7, (count,)), torch.randint(5, (count,))], 1)
        inputs = torch.randn(count, FEATURES), ids, torch.rand(count, 1) < 0.5
        return [(*inputs, self(*inputs).detach() + NOISE * torch.randn(count, OUTPUTS))]


@pytest.mark.parametrize(("cross", "check"), [(0, assert_linear_win), (1, assert_nonlinear_win)])
def test_several_inputs_with_categories(cross, check):
    model = Shops(cross)
    check(compare(model, model.batch(30), model.batch(300), pair=lambda b: (b[:3], b[3])))


def test_whole_numbers_that_are_counts_are_no_categories():
    def square(counts):
        return (counts.float() - 10) ** 2

    torch.manual_seed(0)
    train, test = (samples(square, 200, n, lambda n: torch.randint(20, (n, 2))) for n in (0, 1))
    assert_nonlinear_win(compare(square, train, test))


def test_whole_numbers_stay_within_their_range():
    lowest = []

    def model(x):
        lowest.append(float(x.min()))
        return x.sqrt()

    torch.manual_seed(0)
    draw = lambda n: torch.randint(3, (n, 4)).float() * 9  # noqa: E731
    train, test = (samples(torch.sqrt, 200, n, draw) for n in (0, 1))
    assert compare(model, train, test).nonlinear_gap is not None
    assert min(lowest) >= 0


def test_what_the_mask_leaves_out_counts_for_neither():
    """The model is nonlinear only where the mask hides it."""
    truth = Knows()

    def model(x):
        outputs = truth(x)
        return torch.cat([outputs[:, :6], outputs[:, 6:] ** 3], 1)

    def pair(batch):
        shown = (batch[0][:, :OUTPUTS] > -0.5) & (torch.arange(OUTPUTS) < 6)
        return *batch, shown

    assert_linear_win(compare(model, *splits(truth), pair=pair))


class Restless(nn.Module):
    """Draws from every generator, and counts its calls, even in evaluation mode."""

    def __init__(self, bend):
        super().__init__()
        self.truth, self.norm = Knows(bend=bend), nn.BatchNorm1d(OUTPUTS)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        outputs = self.norm(self.truth(x))
        return outputs + 0.05 * (torch.randn_like(outputs) + np.random.normal() * random.random())


@pytest.mark.parametrize(("bend", "check"), [(0, assert_linear_win), (1, assert_nonlinear_win)])
def test_a_stochastic_model_is_examined_and_left_as_it_was(bend, check):
    def state():
        generators = torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()[1]
        return copy.deepcopy(model.norm.state_dict()), *generators

    model = Restless(bend)
    before = state()
    check(compare(model, *splits(model.truth)))
    torch.testing.assert_close(state(), before, rtol=0, atol=0)
    assert (model.calls, model.training) == (2, True)  # one batch of training, and one of the test


@pytest.mark.parametrize(("test_samples", "probed"), [(300, 300), (5000, 512)])
def test_it_costs_seven_passes_over_a_bounded_sample(test_samples, probed):
    truth, rows = Knows(), []
    data = splits(truth, test_samples)
    compare(lambda x: rows.append(len(x)) or truth(x), *data)
    samples_apart = 4 * 256  # a function is also run on its first batch in other orders
    assert sum(rows) == test_samples + samples_apart + 7 * probed


def test_a_model_that_does_not_win_is_not_probed():
    truth, rows = Knows(), []
    report = compare(lambda x: rows.append(len(x)) or 3 * truth(x), *splits(truth))
    assert (report.verdict, report.nonlinear_gap, sum(rows)) == ("trails", None, 200)
    assert "nonlinear" not in str(report)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda outputs: 1 / 0, "fails on inputs that were changed"),
        (lambda outputs: outputs * torch.nan, "gives NaN or infinity"),
        (lambda outputs: outputs.flip(0), "gave other predictions when it was run again"),
    ],
)
def test_a_model_that_cannot_be_probed_says_so(fault, reason):
    truth, calls = Knows(), []

    def model(x):
        calls.append(x)
        return truth(x) if len(calls) == 1 else fault(truth(x))

    report = compare(model, *splits(truth))
    assert (report.verdict, report.nonlinear_gap, report.nonlinear_interval) == (
        "beats",
        None,
        None,
    )
    assert f"nonlinearity was not examined: the model {reason}" in str(report)
    assert "nonlinear not examined" in report.to_latex()


def test_every_view_of_a_report_carries_it():
    model = Knows()
    report = compare(model, *splits(model))
    values = report.to_dict()
    assert (values["verdict"], values["conclusive"]) == ("ties", True)
    assert values["nonlinear_gap_low"] <= values["nonlinear_gap"] <= values["nonlinear_gap_high"]
    assert "not from nonlinearity" in report._repr_html_()
    *_, gap, verdict = report.to_latex().splitlines()[-1].split(" & ")
    assert f"; nonlinear ${100 * report.nonlinear_gap:+.1f}\\%$ (" in gap
    assert verdict == r"linear win \\"
