"""Find what a sample is: the fewest neighbouring rows that no other row reads.

    nodes, edges, y = batch  # 8 meshes of 20 nodes, so `nodes` has 160 rows
    prediction = self.graph_net(nodes, edges)
    loss = mse_loss(prediction, y)

Here a change to one row moves others of its mesh. So 20 rows are one sample, and `edges` is a
constant.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from linbench.errors import LinbenchError, ProbeError
from linbench.tracing.probes.movement import Movement, enlarged
from linbench.tracing.remedies import PAIR, PREDICT


@dataclass(frozen=True)
class SampleLayout:
    """How the rows of a batch make up its samples.

    Attributes:
        rows_per_sample: Of the target. A sample's rows follow each other.
        per_sample: For each input, whether each sample has its own part. If not, they share it.
    """

    rows_per_sample: int
    per_sample: tuple[bool, ...]

    @property
    def places(self) -> list[int]:
        """Of the inputs of which each sample has its own part."""
        return [at for at, own in enumerate(self.per_sample) if own]

    @classmethod
    def by_shape(cls, inputs: list[Tensor], rows: int) -> "SampleLayout":
        """The usual layout, unchecked: every row is a sample."""
        per_sample = tuple(own.shape[:1] == (rows,) for own in inputs)
        if rows == 1 and not any(per_sample):  # one graph, with one target
            per_sample = tuple(own.ndim > 0 and own.is_floating_point() for own in inputs)
        return cls(1, per_sample)


def grouped(values: Tensor, samples: int) -> Tensor:
    """With the samples along the first axis, where each has several rows."""
    return values if len(values) == samples else values.unflatten(0, (samples, -1))


def find_layout(movement: Movement, rows: int, is_index: list[bool]) -> SampleLayout:
    """Find which rows make one sample. If each row is one, as is usual, it takes three passes.

    Args:
        rows: Along the first axis of the target.
        is_index: For each input, whether it holds whole numbers that are not categories.
    """
    inputs = movement.inputs
    multiples = [at for at, own in enumerate(inputs) if own.ndim and not len(own) % rows]
    # A grid or an edge list may have as many rows as the batch by chance, but it reaches all rows.
    own_rows = [at for at in multiples if not is_index[at]]
    if crosses(movement, own_rows, rows):
        own_rows = [at for at in own_rows if not crosses(movement, [at], rows)]
    for at in (at for at in multiples if is_index[at] and len(inputs[at]) == rows):
        try:
            shared = crosses(movement, [at], rows)
        except ProbeError:  # such as lengths, which must stay sorted
            shared = False
        if not shared:
            own_rows.append(at)
    with_rows = [at for at in multiples if len(inputs[at]) == rows and not is_index[at]]
    largest = max(with_rows, key=lambda at: inputs[at].numel(), default=None)
    if largest is None or largest in own_rows:
        return SampleLayout(1, tuple(at in own_rows for at in range(len(inputs))))
    samples = _count_samples(movement, with_rows, rows)
    per_sample = [
        own.ndim > 0
        and not is_index[at]
        and not len(own) % samples
        and (at in with_rows or not crosses(movement, [at], samples, by_swapping=True))
        for at, own in enumerate(inputs)
    ]
    return SampleLayout(rows // samples, tuple(per_sample))


def _count_samples(movement: Movement, places: list[int], rows: int) -> int:
    """How many samples make up rows that read one another. Raises if the rows are time steps."""
    # Swapping whole samples leaves every statistic of the batch as it was, so a layer that
    # normalises over the batch does not join the samples.
    counts = [count for count in range(rows, 1, -1) if not rows % count]
    apart = (n for n in counts if not crosses(movement, places, n, by_swapping=True))
    samples = next(apart, 1)
    if 1 < samples < rows:
        return samples
    if _is_time_major(movement, places[0], rows):
        raise LinbenchError(
            f"The samples of an input of shape {tuple(movement.inputs[places[0]].shape)} do not "
            f"lie along the first axis. Pass {PAIR} and {PREDICT}, with samples first."
        )
    return 1


def crosses(
    movement: Movement, places: list[int], samples: int, *, by_swapping: bool = False
) -> bool:
    """Whether changing half of the samples in these inputs moves the others' predictions.

    Args:
        places: The positions of the inputs to change.
        by_swapping: Let those samples trade places, which keeps every statistic of the batch.
    """
    if samples == 1 or not places:
        return False
    # Every other sample parts all neighbours, and a random half parts most of the rest.
    halves = [torch.arange(0, samples, 2), torch.arange(1, samples, 2)]
    if samples > 3:
        halves.append(torch.randperm(samples, generator=torch.Generator().manual_seed(0))[::2])
    for chosen in halves:
        is_chosen = torch.zeros(samples, dtype=torch.bool).index_fill(0, chosen, True)
        changed = {}
        for at in places:
            values = movement.inputs[at].reshape(samples, -1)
            if by_swapping and len(chosen) > 1:
                swapped = torch.arange(samples).index_copy(0, chosen, chosen.roll(1))
                changed[at] = values[swapped.to(values.device)]
            else:
                changed[at] = enlarged(values, is_chosen[:, None])
        # As one row, so that the tolerance follows how far the changed samples move.
        if movement(changed, 1).view(samples, -1)[~is_chosen].any():
            return True
    return False


def _is_time_major(movement: Movement, place: int, rows: int) -> bool:
    """Whether no row reads a later one, or the second axis holds independent samples."""
    values = movement.inputs[place]
    later = (torch.arange(rows) >= rows // 2).view(-1, *[1] * (values.ndim - 1))
    if rows > 2 and not movement({place: enlarged(values, later)}, rows)[: rows // 2].any():
        return True
    if values.ndim < 3 or values.shape[1] == 1:
        return False
    first = (torch.arange(values.shape[1]) == 0).view(-1, *[1] * (values.ndim - 2))
    moved = movement({place: enlarged(values, first)}, rows)
    if moved.shape[1] % values.shape[1]:
        return False
    return not moved.unflatten(1, (values.shape[1], -1))[:, 1:].any()
