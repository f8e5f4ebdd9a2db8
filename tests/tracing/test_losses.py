"""Whatever the loss, the prediction, the target and the weight of each element are found."""

from functools import partial

import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence
from torchmetrics.functional.image import structural_similarity_index_measure as ssim

from linbench import LinbenchError
from linbench.tracing.reader import Reader
from tests.tracing.reading import assert_close, draw, read

X, Y = draw(12, 5, 4), draw(12, 5, 3)
MASK = draw(12, 5, 3, seed=1) > -0.5
NET = nn.Linear(4, 3)
LATITUDE = torch.linspace(0.2, 1.8, 5)[:, None]


def frozen(values):
    return nn.Parameter(values, requires_grad=False)


def blanked(values, mask):
    values = values.clone()
    values[~mask] = 0
    return values


MASKED = {
    "product": lambda p, y, m: ((p - y) ** 2 * m).sum() / m.sum(),
    "product of floats": lambda p, y, m: ((p - y).abs() * m.float()).mean(),
    "inside the square": lambda p, y, m: ((p - y) * m).square().mean(),
    "mean of each sample": lambda p, y, m: (
        ((p - y) ** 2 * m.float()).sum((1, 2)) / m.sum((1, 2))
    ).mean(),
    "norm of each sample": lambda p, y, m: ((p - y) * m.float()).flatten(1).norm(dim=1).mean(),
    "unreduced": lambda p, y, m: (F.huber_loss(p, y, reduction="none") * m).mean(),
    "where": lambda p, y, m: torch.where(m, (p - y) ** 2, 0).mean(),
    "masked_fill": lambda p, y, m: (p - y).abs().masked_fill_(~m, 0).mean(),
    "indexed error": lambda p, y, m: (p - y).square()[m].mean(),
    "both indexed": lambda p, y, m: F.mse_loss(p[m], y[m]),
    "both selected": lambda p, y, m: F.l1_loss(p.masked_select(m), y.masked_select(m)),
    "both flattened": lambda p, y, m: F.mse_loss(p.view(-1)[m.view(-1)], y.view(-1)[m.view(-1)]),
    "both multiplied": lambda p, y, m: F.mse_loss(p * m, m * y),
    "both filled": lambda p, y, m: F.mse_loss(p.masked_fill(~m, 0), y.masked_fill(~m, 0)),
    "prediction filled in": lambda p, y, m: F.mse_loss(torch.where(m, p, y), y),
    "prediction blended": lambda p, y, m: F.mse_loss(p * m + y * ~m, y),
    "prediction blanked": lambda p, y, m: F.mse_loss(p * m.float(), y),
    "assigned": lambda p, y, m: (p - y).index_put_((~m,), torch.tensor(0.0)).square().mean(),
    "both assigned": lambda p, y, m: F.mse_loss(blanked(p, m), blanked(y, m)),
    "likelihood": lambda p, y, m: -(D.StudentT(3, p, p.exp()).log_prob(y) * m).mean(),
    "relative": lambda p, y, m: ((p - y).abs() * (m / y.abs())).mean(),
}


@pytest.mark.parametrize("name", MASKED)
def test_masks(name):
    reader = Reader()
    for mask in (torch.ones_like(MASK), MASK):  # the first batch need not show any padding
        seen = read(lambda net, x, y, m: MASKED[name](net(x), y, m), NET, X, Y, mask, reader=reader)
        assert (seen.weights is None) == bool(mask.all())
    assert_close(seen.weights, MASK)
    assert_close(seen.inputs, X)
    assert_close(seen.targets[MASK], Y[MASK])
    assert_close(seen.predictions[MASK], NET(X)[MASK])
    assert seen.rank == 15
    assert "masks out" in seen.notes[0]


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y: F.mse_loss(p[~y.isnan()], y[~y.isnan()]),
        lambda p, y: (p - y).square().nanmean(),
        lambda p, y: torch.where(y.isfinite(), p - y, 0).abs().mean(),
        lambda p, y: ((p - y.nan_to_num()) ** 2 * (y == y)).mean(),
    ],
)
def test_missing_targets_are_masked_and_made_finite(loss):
    seen = read(lambda net, x, y: loss(net(x), y), NET, X, Y.masked_fill(~MASK, torch.nan))
    assert_close(seen.weights, MASK)
    assert_close(seen.targets, Y * MASK)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda p, y, w: ((p - y) ** 2 * LATITUDE).mean(), lambda w: LATITUDE),
        (lambda p, y, w: ((p - y) ** 2 * (2 - frozen(LATITUDE))).mean(), lambda w: 2 - LATITUDE),
        (lambda p, y, w: ((p - y) * LATITUDE).square().mean(), lambda w: LATITUDE**2),
        (lambda p, y, w: F.mse_loss(p * LATITUDE, y * LATITUDE), lambda w: LATITUDE**2),
        (lambda p, y, w: ((p - y).abs().mean((1, 2)) * w[:, 0, 0]).mean(), lambda w: w),
        (lambda p, y, w: ((p - y) / w).square().mean(), lambda w: w**-2),
        (lambda p, y, w: (p - y)[:, 3:].square().mean(), lambda w: torch.arange(5)[:, None] > 2),
    ],
)
def test_weights(loss, expected):
    weights = draw(12, 1, 1).exp()
    seen = read(lambda net, x, y, w: loss(net(x), y, w), NET, X, Y, weights)
    assert_close(seen.weights, expected(weights).expand(Y.shape))
    assert_close(seen.targets, Y)
    counted = seen.weights > 0
    assert_close(seen.predictions[counted], NET(X)[counted])


@pytest.mark.parametrize("packed", [False, True])
def test_sequences_of_several_lengths(packed):
    def step(net, x, y, lengths):
        output = net(x)
        if packed:
            pack = partial(pack_padded_sequence, batch_first=True, enforce_sorted=False)
            return F.mse_loss(pack(output, lengths).data, pack(y, lengths).data)
        return sum(F.mse_loss(output[i, :n], y[i, :n]) for i, n in enumerate(lengths.tolist()))

    lengths = torch.arange(12) % 3 + 2
    seen = read(step, NET, X, Y, lengths)
    assert_close(seen.weights, (torch.arange(5) < lengths[:, None])[..., None].expand(Y.shape))
    assert seen.rank == 15


def pinball(error, level):
    return torch.max(level * error, (level - 1) * error).mean()


PLAIN = {
    "against zero": lambda p, y: F.mse_loss(p - y, torch.zeros_like(y)),
    "log-cosh": lambda p, y: (p - y).cosh().log().mean(),
    "pinball": lambda p, y: pinball(y - p, 0.5),
    "dead zone": lambda p, y: ((p - y).abs() - 0.3).relu().mean(),
    "less its mean": lambda p, y: (error := p - y).square().mean() - 0.85 * error.mean() ** 2,
    "hardest": lambda p, y: (p - y).square().flatten().topk(20).values.mean(),
    "relative norm": lambda p, y: ((p - y).flatten(1).norm(dim=1) / y.flatten(1).norm(dim=1)).sum(),
    "percentage": lambda p, y: ((p - y).abs() / (p.abs() + y.abs())).mean(),
    "normal": lambda p, y: -D.Independent(D.Normal(p, p.exp()), 2).log_prob(y).mean(),
    "laplace": lambda p, y: -D.Laplace(p, 2).log_prob(y).mean(),
    "gaussian": lambda p, y: F.gaussian_nll_loss(p, y, p.exp()),
    "prior": lambda p, y: F.mse_loss(p, y) + (p - torch.randn_like(p)).square().mean(),
    "by sample": lambda p, y: sum(F.mse_loss(a, b) for a, b in zip(p, y, strict=True)),
    "by channel": lambda p, y: sum(F.l1_loss(p[..., i], y[..., i]) for i in range(3)),
    "permuted": lambda p, y: F.mse_loss(p.transpose(0, 1), y.transpose(0, 1)),
}


@pytest.mark.parametrize("name", PLAIN)
def test_losses_that_count_every_element_alike(name):
    seen = read(lambda net, x, y: PLAIN[name](net(x), y), NET, X, Y)
    assert (seen.weights, seen.notes, seen.rank) == (None, (), 15)
    assert_close(seen.targets, Y)
    assert_close(seen.predictions, NET(X))


@pytest.mark.parametrize(
    ("levels", "central"),
    [([0.1, 0.5, 0.9], [1]), ([0.5, 0.7, 0.9], [0]), ([0.2, 0.8, 0.9], [0, 1])],
)
@pytest.mark.parametrize("looped", [False, True])
def test_of_several_quantiles_the_median_counts(levels, central, looped):
    def step(net, x, y):
        if looped:
            p = net(x)
            return sum(pinball(y - p[..., i], level) for i, level in enumerate(levels))
        return pinball(y[..., None] - net(x), frozen(torch.tensor(levels)))

    seen = read(step, NET, X, Y[..., 0])
    assert seen.weights is None
    assert_close(seen.predictions, NET(X)[..., central].mean(-1))


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y: F.poisson_nll_loss(p, y),
        lambda p, y: -D.Poisson(p.exp()).log_prob(y).mean(),
        lambda p, y: -D.NegativeBinomial(1, logits=p).log_prob(y).mean(),
        lambda p, y: (p.exp() - y * p).mean(),
        lambda p, y: ((rate := p.exp()) - y * (rate + 1e-8).log()).mean(),
    ],
)
def test_a_count_is_predicted_by_its_mean(loss):
    seen = read(lambda net, x, y: loss(net(x), y), NET, X, Y.exp().round())
    assert_close(seen.predictions, NET(X).exp())


def cropped_ssim(a, b):
    a, b = (F.pad(image, [2] * 4, mode="reflect") for image in (a, b))
    ma, mb, aa, bb, ab = (F.avg_pool2d(it, 5, 1) for it in (a, b, a * a, b * b, a * b))
    means = (2 * ma * mb + 1e-4) / (ma**2 + mb**2 + 1e-4)
    spreads = (2 * (ab - ma * mb) + 9e-4) / (aa + bb - ma**2 - mb**2 + 9e-4)
    return (means * spreads)[..., 2:-2, 2:-2].mean((1, 2, 3)).relu().mean()


@pytest.mark.parametrize("similarity", [partial(ssim, data_range=1.0), cropped_ssim])
def test_ssim_after_a_model_that_subtracts_its_noise(similarity):
    net, noisy, clean = (
        nn.Conv2d(1, 1, 3, padding=1),
        draw(3, 1, 16, 16),
        draw(3, 1, 16, 16, seed=1),
    )
    seen = read(lambda net, x, y: 1 - similarity(x - net(x), y), net, noisy, clean)
    assert_close(seen.targets, clean)
    assert_close(seen.predictions, noisy - net(noisy))
    assert seen.weights is None


@pytest.mark.parametrize(
    "loss", [lambda p, y: -F.cosine_similarity(p, y).mean(), lambda p, y: -(p * y).mean()]
)
def test_what_is_not_least_at_the_target_is_no_loss(loss):
    with pytest.raises(LinbenchError, match="saw no loss"):
        read(lambda net, x, y: loss(net(x), y), NET, X, Y)


def test_a_mean_that_is_found_by_sampling_leaves_the_generator_alone():
    class Sampled(D.Normal):
        @property
        def mean(self):
            return self.sample((3,)).mean(0)

    before = torch.get_rng_state()
    read(lambda net, x, y: -Sampled(net(x), 1).log_prob(y).mean(), NET, X, Y)
    assert torch.equal(torch.get_rng_state(), before)


def test_tensor_subclasses():
    class Labelled(torch.Tensor):
        pass

    def step(net, x, y):
        return F.mse_loss(net(x.as_subclass(Labelled)).as_subclass(torch.Tensor), y)

    seen = read(step, NET, X, Y.as_subclass(Labelled))
    assert type(seen.targets) is torch.Tensor
    assert_close(seen.inputs, X)
    assert_close(seen.predictions, NET(X))
