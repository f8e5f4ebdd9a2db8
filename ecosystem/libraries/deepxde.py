"""DeepXDE's DeepONet. As in DeepXDE's own batches, all samples share one grid."""

import torch
from deepxde.nn.pytorch import DeepONetCartesianProd
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset, default_collate

from ecosystem.case import Case, Reading
from ecosystem.common import System, fields, fit, response

POINTS, BASIS = 20, 5
GRID = torch.linspace(0, 1, POINTS)[:, None]
SOURCES = fields(72, 1, POINTS)


def with_grid(samples):
    sources, solutions = default_collate(samples)
    return (sources, GRID), solutions


def mse(network, batch):
    inputs, solutions = batch
    return functional.mse_loss(network(inputs), solutions)


def train(callbacks):
    network = DeepONetCartesianProd([POINTS, 16, BASIS], [1, 16, BASIS], "relu", "Glorot normal")
    pairs = list(TensorDataset(SOURCES[:, 0], response(SOURCES)[:, 0]))
    data = (
        DataLoader(pairs[:48], 16, shuffle=True, collate_fn=with_grid),
        DataLoader(pairs[48:], 16, collate_fn=with_grid),
    )
    fit(System(network, mse), data, callbacks)


def read(step):
    (sources, _), solutions = step.batch
    return [Reading([sources], solutions, step.result("network.forward"))]


CASES = [
    Case(
        "DeepONet",
        "Five basis functions, on a grid that the batch shares",
        train,
        read,
        BASIS,
        ["network.forward"],
    )
]
