"""The baseline never gets what the model cannot see, or else there is no verdict."""

import ctypes

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from linbench import LinbenchError, compare
from linbench.tracing.reader import Reader
from tests.callback.support import System, loader, run
from tests.tracing.reading import Wired, assert_close, draw, read


def next_step(net, series):
    return F.mse_loss(net(series[:, :-1]).float(), series[:, 1:])


def by_fft(m, x):
    steps = x.shape[1]
    spectra = [torch.fft.rfft(it.float(), 2 * steps, dim=1) for it in (x, m.a.weight[None, :steps])]
    return torch.fft.irfft(spectra[0] * spectra[1], dim=1)[:, :steps]


def attention(m, x):
    heads = m.a(x).view(len(x), -1, 2, 4).transpose(1, 2)
    mixed = F.scaled_dot_product_attention(heads, heads, heads, is_causal=True)
    return m.b(mixed.transpose(1, 2).contiguous().view(len(x), -1, 8))


class NoBackward(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x * 1)


CAUSAL = {
    "fft": lambda: Wired(by_fft, a=nn.Embedding(400, 1)),
    "attention": lambda: Wired(attention, a=nn.Linear(1, 8), b=nn.Linear(8, 1)),
    "no backward pass": lambda: Wired(
        lambda m, x: NoBackward.apply(m.a(x)[0]), a=nn.GRU(1, 1, batch_first=True)
    ),
}


@pytest.mark.parametrize("name", CAUSAL)
@pytest.mark.parametrize(("samples", "steps"), [(1, 9), (16, 9), (6, 300)])
@pytest.mark.parametrize("autocast", [False, True])
def test_a_causal_model_is_scored_on_its_last_step(name, samples, steps, autocast):
    series = draw(samples, steps + 1, 1)
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        seen = read(next_step, CAUSAL[name](), series)
    assert_close(seen.weights[0, :, 0], torch.arange(steps) == steps - 1)
    assert_close(seen.inputs, series[:, :-1])


@pytest.mark.parametrize("samples", [2, 12])
def test_a_model_of_the_next_patch_is_scored_on_the_last_one(samples):
    def wiring(m, x):
        return m.b(m.a(x.view(len(x), 4, 3))[0]).view(len(x), 12)

    net = Wired(wiring, a=nn.GRU(3, 8, batch_first=True), b=nn.Linear(8, 3))
    seen = read(lambda net, s: F.mse_loss(net(s[:, :12]), s[:, 3:]), net, draw(samples, 15))
    assert_close(seen.weights[0], torch.arange(12) >= 9)


def masked_convolution(shown):
    def wiring(m, x):
        return F.conv2d(x, m.a.weight * shown.view(1, 1, 3, 3), padding=1)

    net = Wired(wiring, a=nn.Conv2d(1, 1, 3))
    return read(lambda net, x: F.mse_loss(net(x), x), net, draw(12, 1, 6, 6))


def test_a_network_with_a_blind_spot_is_refused():
    with pytest.raises(LinbenchError, match="blind-spot"):
        masked_convolution(torch.arange(9) != 4)


def test_a_model_of_the_next_pixel_is_scored_on_the_last_one():
    seen = masked_convolution(torch.arange(9) < 4)
    assert_close(seen.weights[0].flatten(), torch.arange(36) == 35)
    assert not seen.inputs[..., -1, -1].any()


@pytest.mark.parametrize("seed", range(8))
def test_an_autoencoder_of_sparse_pictures_has_no_blind_spot(seed):
    torch.manual_seed(seed)
    net = nn.Sequential(
        nn.Conv2d(1, 2, 3, padding=1), nn.MaxPool2d(2), nn.ConvTranspose2d(2, 1, 2, 2), nn.ReLU()
    )
    pictures = (draw(8, 1, 8, 8, seed=seed) - 0.3).relu()
    assert read(lambda net, x: F.mse_loss(net(x), x), net, pictures).weights is None


def test_a_causal_model_on_packed_sequences():
    def step(net, series, lengths):
        packed = pack_padded_sequence(series[:, :-1], lengths, batch_first=True)
        return F.mse_loss(pad_packed_sequence(net(packed)[0], True)[0], series[:, 1:])

    lengths = torch.tensor([8] + [5] * 11)
    seen = read(step, nn.GRU(1, 1, batch_first=True), draw(12, 9, 1), lengths)
    assert "last step only" in seen.notes[0]


def test_a_past_that_an_untrained_network_forgets_is_not_withheld():
    rnn = nn.RNN(1, 1, batch_first=True)
    rnn.weight_hh_l0.data.fill_(0.01)
    net = Wired(lambda m, x, z: m.a(x) + m.b(z)[0][:, -1], a=nn.Linear(40, 1), b=rnn)
    x, z = draw(12, 40), draw(12, 20, 1)
    seen = read(lambda net, x, z, y: F.mse_loss(net(x, z), y), net, x, z, draw(12, 1))
    assert_close(seen.inputs, torch.cat([x, z.flatten(1)], 1))


def test_a_future_that_lies_in_a_long_input_is_withheld():
    def wiring(m, window):
        return m.a(torch.cat([window[:, :200, 0], window[..., 1]], 1))

    window = draw(12, 260, 2)
    net = Wired(wiring, a=nn.Linear(460, 60))
    seen = read(lambda net, x: F.mse_loss(net(x), x[:, 200:, 0]), net, window)
    assert not torch.isin(seen.targets, seen.inputs).any()


def test_an_input_without_numbers():
    net = Wired(lambda m, x, none: m.a(torch.cat([x, none], 1)), a=nn.Linear(4, 2))
    step = lambda net, x, none, y: F.mse_loss(net(x, none), y)  # noqa: E731
    assert_close(read(step, net, draw(12, 4), draw(12, 0), draw(12, 2)).inputs, draw(12, 4))


IMAGES = draw(20, 1, 4, 4)


def patches(images):
    return torch.einsum("nchpwq->nhwpqc", images.view(-1, 1, 2, 2, 2, 2)).reshape(-1, 4, 4)


def take(values, at):
    return values.gather(1, at[..., None].expand(-1, -1, values.shape[-1]))


class MaskedAutoencoder(nn.Module):
    def __init__(self, drop):
        super().__init__()
        self.drop, self.embed, self.decode = drop, nn.Conv2d(1, 3, 2, 2), nn.Linear(3, 16)

    def forward(self, images):
        order = torch.rand(len(images), 4).argsort(1)
        self.hidden = torch.ones(len(images), 4).scatter(1, order[:, :2], 0)
        tokens = self.embed(images).flatten(2).mT
        kept = take(tokens, order[:, :2]) if self.drop else tokens * (1 - self.hidden[..., None])
        return self.decode(kept.sum(1)).view(-1, 4, 4), self.hidden, order[:, 2:]


def weighted_patches(net, images):
    predicted, hidden, _ = net(images)
    return ((predicted - patches(images)).square().mean(-1) * hidden).sum() / hidden.sum()


def normalised_patches(net, images):
    predicted, hidden, _ = net(images)
    targets = F.layer_norm(patches(images), [4])
    return F.mse_loss(predicted[hidden > 0], targets[hidden > 0])


def gathered_patches(net, images):
    predicted, _, places = net(images)
    return F.mse_loss(take(predicted, places).tanh(), take(patches(images), places))


@pytest.mark.parametrize("step", [weighted_patches, normalised_patches, gathered_patches])
@pytest.mark.parametrize("drop", [True, False])
def test_patches_that_are_dropped_after_the_embedding(step, drop):
    seen = read(step, net := MaskedAutoencoder(drop), IMAGES)
    hidden = net.hidden[..., None].expand(-1, -1, 4)
    assert_close(patches(seen.inputs), patches(IMAGES) * (1 - hidden))
    assert_close(seen.weights if step is normalised_patches else patches(seen.weights), hidden)


def test_a_head_on_the_hidden_patches_alone_is_no_bottleneck():
    def step(net, x):
        shown, hidden = torch.rand(len(x), 8).argsort(1).split([7, 1], 1)
        tokens = net[1](take(net[0](x), shown).sum(1)).view(-1, 8, 5)
        return F.mse_loss(net[2](take(tokens, hidden)), take(x, hidden))

    net = nn.ModuleList([nn.Linear(2, 6), nn.Linear(6, 40), nn.Linear(5, 2)])
    assert read(step, net, draw(12, 8, 2)).rank == 6


def test_a_mask_that_the_batch_shares_is_followed_from_batch_to_batch():
    def step(net, x):
        shown, hidden = torch.randperm(8).split([3, 5])
        drawn.append(hidden)
        return F.mse_loss(net[1](net[0](x)[:, shown].sum(1)).view_as(x)[:, hidden], x[:, hidden])

    net, reader, drawn = nn.ModuleList([nn.Linear(2, 3), nn.Linear(3, 16)]), Reader(), []
    for seed in range(3):
        seen = read(step, net, x := draw(12, 8, 2, seed=seed), reader=reader)
        assert_close(seen.inputs, x.index_fill(1, drawn[-1], 0))


def test_dropped_patches_with_a_loss_on_all_are_refused():
    with pytest.raises(LinbenchError, match="drops other parts of each sample"):
        read(lambda net, x: F.mse_loss(net(x)[0], patches(x)), MaskedAutoencoder(True), IMAGES)


def test_inputs_and_targets_that_are_picked_alike_stay_in_step():
    def step(net, x, y):
        at = torch.rand(12, 9).argsort(1)[:, :5]
        picked.append(take(y, at))
        return F.mse_loss(net(x.gather(1, index := at[..., None])), y.gather(1, index))

    picked = []
    seen = read(step, nn.Linear(1, 1), draw(12, 9, 1), draw(12, 9, 1, seed=1))
    assert_close(seen.targets, picked[0])


def through_a_kernel(allocate):
    def wiring(m, x):
        wide = m.wide(x)
        out = allocate(wide)
        ctypes.memmove(out.data_ptr(), wide.data_ptr(), wide.nbytes)
        return m.up(m.down(x)) + out.view(-1, 5)

    return Wired(wiring, wide=nn.Linear(8, 5), down=nn.Linear(8, 1), up=nn.Linear(1, 5))


@pytest.mark.parametrize(
    "allocate", [torch.empty_like, torch.zeros_like, lambda like: like.new_empty(like.numel())]
)
def test_a_buffer_that_a_kernel_filled_counts_as_data(allocate):
    net = through_a_kernel(allocate)
    assert read(lambda net, x, y: F.mse_loss(net(x), y), net, draw(12, 8), draw(12, 5)).rank >= 5
    assert compare(net, (draw(90, 8), draw(90, 5)), (draw(30, 8), draw(30, 5))).rank == 5


def test_a_check_that_cannot_run_leaves_no_verdict_and_says_what_to_pass():
    module = System(through_a_kernel(torch.empty_like), lambda m, b: F.mse_loss(m.net(b[0]), b[1]))
    loaders = [loader(draw(count, 8), draw(count, 5)) for count in (90, 30)]
    report = run(module, *loaders)[0].report
    assert (report.verdict, report.conclusive) == (None, False)
    assert "Pass pair=" in str(report)
    assert "Error" not in str(report)
    arguments = {"pair": tuple, "predict": lambda m, x: m.net(x)}
    assert run(module, *loaders, arguments=arguments)[0].report.verdict is not None


def test_a_scripted_branch_cannot_be_checked():
    scripted = torch.jit.trace(torch.tanh, draw(2, 5))
    net = Wired(lambda m, x: m.a(x) + scripted(m.b(x)), a=nn.Linear(8, 5), b=nn.Linear(8, 5))
    module = System(net, lambda m, batch: F.mse_loss(m.net(batch[0]), batch[1]))
    loaders = [loader(draw(count, 8), draw(count, 5)) for count in (90, 30)]
    assert run(module, *loaders)[0].report.verdict is None


def test_the_checks_keep_no_activations_for_a_backward_pass():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda tensor: tensor):
        read(next_step, CAUSAL["attention"](), draw(16, 9, 1))
    assert not saved
