"""The baseline gets what the model gets: no less, and no answer that the model cannot see."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench import LinbenchError
from linbench.tracing.probes.step import RecordedModel
from linbench.tracing.reader import Reader
from tests.tracing.reading import Wired, assert_close, draw, read, task_of

X, Y = draw(12, 8), draw(12, 3)
SERIES = draw(12, 9, 1)


def supervised(net, *batch):
    return F.mse_loss(net(*batch[:-1]), batch[-1])


def test_a_scalar_and_a_category_follow_the_main_input():
    net = Wired(
        lambda m, lead, x, kind: m.a(x) + m.b(lead[:, None]) + m.c(kind),
        a=nn.Linear(8, 3),
        b=nn.Linear(1, 3),
        c=nn.Embedding(7, 3),
    )
    lead, kind = draw(12), torch.arange(12) % 3
    seen = read(supervised, net, lead, X, kind, Y)
    assert seen.main_shape == (8,)
    assert_close(seen.inputs, torch.cat([X, lead[:, None], F.one_hot(kind, 7)], 1))


@pytest.mark.parametrize(
    ("main", "other", "axis"), [((2, 6, 6), (1, 6, 6), 1), ((9, 2), (9, 1), 2)]
)
def test_inputs_on_one_grid_become_channels(main, other, axis):
    x, z = draw(12, *main), draw(12, *other)
    net = Wired(lambda m, *xs: m.a(torch.cat(xs, axis).flatten(1)), a=nn.LazyLinear(3))
    net(x, z)
    seen = read(supervised, net, x, z, Y)
    assert seen.main_shape is None
    assert_close(seen.inputs, torch.cat([x, z], axis))


def test_a_mask_that_the_model_applies_still_hides_the_target():
    mask = (draw(12, 8, seed=1) > 0).float()
    net = Wired(lambda m, x, mask: m.a(x * mask), a=nn.Linear(8, 8))
    seen = read(lambda net, x, m: ((net(x, m) - x) ** 2 * (1 - m)).mean(), net, X, mask)
    assert_close(seen.inputs, X * mask)
    assert_close(seen.weights, 1 - mask)


def test_a_diffusions_time_is_an_input():
    def step(net, x):
        time, noise = torch.randint(5, (12,)), torch.randn_like(x)
        noisy = x + time[:, None] * noise
        given.append(torch.cat([noisy, F.one_hot(time, 5)], 1))
        return F.mse_loss(net(noisy, time), noise)

    net, given = Wired(lambda m, x, t: m.a(x) + m.b(t), a=nn.Linear(8, 8), b=nn.Embedding(5, 8)), []
    assert_close(read(step, net, X).inputs, given[0])


def test_a_frozen_sensor_with_noise_belongs_to_the_task():
    def step(net, x):
        given.append(net[0](x) + 0.1 * torch.randn(12, 4))
        return F.mse_loss(net[1](given[0]), x)

    net, given = nn.ModuleList([nn.Linear(8, 4).requires_grad_(False), nn.Linear(4, 8)]), []
    assert_close(read(step, net, X).inputs, given[0])


def test_what_a_maximum_passes_over_by_chance_is_not_withheld():
    net = nn.Sequential(nn.MaxPool1d(4), nn.Linear(2, 8))
    seen = read(lambda net, x: F.mse_loss(net(x), x), net, X[:3])
    assert seen.targets is seen.inputs


def spread(x):
    return x.abs().mean(1, keepdim=True)


@pytest.mark.parametrize("shared", [True, False], ids=["one statistic", "computed twice"])
def test_a_target_scaled_by_its_inputs_statistic(shared):
    net = Wired(lambda m, x: (m.a(x / (scale := spread(x))), scale), a=nn.Linear(8, 3))

    def step(net, x, y):
        output, scale = net(x)
        return F.mse_loss(output, y / (scale if shared else spread(x)))

    def decoded(net, x, y):
        output, scale = net(x)
        return F.mse_loss(output * (scale if shared else spread(x)), y)

    units = task_of(step, net, X, Y).units
    for seen in (read(step, net, X, Y), read(decoded, net, X, Y, training=units)):
        assert_close(seen.inputs, X / spread(X))
        assert_close(seen.targets, Y / spread(X))
    assert_close(seen.scale, spread(X).expand(12, 3))


def decoded_directly(m, x, mean, deviation):
    return m.a(x) * deviation + mean


def decoded_before_a_slice(m, x, mean, deviation):
    return (m.a(x).repeat(1, 2) * deviation + mean)[:, :3]


def decoded_after_a_join(m, x, mean, deviation):
    joined = torch.stack([mean.expand(-1, 3), deviation.expand(-1, 3), m.a(x)], dim=-1)
    return joined[..., 2] * joined[..., 1] + joined[..., 0]


@pytest.mark.parametrize("wiring", [decoded_directly, decoded_before_a_slice, decoded_after_a_join])
def test_an_affine_network_on_normalised_windows_is_affine_in_what_the_baseline_gets(wiring):
    x, mean, deviation = draw(40, 8), draw(40, 1), draw(40, 1, seed=1).exp()
    net = Wired(wiring, a=nn.Linear(8, 3))
    seen = read(supervised, net, x, mean, deviation, draw(40, 3))
    fitted = seen.inputs @ torch.linalg.lstsq(seen.inputs, seen.predictions).solution
    assert seen.main_shape == (8,)
    torch.testing.assert_close(fitted, seen.predictions, atol=1e-3, rtol=0)


CAUSAL = {
    "recurrent": lambda: Wired(lambda m, x: m.a(x)[0], a=nn.GRU(1, 1, batch_first=True)),
    "convolution": lambda: Wired(lambda m, x: m.a(F.pad(x.mT, (2, 0))).mT, a=nn.Conv1d(1, 1, 3)),
    "step by step": lambda: nn.Linear(1, 1),
    "attention": lambda: Wired(
        lambda m, x: m.c(m.b(m.a(x), torch.ones(8, 8, dtype=torch.bool).triu(1))),
        a=nn.Linear(1, 4),
        b=nn.TransformerEncoderLayer(4, 2, 8, batch_first=True).eval(),
        c=nn.Linear(4, 1),
    ),
}


@pytest.mark.parametrize("name", CAUSAL)
@pytest.mark.parametrize("samples", [2, 12])
def test_a_causal_model_is_scored_where_the_baseline_cannot_copy(name, samples):
    series = SERIES[:samples]
    seen = read(supervised, CAUSAL[name](), series[:, :-1], series[:, 1:])
    assert_close(seen.weights, (torch.arange(8) == 7)[:, None].expand(samples, 8, 1))
    assert "last step only" in seen.notes[0]


def test_causality_is_found_behind_batch_norm_and_a_layer_of_zeros():
    net = nn.Sequential(nn.Conv1d(1, 2, 1), nn.BatchNorm1d(2), nn.Conv1d(2, 1, 1))
    nn.init.zeros_(net[2].weight)
    seen = read(lambda net, s: F.mse_loss(net(s[..., :-1]), s[..., 1:]), net, SERIES.mT)
    assert_close(seen.weights[0, 0], torch.arange(8) == 7)
    assert net[1].num_batches_tracked == 1


def test_a_copy_on_each_samples_own_scale():
    series = draw(12, 9, 1)
    rescaled = series.exp() * draw(12, 1, 1).exp() + 100 * draw(12, 1, 1, seed=1)
    seen = read(supervised, CAUSAL["recurrent"](), series[:, :-1], rescaled[:, 1:])
    assert_close(seen.weights[0, :, 0], torch.arange(8) == 7)


def test_noise_on_the_true_steps_does_not_hide_the_copy():
    series = draw(40, 9, 1)
    seen = read(supervised, nn.Linear(1, 1), series[:, :-1] + 0.2 * draw(40, 8, 1), series[:, 1:])
    assert_close(seen.weights[0, :, 0], torch.arange(8) == 7)


@pytest.mark.parametrize("horizon", [2, 4, 16])
def test_a_local_forecaster_of_a_persistent_series_is_not_taken_for_causal(horizon):
    walks = 30 * draw(64, 1, 3) + draw(64, 16 + horizon, 3).cumsum(1)
    net = nn.Sequential(nn.AdaptiveAvgPool2d((horizon, 3)), nn.Linear(3, 3))
    assert read(supervised, net, walks[:, :16], walks[:, 16:]).weights is None


def test_a_model_that_shifts_its_own_input():
    net = Wired(lambda m, x: m.a(F.pad(x, (0, 0, 1, -1))), a=CAUSAL["recurrent"]())
    seen = read(lambda net, x: F.mse_loss(net(x), x), net, SERIES)
    assert_close(seen.inputs, F.pad(SERIES[:, :-1], (0, 0, 0, 1)))
    assert_close(seen.weights[0, :, 0], torch.arange(9) == 8)


def test_only_a_model_that_looks_back_and_never_on_is_causal():
    whole = Wired(lambda m, x: m.a(x.mT).mT, a=nn.Linear(8, 8))
    assert read(supervised, whole, SERIES[:, :-1], SERIES[:, 1:]).weights is None
    seen = read(supervised, CAUSAL["recurrent"](), SERIES, draw(12, 9, 1, seed=1))
    assert_close(seen.weights[0, :, 0], torch.arange(9) == 8)
    assert read(supervised, CAUSAL["recurrent"](), SERIES, SERIES).weights is None
    for local in (nn.Conv1d(1, 1, 1), nn.Conv1d(1, 1, 3, padding=1)):
        assert read(supervised, local, SERIES.mT, draw(12, 1, 9, seed=1)).weights is None


def test_columns_that_the_model_never_reads_are_withheld():
    def wiring(m, past, future):
        known = torch.cat([past, future], 1)[..., 1]
        return m.a(torch.cat([past[..., 0], known], 1))

    past, future = draw(12, 6, 2), draw(12, 3, 2)
    seen = read(supervised, Wired(wiring, a=nn.Linear(15, 3)), past, future, future[..., 0].exp())
    shown = future * torch.tensor([0, 1])
    assert_close(seen.inputs, torch.cat([past.flatten(1), shown.flatten(1)], 1))


def test_steps_along_the_first_axis_are_refused():
    net = Wired(lambda m, x: m.a(x)[0], a=nn.RNN(1, 1))
    with pytest.raises(LinbenchError, match="samples first"):
        read(supervised, net, SERIES, SERIES.exp())


def test_scaling_by_the_batchs_largest_value_does_not_make_it_a_sequence():
    x = torch.cat([X[:1] + 9, X[1:]])
    seen = read(supervised, Wired(lambda m, x: m.a(x / x.max()), a=nn.Linear(8, 3)), x, Y)
    assert_close(seen.inputs, x)


def test_a_model_is_examined_once_whatever_the_sizes(monkeypatch):
    reader, net = Reader(), CAUSAL["recurrent"]()
    read(supervised, net, SERIES[:, :-1], SERIES[:, 1:], reader=reader)
    monkeypatch.setattr(RecordedModel, "wiring", lambda *arguments: 1 / 0)
    shorter = SERIES[:, :4], SERIES[:, 1:5]
    assert_close(read(supervised, net, *shorter, reader=reader).weights[0, :, 0], torch.eye(4)[3])
    assert "There is no verdict" in read(supervised, net, *shorter).notes[0]


NARROW = nn.Sequential(nn.Linear(8, 2), nn.Linear(2, 8))
EVALUATIONS = {
    "sample by sample": lambda net, x, y: F.mse_loss(torch.stack([net(row) for row in x]), y),
    "in chunks": lambda net, x, y: F.mse_loss(torch.cat([net(c) for c in x.split(5)]), y),
    "a loss for each chunk": lambda net, x, y: sum(
        F.mse_loss(net(x[at : at + 5]), y[at : at + 5]) for at in (0, 5, 10)
    ),
    "chunks that are scaled": lambda net, x, y: sum(
        F.mse_loss(net(x[at : at + 5] * 1), y[at : at + 5] * 1) for at in (0, 5, 10)
    ),
}


@pytest.mark.parametrize("name", EVALUATIONS)
def test_a_batch_in_pieces(name):
    seen = read(EVALUATIONS[name], NARROW, X, X.exp())
    assert_close(seen.inputs, X)
    assert_close(seen.targets, X.exp())
    assert_close(seen.predictions, NARROW(X))
    assert (seen.rank, seen.weights) == (2, None)


def test_sliding_windows():
    def step(net, x, y):
        total, count = torch.zeros_like(y), torch.zeros(1, 1, 8)
        windows = net(torch.cat([x[..., at : at + 4] for at in (0, 2, 4)]))
        for at, window in zip((0, 2, 4), windows.chunk(3), strict=True):
            total[..., at : at + 4] += window
            count[..., at : at + 4] += 1
        return F.mse_loss(total / count, y)

    net, x = nn.Conv1d(1, 1, 1), X[:, None]
    seen = read(step, net, x, x.exp())
    assert_close(seen.inputs, x)
    assert_close(seen.predictions, net(x))
    assert seen.notes == ()


@pytest.mark.parametrize("merged", [True, False])
def test_windows_cut_in_the_step_are_the_samples(merged):
    def step(net, series):
        windows = series.unfold(1, 16, 1).flatten(0, int(merged))
        return F.mse_loss(net(windows[..., :8]), windows[..., 8:])

    seen = read(step, NARROW, draw(2, 60))
    assert (seen.inputs.shape, seen.rank) == ((90, 8), 2)
