"""A neural ODE, solved by torchdiffeq's adaptive solver."""

import torch
from torch import nn
from torch.nn import functional
from torchdiffeq import odeint

from ecosystem.case import Case
from ecosystem.common import fields, in_lightning, read_keys

STATE = 4
TIMES = torch.linspace(0, 2, 6)
START = fields(72, STATE)
LATER = torch.stack([START * time.cos() + START.roll(1, 1).tanh() * time for time in TIMES[1:]], 1)


class NeuralODE(nn.Module):
    def __init__(self):
        super().__init__()
        self.velocity = nn.Sequential(nn.Linear(STATE, 16), nn.Tanh(), nn.Linear(16, STATE))

    def forward(self, start):
        """(samples, state) to (samples, later times, state)."""
        path = odeint(lambda time, state: self.velocity(state), start, TIMES, rtol=1e-5, atol=1e-7)
        return path[1:].transpose(0, 1)


def mse(network, batch):
    return functional.mse_loss(network(batch["start"]), batch["later"])


CASES = [
    Case(
        "NeuralODE",
        "A state of 4 numbers to five later states; the solver chooses its own steps",
        in_lightning(NeuralODE, mse, start=START, later=LATER),
        read_keys(["start"], "later"),
        STATE,
        ["network.forward"],
    )
]
