"""Try each form at full rank, alone and on what the best structured one leaves."""

from collections.abc import Callable
from functools import partial

from linbench.baseline.evidence import clearly_better
from linbench.baseline.forms import convolution, dense, persistence, shared, smooth, spectral
from linbench.baseline.forms.base import Data
from linbench.baseline.stacking import Search, Stack, best_of

STRUCTURED: dict[str, Search] = {
    "persistence": persistence.search,
    "shared maps": shared.search,
    "convolutions": convolution.search,
    "cosine modes": partial(spectral.search_modes, unit="cosine mode"),
    "Fourier modes": partial(spectral.search_modes, unit="Fourier mode"),
    "cells": spectral.search_cells,
    "side inputs": dense.search_side_inputs,
}
DENSE: dict[str, Search] = {
    "dense maps": dense.search_plain,
    "standardised features": dense.search_standardised,
    "smooth dense maps": smooth.search,
}
FAMILIES = STRUCTURED | DENSE
_SECOND = ("convolutions", "cosine modes", "cells")  # worth trying after another structured form

Tell = Callable[[str], None]


def stacks(data: Data, families: dict[str, Search], tell: Tell) -> dict[str, Stack]:
    """The best of each family that applies, by family; and then the best pairs of forms."""
    found = {"mean": Stack(data)}
    assert data.val is not None
    for name, search in families.items():
        tell(name)
        if stack := best_of(search, found["mean"]):
            found[name] = stack
            if stack.error <= 1.01 * data.val.rounding:
                return found
    if not (firsts := [name for name in found if name in STRUCTURED]):
        return found
    first = min(firsts, key=lambda name: found[name].error)
    close = found[first].error < 1.5 * min(stack.error for stack in found.values())
    seconds = {
        first: firsts if first == "side inputs" else [*DENSE, "side inputs", *_SECOND * close]
    }
    if "persistence" in found and not close:
        seconds.setdefault("persistence", ["dense maps"])  # a near-identity may be far from both
    for name, others in seconds.items():
        if both := _sum(found[name], name, [other for other in others if other != name], tell):
            found[f"{name}, then more"] = both
    return found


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
