"""PINA: a `SupervisedProblem`, a solver and its own Trainer. Its loss takes a residual."""

import torch
from pina import LabelTensor, Trainer
from pina.model import FNO, FeedForward, ResidualFeedForward
from pina.problem.zoo import SupervisedProblem
from pina.solver import SupervisedSingleModelSolver
from torch import nn

from ecosystem.case import Case, Reading
from ecosystem.common import TRAINER, fields, response


def trainer(network, inputs, targets, labelled=False):
    def train(callbacks):
        pair, names = [inputs, targets], [None, None]
        if labelled:
            names = [
                [f"{letter}{k}" for k in range(side.shape[1])]
                for letter, side in zip("xu", pair, strict=True)
            ]
            pair = [LabelTensor(*labels) for labels in zip(pair, names, strict=True)]
        problem = SupervisedProblem(*pair, *names)
        solver = SupervisedSingleModelSolver(problem, network(), use_lt=labelled)
        options = TRAINER | {"max_epochs": 2, "callbacks": callbacks}
        Trainer(solver, batch_size=16, train_size=0.75, val_size=0.25, **options).train()

    return train


def read(step):
    ((_, data),) = step.batch
    inputs, targets, predictions = (
        tensor.as_subclass(torch.Tensor)
        for tensor in (data["input"], data["target"], step.result())
    )
    return [Reading([inputs], targets, predictions)]


def fno():
    return FNO(nn.Linear(1, 4), nn.Linear(4, 1), n_modes=4, dimensions=1, inner_size=4, padding=2)


CURVES = fields(96, 1, 16)
X, U = CURVES[:, 0], response(CURVES)[:, 0]
CASES = [
    Case(
        "FeedForward",
        "Labelled tensors; a hidden layer 3 wide",
        trainer(lambda: FeedForward(16, 16, layers=[12, 3, 12]), X, U, labelled=True),
        read,
        3,
    ),
    Case(
        "ResidualFeedForward",
        "Plain tensors; two gates beside a path 4 wide",
        trainer(lambda: ResidualFeedForward(16, 16, inner_size=4), X, U),
        read,
        4,
    ),
    Case("FNO", "One dimension, channels last", trainer(fno, X[..., None], U[..., None]), read, 16),
]
