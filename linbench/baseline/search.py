"""Try each form at full rank, alone and on what the best structured one leaves."""

from collections.abc import Callable
from functools import partial

from linbench.baseline.evidence import clearly_better
from linbench.baseline.forms import (
    convolution,
    dense,
    persistence,
    separable,
    shared,
    smooth,
    spectral,
)
from linbench.baseline.forms.base import Data
from linbench.baseline.stacking import Search, Stack, best_of

STRUCTURED: dict[str, Search] = {
    "persistence": persistence.search,
    "shared maps": shared.search,
    "convolutions": convolution.search,
    "cosine modes": partial(spectral.search_modes, unit="cosine mode"),
    "Fourier modes": partial(spectral.search_modes, unit="Fourier mode"),
    "cells": spectral.search_cells,
    "local kernels": spectral.search_neighbourhoods,
    "matrices by axis": separable.search,
    "side inputs": dense.search_side_inputs,
}
DENSE: dict[str, Search] = {
    "smooth dense maps": smooth.search,
    "dense maps": dense.search_plain,
    "standardised features": dense.search_standardised,
}
FAMILIES = STRUCTURED | DENSE
_SECOND = ("convolutions", "cosine modes", "cells", "local kernels")  # after another of their kind

Tell = Callable[[str], None]


def stacks(data: Data, families: dict[str, Search], paper: float, tell: Tell) -> dict[str, Stack]:
    """The best of each family that applies, by family; and then the best pairs of forms.

    `paper` is the validation error of the paper's dense map, or 0 without one.
    """
    assert data.val is not None
    found, dense_ones = {"mean": Stack(data)}, list(DENSE)
    for name, search in families.items():
        if name in DENSE and name not in dense_ones:
            continue
        if name in DENSE and _dense_cannot_win(data, found):
            dense_ones = dense_ones[:1] if smooth.is_cheaper(data) else dense_ones
            continue
        tell(name)
        if stack := best_of(search, found["mean"]):
            found[name] = stack
            if stack.error <= 1.01 * data.val.rounding:
                return found
            if search is smooth.search and stack.error < 1.01 * paper and smooth.is_cheaper(data):
                dense_ones = [name]  # the modes hold all that a dense map finds
    return found | _sums(found, dense_ones, tell)


def _dense_cannot_win(data: Data, found: dict[str, Stack]) -> bool:
    """Under a bottleneck, the others' errors are not yet known."""
    best = min(stack.error for stack in found.values())
    return data.rank == data.shapes.max_rank and data.once(dense.least_error) > 2 * best


def _sums(found: dict[str, Stack], dense_ones: list[str], tell: Tell) -> dict[str, Stack]:
    if not (firsts := [name for name in found if name in STRUCTURED]):
        return {}
    first = min(firsts, key=lambda name: found[name].error)
    close = found[first].error < 1.5 * min(stack.error for stack in found.values())
    seconds = {first: [*dense_ones, "side inputs", *_SECOND * close]}
    if first == "side inputs":
        seconds[first] = firsts
    if "persistence" in found and not close and "dense maps" in dense_ones:
        seconds.setdefault("persistence", ["dense maps"])  # a near-identity may be far from both
    sums = {
        f"{name}, then more": _sum(found[name], name, [it for it in others if it != name], tell)
        for name, others in seconds.items()
    }
    alone = min(found.values(), key=lambda stack: stack.error).errors
    return {name: it for name, it in sums.items() if it and clearly_better(it.errors, alone)}


def _sum(base: Stack, first: str, seconds: list[str], tell: Tell) -> Stack | None:
    tried = {}
    for name in seconds:
        tell(f"{first}, then {name}")
        if stack := best_of(FAMILIES[name], base):
            tried[name] = stack
    base.forget()
    second = min(tried, key=lambda name: tried[name].error, default=None)
    if second is None or not clearly_better(tried[second].errors, base.errors):
        return None
    # Each form saw the other's part as noise. Where that part is large, fit them again in turn.
    best, before = tried[second], base.error
    for _ in range(4):
        if best.error > 0.9 * before:
            break
        again, before = best, best.error
        for name in (first, second):
            previous, again = again, best_of(FAMILIES[name], again, drops_first=True) or again
            previous.forget()
        best = min(best, again, key=lambda stack: stack.error)
    return best
