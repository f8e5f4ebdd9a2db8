"""A neural controlled differential equation. Its batches hold spline coefficients."""

import torchcde
from torch import nn
from torch.nn import functional

from ecosystem.case import Case, Reading
from ecosystem.common import fields, in_lightning, response

CHANNELS, HIDDEN = 2, 3
SERIES = fields(72, CHANNELS, 6)
COEFFICIENTS = torchcde.hermite_cubic_coefficients_with_backward_differences(SERIES.mT)


class NeuralCDE(nn.Module):
    def __init__(self):
        super().__init__()
        self.initial, self.readout = nn.Linear(CHANNELS, HIDDEN), nn.Linear(HIDDEN, 6)
        self.field = nn.Sequential(
            nn.Linear(HIDDEN, 16), nn.ReLU(), nn.Linear(16, HIDDEN * CHANNELS), nn.Tanh()
        )

    def forward(self, coefficients):
        path = torchcde.CubicSpline(coefficients)
        states = torchcde.cdeint(
            path,
            lambda time, state: self.field(state).view(-1, HIDDEN, CHANNELS),
            self.initial(path.evaluate(path.interval[0])),
            path.interval,
            adjoint=False,
            method="rk4",
            options={"step_size": 1.0},
        )
        return self.readout(states[:, -1])


def mse(network, batch):
    return functional.mse_loss(network(batch["coefficients"]), batch["y"])


def read(step):
    """The model reads the first value and the derivative, from which the later values follow."""
    values, derivative = step.batch["coefficients"].tensor_split([CHANNELS], dim=-1)
    predictions = step.result("network.forward")
    return [Reading([values[:, 0], derivative], step.batch["y"], predictions, optional=[values])]


CASES = [
    Case(
        "NeuralCDE",
        "A cubic spline drives a state of 3 numbers",
        in_lightning(NeuralCDE, mse, coefficients=COEFFICIENTS, y=response(SERIES)[:, 0]),
        read,
        HIDDEN,
        ["network.forward"],
    )
]
