"""The measured rank against the Jacobian's, which for an affine model is the true one."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench.tracing.rank import traced_call
from tests.tracing.reading import Wired, draw


def core(m, x):
    return m.up(m.down(x))


def own_means(x):
    return [row.mean().item() for row in x]


WIRINGS = {
    "complex": lambda m, x: m.up(
        torch.view_as_real(torch.fft.fft(torch.view_as_complex(m.down(x).view(-1, 2, 2)))).flatten(
            1
        )
    ),
    "few modes": lambda m, x: (
        torch.fft.irfft(F.pad(torch.fft.rfft(x)[:, 1:4], (1, 3))) @ m.mix.weight
    ),
    "loop": lambda m, x: torch.stack([core(m, row) for row in x]),
    "split": lambda m, x: torch.cat([core(m, part) for part in x.split(2)]),
    "items in a tensor": lambda m, x: core(m, x) + torch.tensor(own_means(x))[:, None],
    "items as scalars": lambda m, x: torch.stack(
        [row + 2 * mean for row, mean in zip(core(m, x), own_means(x), strict=True)]
    ),
    "list": lambda m, x: core(m, x) + F.pad(torch.tensor(x[:, :3].tolist()), (0, 9)),
}


@pytest.mark.parametrize("name", WIRINGS)
@pytest.mark.parametrize("samples", [1, 7])
def test_affine_models(name, samples):
    layers = {"down": nn.Linear(12, 4), "up": nn.Linear(4, 12), "mix": nn.Linear(12, 12)}
    net = Wired(WIRINGS[name], **layers)
    with torch.no_grad():
        jacobian = net(torch.eye(12)) - net(torch.zeros(12, 12))
        _, rank = traced_call(lambda net, x: net(x), net, draw(samples, 12))
    assert rank == torch.linalg.matrix_rank(jacobian, atol=1e-5)
