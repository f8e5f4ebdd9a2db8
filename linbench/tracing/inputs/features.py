"""Turn a model's inputs into the numbers that a linear map gets.

    signal, site, y = batch
    prediction = self.net(signal) + self.embedding(site)
    loss = mse_loss(prediction, y)

Here the baseline gets `signal`, followed by one indicator for each row of the embedding.
"""

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import describe
from linbench.tracing.inputs.find import Input
from linbench.tracing.remedies import PAIR

_MOST_INDICATORS = 2**16  # for one sample of one categorical input


def real(values: Tensor) -> Tensor:
    """Complex numbers become pairs, and whole numbers floats."""
    if values.is_complex():
        return torch.view_as_real(values.resolve_conj())
    return values if values.is_floating_point() else values.float()


def values_of(given: Input) -> Tensor:
    """As real numbers, with an indicator for each category."""
    values = given.node.tensor
    if not given.categories:
        return real(values)
    if values.shape[1:].numel() * given.categories > _MOST_INDICATORS:
        raise LinbenchError(
            f"{describe(given.node)} has {given.categories:,} categories, too many to give a "
            f"linear map one by one. Say what it should get with {PAIR}."
        )
    categories = torch.arange(given.categories, device=values.device)
    return (values[..., None] == categories).float()


def join(values: list[Tensor]) -> tuple[Tensor, tuple[int, ...] | None]:
    """One tensor, and the shape of the main input within it if others follow.

    Inputs on the first one's grid or time axis become further channels of it.
    """
    main, *others = values
    rest, axis = [], _channel_axis(main)
    for other in others:
        if axis is not None and (channels := _as_channels(other, main, axis)) is not None:
            main = torch.cat([main, channels], axis)
        else:
            rest.append(other)
    if not rest:
        return main, None
    rows = [part.reshape(len(part), -1) for part in (main, *rest)]
    return torch.cat(rows, dim=1), tuple(main.shape[1:])


def _channel_axis(main: Tensor) -> int | None:
    """The shorter of a sample's first and last axes."""
    if main.ndim < 3:
        return None
    return 1 if main.shape[1] < main.shape[-1] else main.ndim - 1


def _as_channels(other: Tensor, main: Tensor, axis: int) -> Tensor | None:
    def grid(values: Tensor) -> tuple[int, ...]:
        return values.shape[:axis] + values.shape[axis + 1 :]

    if other.shape == grid(main):
        return other.unsqueeze(axis)
    return other if other.ndim == main.ndim and grid(other) == grid(main) else None
