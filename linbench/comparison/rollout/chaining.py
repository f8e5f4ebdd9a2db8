"""Put single training steps together again into trajectories, which direct maps are fitted on."""

import numpy as np
import torch
from torch import Tensor


def chained(history: Tensor, following: Tensor) -> Tensor | None:
    """(trajectories, time, *state); None if most steps have no neighbour among the others.

    One step follows another if its history is that one's, moved on by one state. The chains are
    cut into pieces of one length: that of the chain which holds the median step.

    Args:
        history: (steps, lookback, *state), in any order.
        following: The state after each, (steps, *state).
    """
    moved = torch.cat([history[:, 1:], following[:, None]], dim=1)
    rows = {own.numpy().tobytes(): row for row, own in enumerate(history)}
    successors = {row: rows.get(moved[row].numpy().tobytes()) for row in rows.values()}
    chains, unused = [], set(successors)
    for first in sorted(unused - set(successors.values())):
        chain: list[int] = []
        row: int | None = first
        while row is not None and row in unused:
            unused.remove(row)
            chain.append(row)
            row = successors[row]
        chains.append(chain)
    lengths = [len(chain) for chain in chains]
    length = int(np.median(np.repeat(lengths, lengths))) if chains else 0
    if length < 2:
        return None
    pieces = torch.tensor(
        [
            chain[start : start + length]
            for chain in chains
            for start in range(0, len(chain) - length + 1, length)
        ]
    )
    return torch.cat([history[pieces[:, 0]], following[pieces]], dim=1)
