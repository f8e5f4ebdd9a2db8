"""Work on many rows a few at a time, so that no temporary array is large."""

from collections.abc import Callable

import torch
from torch import Tensor

from linbench.baseline import settings


def chunks(count: int, width: int) -> list[slice]:
    """Slices that cover `count` rows of `width` numbers."""
    step = max(settings.CHUNK // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """`function(rows)`, for a function that treats each row on its own."""
    first, *others = chunks(*rows.shape) or [slice(0)]
    head = function(rows[first])
    if not others:
        return head
    result = head.new_empty(len(rows), *head.shape[1:])
    result[first] = head
    for part in others:
        result[part] = function(rows[part])
    return result


def spaced(count: int, most: int) -> slice | Tensor:
    """An index for at most `most` of `count` items, evenly spaced."""
    return slice(None) if count <= most else torch.arange(most) * count // most


def column_sums(rows: Tensor) -> Tensor:
    """In float64."""
    total = torch.zeros(rows.shape[1], dtype=torch.float64)
    for part in chunks(*rows.shape):
        total += rows[part].sum(dim=0)
    return total


def mean_squares(rows: Tensor, transform: Callable[[Tensor], Tensor] = Tensor.detach) -> Tensor:
    """The mean square of each column of `transform(rows)`, in float64."""
    sums = [transform(rows[part]).double().square().sum(dim=0) for part in chunks(*rows.shape)]
    return torch.stack(sums).sum(dim=0) / len(rows)
