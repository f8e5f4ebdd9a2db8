"""Estimate the linear map inside a model, with forward passes alone.

The linear part of a model f is

    g(x) = c + E_z[J(z)] · (x − μ)

where J is the Jacobian of f, z a random input, μ the mean input and c the mean prediction. It is
affine, and an affine model is its own linear part. For Gaussian inputs it is the best affine
approximation of f (Stein's lemma).

No matrix is built. At an anchor z, a central difference gives the product with d = x − μ:

    J(z) · d ≈ (f(z + ε·d) − f(z − ε·d)) / 2ε
"""

import math

import torch
from torch import Tensor

from linbench.errors import ProbeError
from linbench.tracing.probes.probe import Inputs, Probe

ANCHORS = 3  # for each sample. Two give an unbiased error, and a third tells how noisy it is
_STEP = 0.1  # ε. It is far above half precision's rounding; at 0.5 the map is no longer affine
_NUDGE = 0.25  # too small to turn one category into another, by rounding or by truncation


def linear_part(probe: Probe, inputs: Inputs, predictions: Tensor) -> Tensor:
    """Independent, unbiased estimates of g on these samples: (ANCHORS, samples, outputs).

    Args:
        inputs: They also serve as the anchors.
        predictions: The model's, (samples, outputs).
    """
    generator = torch.Generator().manual_seed(0)
    is_category = [_is_category(probe, inputs, place) for place in range(len(inputs))]
    estimates = predictions.new_zeros(ANCHORS, *predictions.shape)
    if not all(is_category):
        for estimate in estimates:
            anchors = torch.randint(len(predictions), (len(predictions),), generator=generator)
            estimate += _jacobian_product(probe, inputs, is_category, anchors)
    if any(is_category):
        estimates += _category_effects(probe, inputs, is_category, generator)
    return estimates + (predictions - estimates.mean(dim=0)).mean(dim=0)


def _is_category(probe: Probe, inputs: Inputs, place: int) -> bool:
    """Whole numbers are categories if the model refuses a fraction, or ignores it."""
    values = inputs[place]
    if values.is_floating_point() or values.is_complex():
        return False
    if values.dtype == torch.bool:
        return True
    batch = [own[: probe.batch_size] for own in inputs]
    nudged = [own + _NUDGE if at == place else own for at, own in enumerate(batch)]
    try:
        return torch.equal(probe(nudged), probe(batch))
    except ProbeError:
        return True


def _jacobian_product(
    probe: Probe, inputs: Inputs, is_category: list[bool], anchors: Tensor
) -> Tensor:
    """J(z) · (x − μ), where z is the sample that `anchors` names for each x."""
    above, below = [], []
    for values, category in zip(inputs, is_category, strict=True):
        if category:
            above.append(values[anchors])
            below.append(values[anchors])
            continue
        values = _as_numbers(values)
        step = _STEP * (values - _mean(values))
        centre = _kept_in_range(values[anchors], step, values)
        above.append(centre + step)
        below.append(centre - step)
    return (probe(above) - probe(below)) / (2 * _STEP)


def _kept_in_range(centre: Tensor, step: Tensor, values: Tensor) -> Tensor:
    """Move anchors inwards where an element holds whole numbers only.

    The model may use such an element as an index, and on a GPU an index out of range ends the run.
    """
    if values.is_complex():
        return centre
    whole = (values == values.round()).all(dim=0)
    margin = step.abs().amax(dim=0)
    inside = centre.clamp(values.amin(dim=0) + margin, values.amax(dim=0) - margin)
    return torch.where(whole, inside, centre)


def _category_effects(
    probe: Probe, inputs: Inputs, is_category: list[bool], generator: torch.Generator
) -> Tensor:
    """The sum of each category's own effect, which is linear in the one-hot codes.

    Let e(S) be how far the prediction for a reference sample moves when the categories in S become
    those of x. Split the categories into two random halves, A and B. Then e(A) + e(B) holds each
    one's own effect, and a share ρ of the interactions between two of them: those within a half.
    e(A ∪ B) holds them all, so the own effects are (e(A) + e(B) − ρ·e(A ∪ B)) / (1 − ρ).
    """
    samples = len(inputs[0])
    reference = [
        (values[0] if category else _mean(_as_numbers(values))).expand(values.shape)
        for values, category in zip(inputs, is_category, strict=True)
    ]
    sizes = [
        v[0].numel() if category else 0 for v, category in zip(inputs, is_category, strict=True)
    ]
    count, unchanged = sum(sizes), probe(reference)

    def effect(chosen: Tensor) -> Tensor:
        """e(S), for S as (samples, count) booleans."""
        mixed = [
            torch.where(own.reshape(values.shape), values, other) if own.numel() else other
            for own, values, other in zip(chosen.split(sizes, 1), inputs, reference, strict=True)
        ]
        return probe(mixed) - unchanged

    everything = torch.ones(samples, count, dtype=torch.bool)
    if count == 1:
        return effect(everything)
    half = count // 2
    first = torch.rand(samples, count, generator=generator).argsort(dim=1) < half
    effects = effect(first) + effect(~first)
    within = (math.comb(half, 2) + math.comb(count - half, 2)) / math.comb(count, 2)
    if not within:
        return effects
    return (effects - within * effect(everything)) / (1 - within)


def _as_numbers(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _mean(values: Tensor) -> Tensor:
    """Over the samples, leaving out NaN. An element that never changes keeps its exact value."""
    if values.is_complex():
        return values.mean(dim=0)
    first = values[0].nan_to_num(0)
    return first + (values - first).nanmean(dim=0)
