"""Rank is measured: the fewest numbers per sample on the way from input to prediction."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench import LinbenchError
from tests.callback.support import (
    TRAIN,
    VAL,
    System,
    assert_autoencoded,
    loader,
    network,
    run,
    trainer,
)


class Wired(nn.Module):
    def __init__(self, wiring, **parts):
        super().__init__()
        self.wiring = wiring
        for name, part in parts.items():
            self.add_module(name, part)

    def forward(self, x):
        return self.wiring(self, x)


def dense(wiring, **sizes):
    parts = {name: nn.Linear(*size) for name, size in sizes.items()}
    return Wired(lambda m, x: wiring(m, x.flatten(1)).view_as(x), **parts)


def vae(m, x):
    mean, log_variance = m.down(x).chunk(2, dim=1)
    return m.up(mean + torch.randn_like(mean) * (log_variance / 2).exp())


def unet(m, x):
    fine = m.fine(x)
    return m.out(torch.cat([F.interpolate(m.coarse(fine), scale_factor=2), fine], dim=1))


def written_in_place(m, x):
    output = m.up(m.down(x))
    output[:, :4] = x[:, :4]
    return output


def through_numpy(m, x):
    return m.up(m.down(x)) + torch.from_numpy(x.numpy() * 0.5)


def flat_through_numpy(m, x):
    kept = torch.from_numpy(x[:, :4].numpy().flatten()).view(-1, 4)
    return m.up(m.down(x)) + F.pad(kept, (0, 12))


def standardised(m, x):
    mean = x.mean(dim=1, keepdim=True)
    return m.up(m.down(x - mean)) + mean


NETWORKS = {
    "deep": (
        2,
        lambda: dense(lambda m, x: m.c(m.b(m.a(x).relu())), a=(16, 9), b=(9, 2), c=(2, 16)),
    ),
    "wide": (16, lambda: network(40)),
    "batch norm": (3, lambda: network(3, nn.BatchNorm1d(3), nn.Dropout(0.2))),
    "convolutional": (
        8,
        lambda: nn.Sequential(nn.Conv2d(1, 2, 2, 2), nn.ReLU(True), nn.ConvTranspose2d(2, 1, 2, 2)),
    ),
    "pooled": (4, lambda: nn.Sequential(nn.MaxPool2d(2), nn.ConvTranspose2d(1, 1, 2, 2))),
    "unpooled": (
        8,
        lambda: Wired(
            lambda m, x: m.out(F.max_unpool2d(*F.max_pool2d(x, 2, return_indices=True), 2)),
            out=nn.Conv2d(1, 1, 1),
        ),
    ),
    "vae": (3, lambda: dense(vae, down=(16, 6), up=(3, 16))),
    "vae of distributions": (
        3,
        lambda: dense(
            lambda m, x: m.up(torch.distributions.Normal(m.mean(x), m.spread(x).exp()).rsample()),
            mean=(16, 3),
            spread=(16, 3),
            up=(3, 16),
        ),
    ),
    "residual": (16, lambda: dense(lambda m, x: x + m.up(m.down(x)), down=(16, 3), up=(3, 16))),
    "residual inside": (
        5,
        lambda: dense(
            lambda m, x: m.up((z := m.down(x)) + m.b(m.a(z))),
            down=(16, 5),
            a=(5, 2),
            b=(2, 5),
            up=(5, 16),
        ),
    ),
    "parallel": (
        5,
        lambda: dense(
            lambda m, x: m.b(m.a(x)) + m.d(m.c(x)), a=(16, 2), b=(2, 16), c=(16, 3), d=(3, 16)
        ),
    ),
    "u-net": (
        4,
        lambda: nn.Sequential(
            Wired(
                unet, fine=nn.Conv2d(1, 1, 2, 2), coarse=nn.Conv2d(1, 2, 2), out=nn.Conv2d(3, 1, 1)
            ),
            nn.Upsample(scale_factor=2),
        ),
    ),
    "tied weights": (3, lambda: dense(lambda m, x: m.down(x) @ m.down.weight, down=(16, 3))),
    "skip in place": (7, lambda: dense(written_in_place, down=(16, 3), up=(3, 16))),
    "skip through NumPy": (16, lambda: dense(through_numpy, down=(16, 3), up=(3, 16))),
    "flat skip through NumPy": (7, lambda: dense(flat_through_numpy, down=(16, 3), up=(3, 16))),
    "detached skip": (
        16,
        lambda: dense(lambda m, x: m.up(m.down(x)) + x.detach().data, down=(16, 3), up=(3, 16)),
    ),
    "own mean added back": (4, lambda: dense(standardised, down=(16, 3), up=(3, 16))),
    "attention": (
        8,
        lambda: Wired(
            lambda m, x: m.up(m.mix(m.down(x[:, 0])))[:, None],
            down=nn.Linear(4, 2),
            mix=nn.TransformerEncoderLayer(2, 2, 4, batch_first=True),
            up=nn.Linear(2, 4),
        ),
    ),
    "recurrent": (
        5,
        lambda: Wired(
            lambda m, x: m.up(m.down(x[:, 0])[1][0]).view_as(x),
            down=nn.GRU(4, 5, batch_first=True),
            up=nn.Linear(5, 16),
        ),
    ),
}


@pytest.mark.filterwarnings("ignore:.*only rounding")
@pytest.mark.parametrize("name", NETWORKS)
def test_measured_rank(name):
    rank, build = NETWORKS[name]
    callback, _ = run(System(build()), max_epochs=1)
    assert callback.rank == callback.baseline.rank == rank


@pytest.mark.parametrize(
    "name", ["deep", "parallel", "skip in place", "own mean added back", "u-net"]
)
def test_no_jacobian_exceeds_the_measured_rank(name):
    rank, build = NETWORKS[name]
    net = build().double()
    jacobian = torch.autograd.functional.jacobian(net, VAL[:1].double()).view(16, 16)
    assert torch.linalg.matrix_rank(jacobian) <= rank


def compile_part(module):
    module.net = torch.compile(module.net, backend="aot_eager")
    return module


def compile_in_place(module):
    module.net.compile(backend="aot_eager")
    return module


@pytest.mark.parametrize(
    "compiled", [compile_part, compile_in_place, lambda m: torch.compile(m, backend="aot_eager")]
)
def test_compiled_modules_are_measured_and_unharmed(compiled):
    def build():
        torch.compiler.reset()
        torch.manual_seed(0)
        return System(network(3, nn.BatchNorm1d(3), nn.Dropout(0.2)))

    plain = build()
    trainer().fit(compiled(plain), loader(TRAIN), loader(VAL))
    watched = build()
    _, logged = run(compiled(watched))
    torch.testing.assert_close(watched.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert_autoencoded(logged, watched.eval().net(VAL))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_asks_for_what_it_hides():
    module = System(torch.jit.script(network()))
    with pytest.raises(LinbenchError, match=r"TorchScript.*rank="):
        run(module)
    arguments = {"pair": lambda x: (x, x), "predict": lambda m, x: m.net(x), "rank": 3}
    assert_autoencoded(run(module, arguments=arguments)[1], module.net(VAL))
