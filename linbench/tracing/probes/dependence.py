"""Find which predictions depend on which parts of an input, with forward passes alone.

    x, y = batch  # (samples, 100 steps, 2 channels)
    prediction = self.net(x)
    loss = mse_loss(prediction, y)

Testing each element of `x` would take too long, so it is cut into cells: here each channel at each
of the last steps, and each channel at all the earlier steps together. Samples do not read each
other, so one pass tests another cell in each sample.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from linbench.tracing.probes.movement import Movement, enlarged

_SCREENING_PASSES = 4  # for each input, if the batch has enough samples
_FEWEST_CELLS, _MOST_CELLS = 32, 256
_CONFIRMING_PASSES = 24  # for the cells that seem unread. Any that are left count as read


@dataclass(frozen=True)
class Dependence:
    """The pattern of a model's Jacobian for one input, by cells.

    Attributes:
        cells: In the shape of one input sample: the number of each element's cell.
        moves: (cells, outputs): which predictions depend on each cell.
    """

    cells: Tensor
    moves: Tensor

    def read_by(self, outputs: Tensor) -> Tensor:
        """The elements of an input sample that the marked elements of a target depend on."""
        return (self.moves & outputs.flatten()).any(dim=1)[self.cells]


def find_dependence(movement: Movement, place: int, copies: Tensor, samples: int) -> Dependence:
    """Screen every cell in one sample, and then confirm those that seem unread.

    Args:
        place: Of the input.
        copies: In the shape of one of its samples: the elements that are copies of targets.
    """
    values = movement.inputs[place].reshape(samples, *copies.shape)
    budget = min(max(_SCREENING_PASSES * samples, _FEWEST_CELLS), _MOST_CELLS)
    cells = (2 * _cells(copies.shape, budget) + copies).unique(return_inverse=True)[1]
    count = int(cells.max()) + 1
    moves = None
    for start in range(0, count, samples):
        tested = torch.arange(start, start + samples) % count
        chosen = cells == tested.view(-1, *[1] * cells.ndim)
        moved = movement({place: enlarged(values, chosen)}, samples)
        moves = moved.new_zeros(count, moved.shape[1]) if moves is None else moves
        moves.index_put_((tested,), moved, accumulate=True)
    assert moves is not None

    def confirm(unread: Tensor, *, with_nan: bool) -> None:
        """Test cells in all samples at once, and halve a group that moves anything."""
        groups, passes = [unread] if len(unread) else [], 0
        while groups:
            group = groups.pop()
            if passes == _CONFIRMING_PASSES:
                moves[group] = True
                continue
            chosen, passes = torch.isin(cells, group).to(values.device), passes + 1
            changed = values.masked_fill(chosen, math.nan) if with_nan else enlarged(values, chosen)
            moved = movement({place: changed}, samples).any(dim=0)
            if len(group) == 1:
                moves[group] = moved
            elif moved.any():
                groups += group.chunk(2)

    # The one sample that tested a cell may have been padded there.
    confirm((~moves.any(dim=1)).nonzero()[:, 0], with_nan=False)
    # A dependence can be too weak to see, as behind a maximum or far back in an untrained RNN. NaN
    # passes through those. It also passes a mask that multiplies, so copies are spared this test.
    is_copy = torch.isin(torch.arange(count), cells[copies])
    confirm((~moves.any(dim=1) & ~is_copy).nonzero()[:, 0], with_nan=True)
    return Dependence(cells, moves)


def _cells(shape: torch.Size, budget: int) -> Tensor:
    """Each axis keeps as many of its last positions apart as the budget allows."""
    cells = torch.zeros(shape, dtype=torch.long)
    axes = sorted(range(len(shape)), key=lambda axis: shape[axis])
    for done, axis in enumerate(axes):
        bins = min(max(round(budget ** (1 / (len(axes) - done))), 2), shape[axis])
        along = (torch.arange(shape[axis]) - (shape[axis] - bins)).clamp(min=0)
        cells = cells * bins + along.view(-1, *[1] * (len(shape) - axis - 1))
        budget = max(budget // bins, 1)
    return cells
