"""Inputs that all samples of a batch share.

    fields, grid, dt, y = batch
    prediction = self.net(fields, grid, dt)
    loss = mse_loss(prediction, y)

Here `grid` is a constant, and the baseline needs none of it. `dt` may differ from batch to batch,
so it is repeated for each sample.
"""

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import Node, describe
from linbench.tracing.inputs.features import values_of
from linbench.tracing.inputs.find import Input
from linbench.tracing.remedies import PAIR, PREDICT

_MOST_REPEATED = 16  # numbers. As many as a batch's settings may have, and fewer than any grid


class Constants:
    """Remembers the shared arrays of a run, to check that they stay as they are."""

    def __init__(self) -> None:
        self._first: dict[tuple, Tensor] = {}

    def repeated(self, shared: dict[int, Input], main: Tensor) -> dict[int, Tensor]:
        """By position, the small ones with a row for each sample of `main`."""
        repeated = {}
        for at, given in shared.items():
            node = given.node
            if node.size == 1 or (node.size <= _MOST_REPEATED and not given.is_index):
                values = values_of(given)
                shape = values.shape[1:] if values.shape[:1] == (1,) else values.shape
                repeated[at] = values.reshape(shape).expand(len(main), *shape)
            elif not given.is_index:  # an edge list grows with the batch
                self._check_unchanged(node, (at, main.shape[1:]))
        return repeated

    def _check_unchanged(self, node: Node, key: tuple) -> None:
        values = node.tensor.cpu()
        first = self._first.setdefault(key, values.clone())
        if first.shape != values.shape or not torch.allclose(first, values, equal_nan=True):
            raise LinbenchError(
                f"All samples of a batch share {describe(node)}, of shape {tuple(node.shape)}, and "
                f"it changes from batch to batch. Pass {PAIR} and {PREDICT}, with a row for each "
                "sample."
            )
