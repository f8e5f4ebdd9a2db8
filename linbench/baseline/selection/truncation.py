"""Cut a blend to the model's rank, and make a `LinearBaseline` of it.

As in the paper, the cut projects the predictions on their own leading directions.
"""

import math
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import chunks, in_chunks
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.forms.base import Context
from linbench.baseline.forms.dense import components_to_keep
from linbench.baseline.forms.persistence import Identity
from linbench.baseline.maps.basis import Basis
from linbench.baseline.maps.linear import ScaledMap
from linbench.baseline.maps.model import LinearBaseline
from linbench.baseline.maps.structured import Structure, StructuredBaseline
from linbench.baseline.selection.blend import Blend
from linbench.baseline.selection.directions import Directions
from linbench.baseline.selection.folds import Fold
from linbench.baseline.selection.trials import AffineMap, scaled_residuals, summed_squares


@dataclass(frozen=True)
class Truncation:
    """A blend at the model's rank.

    Attributes:
        residuals: Those of the held-out pairs at that rank, scaled as a trial's are.
        parts: For the first fold: the encoder and decoder of a dense blend, or else its basis.
    """

    name: str
    residuals: Tensor
    fit: AffineMap
    parts: tuple[Tensor, Tensor] | Basis

    @property
    def error(self) -> float:
        return summed_squares(self.residuals)


def truncated(blend: Blend, folds: list[Fold], context: Context) -> Truncation:
    if blend.is_dense:
        return _dense_truncation(blend, folds, context)
    if context.has_bottleneck:
        return _structured_truncation(blend, folds, context)
    # Without a bottleneck, the directions serve only the curve of errors by rank.
    fit = blend.in_fold(0)
    directions = _directions(fit, folds[0], context, settings.HELD_OUT_NUMBERS)
    basis = directions.shrunk(directions.usual_shrinkage)
    return Truncation(blend.name, blend.residuals, fit, basis)


def to_baseline(cut: Truncation, fold: Fold, context: Context) -> LinearBaseline:
    """Its training curve is still blank: see `with_training_curve`."""
    shapes = context.shapes
    tensors = {
        "input_mean": fold.input_mean,
        "target_mean": fold.target_mean,
        "output_weights": fold.train.output_weights,
    }
    options: dict[str, Any] = {
        "input_shape": shapes.inputs,
        "output_shape": shapes.targets,
        "affine": context.affine,
        "ridge": cut.fit.maps[0].ridge,
        "samples": len(fold.train),
        "form": cut.name,
    }
    kind: type[LinearBaseline] = LinearBaseline
    if isinstance(cut.parts, Basis):
        kept = cut.parts.size if cut.parts.size < shapes.max_rank else None
        rank = shapes.max_rank if kept is None else max(kept, context.rank)
        structure = Structure(maps=cut.fit.maps, offset=cut.fit.offset, basis=cut.parts, kept=kept)
        kind, options["structure"] = StructuredBaseline, structure
    else:
        tensors["encoder"], tensors["decoder"] = cut.parts
        tensors["target_mean"] = fold.target_mean + cut.fit.offset
        rank = len(tensors["encoder"])
    blank = torch.zeros(rank + 1, dtype=torch.float64)
    return kind(tensors | {"train_curve": blank, "spectrum": blank.clone()}, **options)


def with_training_curve(baseline: LinearBaseline, train: Pairs, rank: int) -> LinearBaseline:
    """With its training MSE at each rank, and the size of each component."""
    rounded = deepcopy(baseline).to(train.inputs.dtype)  # float32 is faster, and exact enough
    curve = torch.from_numpy(rounded.rank_curve(train.inputs, train.targets, mask=train.weights))
    # For least squares, a component lowers the summed error by the square of its singular value.
    gains = (-curve.diff()).clamp(min=0) * train.shapes.target_size
    spectrum = torch.nn.functional.pad(gains.sqrt().sort(descending=True).values, (0, 1))
    baseline = baseline.replace({"train_curve": curve, "spectrum": spectrum})
    if rank < baseline.rank < train.shapes.max_rank:
        # More components may exist than were kept. Ending one early leaves a sign of that.
        return baseline.truncate(baseline.rank - 1)
    return baseline


def _dense_truncation(blend: Blend, folds: list[Fold], context: Context) -> Truncation:
    fit, residuals = blend.in_fold(0), blend.residuals
    parts = _principal_components(fit, folds[0].train, context)
    if context.has_bottleneck:
        predictions = []
        for place, fold in enumerate(folds):
            if fold.held_out is not None:
                own, inputs = blend.in_fold(place), fold.held_out.inputs
                factors = parts if place == 0 else _principal_components(own, fold.train, context)
                encoder, decoder = factors[0][: context.rank], factors[1][:, : context.rank]
                outputs = inputs @ encoder.T.to(inputs) @ decoder.T.to(inputs)
                predictions.append(outputs + own.offset.to(outputs))
        residuals = scaled_residuals(predictions, folds)
    return Truncation(blend.name, residuals, fit, parts)


def _principal_components(fit: AffineMap, train: Pairs, context: Context) -> tuple[Tensor, Tensor]:
    """A sum of dense maps as one encoder and decoder, with the components by importance."""
    scale = train.output_weights.sqrt()[:, None]
    encoders, decoders = [], []
    for part in fit.maps:
        dense, weight = (part.inner, part.weight) if isinstance(part, ScaledMap) else (part, 1.0)
        encoders.append(weight * dense.get_buffer("encoder"))
        decoders.append(scale * dense.get_buffer("decoder"))
    if not sum(map(len, encoders)):
        return torch.zeros(1, context.shapes.input_size).double(), 0 * scale
    basis, mixing = torch.linalg.qr(torch.cat(decoders, dim=1))
    encoder = mixing @ torch.cat(encoders)
    covariance, rounded = np.zeros((len(encoder), len(encoder))), encoder.T.to(train.inputs)
    for rows in chunks(len(train), len(encoder)):
        codes = (train.inputs[rows] @ rounded).double().numpy()
        covariance += codes.T @ codes
    leading = np.linalg.eigh(covariance)[1][:, ::-1][:, : components_to_keep(context)]
    rotation = torch.from_numpy(leading.copy())
    return rotation.T @ encoder, basis @ rotation / scale.where(scale > 0, math.inf)


def _structured_truncation(blend: Blend, folds: list[Fold], context: Context) -> Truncation:
    """Shrink the directions more and more, for as long as the held-out error falls."""
    fits = [blend.in_fold(place) for place in range(len(folds))]
    numbers = 4 * context.max_elements
    directions = [_directions(*each, context, numbers) for each in zip(fits, folds, strict=True)]
    judged = {
        place: fits[place](fold.held_out.inputs)
        for place, fold in enumerate(folds)
        if fold.held_out is not None
    }

    def cut(shrinkage: float) -> tuple[Tensor, dict[int, Basis]]:
        bases = {place: directions[place].shrunk(shrinkage) for place in judged}
        predictions = [
            in_chunks(partial(_projected, bases[place], context.rank), whole)
            for place, whole in judged.items()
        ]
        return scaled_residuals(predictions, folds), bases

    best, (residuals, bases) = 0.0, cut(0.0)
    for shrinkage in settings.SHRINKAGES[2:]:
        tried = cut(shrinkage)
        if summed_squares(tried[0]) >= summed_squares(residuals):
            break
        best, (residuals, bases) = shrinkage, tried
    basis = bases[0] if 0 in bases else directions[0].shrunk(best)
    return Truncation(_name_when_cut(blend, smoothed=best > 0), residuals, fits[0], basis)


def _directions(fit: AffineMap, fold: Fold, context: Context, numbers: int) -> Directions:
    train = fold.train.thinned(numbers)
    return Directions(fit(train.inputs), fold.train.output_weights, context)


def _projected(basis: Basis, rank: int, values: Tensor) -> Tensor:
    return basis.decode(basis.encode(values, rank))


def _name_when_cut(blend: Blend, *, smoothed: bool) -> str:
    if [trial.forms for trial, _ in blend.members] == [(Identity(),)]:
        return f"projection on {'smoothed ' if smoothed else ''}principal directions"
    return f"{blend.name}, cut along smoothed directions" if smoothed else blend.name
