"""Find targets that lie in a model's inputs, from the numbers of one batch.

    (series,) = batch
    prediction = self.net(series[:, :-1])
    loss = mse_loss(prediction, series[:, 1:])

Here every input but the first is a copy of a target. A column is one element of a sample, across
the batch.
"""

import math

import torch
from torch import Tensor

EXACT = 1e-7  # of a target's variance, what rounding may leave of a copy
_FEWEST_CORRELATED = 5  # samples. Among fewer, only equal numbers show a copy
_NEIGHBOURS = 2  # on each side, among the columns sorted by a random projection
_MOST_PAIRS = 2**22  # of columns that are correlated with each other
_NEAR_COPY = 0.3  # of a target's variance that a noisy copy may leave
_BY_CHANCE = 1e-4  # the probability at which the best of many correlations is believed
_FAR_NEARER = 4  # times less misfit: a good forecast is about as near to neighbouring steps
_MOST_CHANNEL_PAIRS = 2**12  # whose moves are compared
_FEWEST_MOVES = 12  # up, and as many down: then agreement by chance is negligible
_AGREEMENT = 0.98  # of the moves, allowing for ties that rounding makes


def exact_copies(inputs: Tensor, targets: Tensor) -> Tensor:
    """For each element of an input sample, whether it is a target, shifted and scaled at most."""
    return copied_targets(inputs, targets) >= 0


def copied_targets(inputs: Tensor, targets: Tensor) -> Tensor:
    """For each element of an input sample, the flat position of the target that it is, or −1."""
    x, y = (_comparable(values.reshape(len(values), -1)) for values in (inputs, targets))
    direction = torch.rand(len(x), generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    keys, order = (direction @ y).sort()
    nearest = torch.searchsorted(keys, direction @ x)
    offsets = range(-_NEIGHBOURS, _NEIGHBOURS)
    candidates = [order[(nearest + offset).clamp(0, len(keys) - 1)] for offset in offsets]
    if x.shape == y.shape:  # of several equal targets, the one in its own place
        candidates.append(torch.arange(x.shape[1]))
    found = torch.full((x.shape[1],), -1)
    for places in candidates:
        same = (x - y[:, places]).square().sum(0) < EXACT * y[:, places].square().sum(0)
        found = torch.where(same, places, found)
    return found.view(inputs.shape[1:])


def is_varied(inputs: Tensor) -> Tensor:
    """For each element of a sample, whether it takes too many values to equal another by chance."""
    distinct = 1 + (inputs.sort(dim=0).values.diff(dim=0) != 0).sum(dim=0)
    return distinct >= min(len(inputs), _FEWEST_CORRELATED)


def _comparable(columns: Tensor) -> Tensor:
    """Centred and of unit length, if there are enough samples to correlate."""
    columns = columns.cpu().double().nan_to_num(0, 0, 0)
    if len(columns) < _FEWEST_CORRELATED:
        return columns
    return torch.nn.functional.normalize(columns - columns.mean(0), dim=0)


def holds_earlier_step(columns: Tensor, targets: Tensor, axis: int) -> bool:
    """Whether a column is an earlier step's target, and not merely a good forecast of it.

    It must be that target exactly, or else be far nearer to the last but one than to both the
    first and the last, as when noise is added to the true steps that a model is taught with.
    """

    def misfit(steps: slice) -> float:
        return least_misfit(columns, targets.movedim(axis, 1)[:, steps].flatten(1))

    final = misfit(slice(-1, None))
    if misfit(slice(-1)) < min(EXACT, final / _FAR_NEARER):
        return True
    if targets.shape[axis] <= 2:
        return False
    first, last_but_one = misfit(slice(1)), misfit(slice(-2, -1))
    return last_but_one < min(first, final) / _FAR_NEARER


def moves_a_step_ahead(own: Tensor, late: Tensor, targets: Tensor, axis: int) -> bool:
    """Whether a channel that the model reads rises and falls as the targets did a step before.

    This finds a copy that each sample holds on a scale of its own.
    """
    if own.ndim <= axis or targets.shape[axis] < 3:
        return False
    end = int(late.nonzero()[:, axis - 1].max()) + 1
    x, y = (
        values.movedim(axis, 1).reshape(len(values), values.shape[axis], -1).float()
        for values in (own, targets)
    )
    steps = min(end, y.shape[1] - 1)
    if steps < 2 or x.shape[2] * y.shape[2] > _MOST_CHANNEL_PAIRS:
        return False
    read, before, now = (
        series[:, -steps:].diff(dim=1).sign().flatten(0, 1) for series in (x[:, :end], y[:, :-1], y)
    )
    varied = torch.minimum((before > 0).sum(0), (before < 0).sum(0)) >= _FEWEST_MOVES
    lagging, level = (read.T @ moves / moves.abs().sum(0).clamp(min=1) for moves in (before, now))
    return bool((varied & (lagging > _AGREEMENT) & (level < _AGREEMENT)).any())


def least_misfit(columns: Tensor, targets: Tensor) -> float:
    """The least 1 − r² between any column and any target; 1 if none is near a copy.

    Both are (samples, elements). The best of m correlations among n independent samples reaches r
    with a probability of about m·(1 − r²)^((n − 2) / 2), which must be negligible.
    """
    samples = len(columns)
    most = max(_MOST_PAIRS // targets.shape[1], 8)
    x, y = (
        values.double().nan_to_num(0, 0, 0)
        for values in (columns[:, :: math.ceil(columns.shape[1] / most)], targets)
    )
    if samples < _FEWEST_CORRELATED:
        same = torch.isclose(x[:, :, None], y[:, None], rtol=1e-6, atol=0).all(0) & y.any(0)
        return 0.0 if same.any() else 1.0
    x, y = (torch.nn.functional.normalize(values - values.mean(0), dim=0) for values in (x, y))
    left = max(1 - float((x.T @ y).square().max()), 1e-10)
    chance = x.shape[1] * y.shape[1] * left ** ((samples - 2) / 2)
    return left if left < _NEAR_COPY and chance < _BY_CHANCE else 1.0
