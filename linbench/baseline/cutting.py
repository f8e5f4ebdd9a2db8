"""Cut a fitted form to the model's rank or lower, and make a baseline of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from linbench.baseline.basis import Basis, Directions
from linbench.baseline.evidence import clearly_better
from linbench.baseline.forms.dense import DenseMap
from linbench.baseline.forms.persistence import IdentityMap
from linbench.baseline.model import LinearBaseline
from linbench.baseline.pairs import Pairs, in_chunks, spaced
from linbench.baseline.stacking import Stack
from linbench.baseline.structured import Structure, StructuredBaseline

_SHRINKAGES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)


@dataclass(frozen=True)
class Cut:
    """A stack, with how it is cut and its validation errors after that."""

    stack: Stack
    errors: Tensor
    shrinkage: float | None = None  # None where no basis was tuned
    basis: Basis | None = None
    lower: int | None = None  # a rank under the model's that did better

    @property
    def words(self) -> str:
        words, smooth = self.stack.words, "smoothed " * bool(self.shrinkage)
        if self.basis is not None and [type(part) for part in self.stack.maps] == [IdentityMap]:
            words = f"projection on {smooth}principal directions"
        elif smooth:
            words += ", cut along smoothed directions"
        return words + f", cut to rank {self.lower}" * bool(self.lower)


def cut(stack: Stack) -> Cut:
    data, val = stack.data, stack.data.val
    assert val is not None
    if not stack.maps or data.rank == data.shapes.max_rank:
        return Cut(stack, stack.errors)
    if dense := _dense(stack):
        first = dense.replace(
            encoder=dense.encoder[: data.rank], decoder=dense.decoder[:, : data.rank]
        )
        return Cut(stack, replace(stack, maps=(first,)).errors)
    directions, whole = _directions(stack), stack.predictions(1)

    def errors(basis: Basis, rank: int) -> Tensor:
        return val.errors(in_chunks(lambda rows: basis.decode(basis.encode(rows, rank)), whole))

    tried: list[Cut] = []
    for shrinkage in _SHRINKAGES:
        basis = directions.shrunk(shrinkage)
        tried.append(Cut(stack, errors(basis, data.rank), shrinkage, basis))
        if len(tried) > 1 and tried[-1].errors.mean() >= tried[-2].errors.mean():
            break
    best = min(tried, key=lambda each: float(each.errors.mean()))
    best = best if clearly_better(best.errors, tried[0].errors) else tried[0]
    assert best.basis is not None
    codes, exact = (best.basis.encode(rows, data.rank) for rows in (whole, _filled(val, whole)))
    lower = int((codes * (2 * exact - codes)).sum(dim=0).double().cumsum(0).argmax()) + 1
    stack.forget()
    if lower < data.rank and clearly_better(fewer := errors(best.basis, lower), best.errors):
        return Cut(stack, fewer, best.shrinkage, best.basis, lower)
    return best


def baseline_of(chosen: Cut, stack: Stack, train: Pairs) -> LinearBaseline:
    """`stack` is the chosen one or its refit, and `train` the pairs that it was fitted on."""
    data = stack.data
    offset = torch.zeros_like(data.target_mean) if stack.offset is None else stack.offset
    tensors = {
        "input_mean": data.input_mean,
        "target_mean": data.target_mean,
        "output_weights": data.train.output_weights,
    }
    settings: dict[str, Any] = {
        "input_shape": data.shapes.inputs,
        "output_shape": data.shapes.targets,
        "affine": data.affine,
        "ridge": stack.maps[0].ridge if stack.maps else 0.0,
        "samples": len(train),
        "form": chosen.words,
    }
    kind: type[LinearBaseline] = LinearBaseline
    if not stack.maps or _dense(stack):
        factors, rank = _factors(stack)
        tensors |= factors | {"target_mean": data.target_mean + offset}
    else:
        structure, rank = _structure(chosen, stack, offset)
        kind, settings["structure"] = StructuredBaseline, structure
    blank = torch.zeros(rank + 1, dtype=torch.float64)
    baseline = kind(tensors | {"train_curve": blank, "spectrum": blank.clone()}, **settings)
    _describe(baseline, train)
    # Its last component may not be the last that there is; the one before can say so.
    return baseline.truncate(rank - 1) if data.rank < rank < data.shapes.max_rank else baseline


def _dense(stack: Stack) -> DenseMap | None:
    return stack.maps[0] if len(stack.maps) == 1 and isinstance(stack.maps[0], DenseMap) else None


def _factors(stack: Stack) -> tuple[dict[str, Tensor], int]:
    dense = _dense(stack)
    if dense is not None and len(dense.encoder):
        return {"encoder": dense.encoder, "decoder": dense.decoder}, len(dense.encoder)
    means = stack.data.input_mean, stack.data.target_mean
    return {"encoder": 0 * means[0][None], "decoder": 0 * means[1][:, None]}, 1


def _structure(chosen: Cut, stack: Stack, offset: Tensor) -> tuple[Structure, int]:
    basis, most = chosen.basis, stack.data.shapes.max_rank
    if basis is None or stack is not chosen.stack:
        directions = _directions(stack)
        basis = directions.shrunk(directions.scarcity if basis is None else chosen.shrinkage or 0)
    kept = chosen.lower or (basis.size if basis.size < most else None)
    basis = basis.first(kept) if kept else basis
    rank = most if kept is None else max(kept, stack.data.rank)
    return Structure(maps=stack.maps, offset=offset, basis=basis, kept=kept), rank


def _directions(stack: Stack) -> Directions:
    data = stack.data
    narrow = data.rank < data.shapes.max_rank
    # Without a bottleneck, the directions serve only the curve of errors by rank.
    most = (4 * data.room if narrow else data.room // 4) // len(data.target_mean)
    predictions = stack.predict(data.train.inputs[spaced(len(data.train), max(most, 1))])
    rank = data.rank if narrow else len(data.target_mean)
    return Directions(predictions, data.shapes.targets, data.train.output_weights, rank, data.room)


def _filled(pairs: Pairs, predictions: Tensor) -> Tensor:
    if pairs.weights is None:
        return pairs.targets
    return pairs.targets.where(pairs.weights > 0, predictions)


def _describe(baseline: LinearBaseline, train: Pairs) -> None:
    """Fill in the training curve, and the size of each component."""
    curve = baseline.rank_curve(train.inputs, train.targets, mask=train.weights)
    baseline.train_curve.copy_(torch.from_numpy(curve))
    # For least squares, a component lowers the summed error by the square of its singular value.
    gains = (-baseline.train_curve.diff()).clamp(min=0) * math.prod(baseline.output_shape)
    baseline.spectrum[:-1] = gains.sqrt().sort(descending=True).values
