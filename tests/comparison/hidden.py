"""Tasks whose linear structure no baseline can learn from a few samples, and models that know it.

The truth is x @ MATRIX for 60 inputs, and training has 20 samples. So a model that is handed the
matrix is far ahead of any closed form, by a linear map alone.
"""

import torch
from torch import nn

FEATURES, OUTPUTS, NOISE = 60, 12, 0.1


class Knows(nn.Module):
    """x @ matrix + bend · (x @ matrix)²."""

    def __init__(self, seed=0, bend=0.0, rank=None):
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        self.down = nn.Linear(FEATURES, rank or OUTPUTS)
        self.up = nn.Linear(rank or OUTPUTS, OUTPUTS)
        for layer in (self.down, self.up):
            for values in layer.parameters():
                values.data = torch.randn(values.shape, generator=generator)
                values.data /= layer.in_features**0.5
        self.bend = bend

    def forward(self, x):
        outputs = self.up(self.down(x))
        return outputs + self.bend * outputs**2 if self.bend else outputs


def samples(truth, count, seed, inputs=None):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, FEATURES, generator=generator) if inputs is None else inputs(count)
    with torch.no_grad():
        y = truth(x)
    return x, y + NOISE * torch.randn(y.shape, generator=generator)


def splits(truth, test=200, seed=0, inputs=None):
    """(train, test), each as (inputs, targets)."""
    return samples(truth, 20, 2 * seed + 100, inputs), samples(truth, test, 2 * seed + 101, inputs)


def assert_linear_win(report):
    assert report.interval[1] < -0.2
    assert report.verdict == "ties"
    assert report.nonlinear_interval[1] >= -1e-4
    assert report.nonlinear_gap > -0.1
    assert "a linear map inside it does as well" in str(report)


def assert_nonlinear_win(report):
    assert report.verdict == "beats"
    assert report.gap <= report.nonlinear_gap + 1e-9
    assert report.nonlinear_interval[1] < -0.3
