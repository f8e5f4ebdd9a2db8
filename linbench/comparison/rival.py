"""The best linear rival of a model: a blend of the baseline b and the model's linear part g.

    h = b + w·(g − b),  with one weight w in [0, 1]

Each sample has several independent estimates g_k of g. The product of two of them is unbiased, so
with u_k = g_k − b the squared error of h is estimated, without bias, by

    ‖b − y‖² + 2w · mean_k (b − y)·u_k + w² · mean_{k≠l} u_k·u_l

The weight is fitted on the scored samples, which can only count against the model.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import EPS32
from linbench.comparison.linear_part import ANCHORS, linear_part
from linbench.comparison.observation import Observation
from linbench.errors import ProbeError
from linbench.tracing.probes.probe import Probe

_FOLDS = 8  # a sample's bottleneck directions come from the other seven
_SAMPLES_PER_DIRECTION = 2  # with fewer, the weak directions are mostly chance
_AFFINE = 1e-4  # of its own error: a model that is this near its linear part is affine
_NEARLY_AFFINE = 0.5  # likewise: its linear part then has nearly the model's own rank
_ROUNDING = 100 * EPS32  # of the predictions, in a finite difference through many layers
_WIN_LOST = 0.25  # a probe that loses more than this share of the model's win is not the model
_STANDARD_ERRORS = 3  # that fresh random draws may add to that loss
_PAIRS = math.comb(ANCHORS, 2)


class Terms(NamedTuple):
    """For each probed sample, sums over its elements with the loss's weights.

    The blend's error is `constant + 2w·linear + w²·quadratic`.
    """

    model: np.ndarray  # the squared errors, with the model run through the probe
    baseline: np.ndarray
    constant: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    noise: np.ndarray  # has mean 0, and the variance of one product of two anchors' luck
    nonlinearity: np.ndarray  # ‖g_k − f‖², less what rounding explains


def probe_terms(probe: Probe, seen: Observation, baseline: Tensor, bottleneck: int | None) -> Terms:
    """Run the model 1 + 2·ANCHORS times on these samples, and up to 4 times more for categories.

    Args:
        baseline: Its predictions.
        bottleneck: The rank that the rival must keep to, if there is one.
    """
    inputs = seen.model_inputs or (seen.inputs,)
    targets = seen.targets.double().reshape(len(seen.targets), -1)
    weights = _element_weights(seen).reshape(targets.shape)
    counted = weights.any(dim=0)
    model = probe(inputs)
    estimates = linear_part(probe, inputs, model)
    targets, weights, model, estimates, baseline = (
        values[..., counted]
        for values in (targets, weights, model, estimates, baseline.reshape(targets.shape))
    )
    return blend_terms(model, estimates, baseline, targets, weights, bottleneck)


def blend_terms(
    model: Tensor,
    estimates: Tensor,
    baseline: Tensor,
    targets: Tensor,
    weights: Tensor | float = 1.0,
    bottleneck: int | None = None,
) -> Terms:
    """The terms of the blend's error, as a quadratic in w.

    `estimates` is (ANCHORS, samples, outputs), from `linear_part`. The other tensors are
    (samples, outputs).
    """
    if not estimates.isfinite().all():
        raise ProbeError("the model gives NaN or infinity for inputs that were changed a little")

    def dot(a: Tensor, b: Tensor) -> np.ndarray:
        return (weights * a * b).sum(dim=-1).numpy()

    def unbiased_square(differences: Tensor) -> np.ndarray:
        """‖E u‖², from independent estimates of u."""
        return np.mean([dot(*pair) for pair in combinations(differences, 2)], axis=0)

    model_errors = dot(model - targets, model - targets)
    baseline_errors = dot(baseline - targets, baseline - targets)
    nonlinearity = np.mean([dot(each, each) for each in estimates - model], axis=0)
    if bottleneck is not None and bottleneck < targets.shape[1]:
        if len(model) * (1 - 1 / _FOLDS) >= _SAMPLES_PER_DIRECTION * bottleneck:
            baseline, estimates = _projected(baseline, estimates, model, bottleneck)
        elif unbiased_square(estimates - model).sum() > _NEARLY_AFFINE * model_errors.sum():
            raise ProbeError("a bottleneck this wide needs more held-out samples than were at hand")
    miss, changes = baseline - targets, estimates - baseline
    first, second, third = changes
    return Terms(
        model=model_errors,
        baseline=baseline_errors,
        constant=dot(miss, miss),
        linear=dot(miss, changes.mean(dim=0)),
        quadratic=unbiased_square(changes),
        noise=dot(first - second, first + second - 2 * third) / math.sqrt(12),
        nonlinearity=nonlinearity - _ROUNDING**2 * dot(model, model),
    )


def rival_errors(model: np.ndarray, baseline: np.ndarray, terms: Terms) -> np.ndarray:
    """The best rival's error on every sample. Its mean is never above the baseline's.

    Args:
        model, baseline: The scored errors of all samples.
        terms: For the same samples; NaN for those that were not probed.
    """
    probed = ~np.isnan(terms.model)
    terms = Terms(*(values[probed] for values in terms))
    _check_same_model(terms.model - model[probed], win=baseline.mean() - model.mean())
    rivals = [baseline, _extended(_blend_errors(terms), terms, model, baseline, probed)]
    if terms.nonlinearity.sum() <= _AFFINE * terms.model.sum():
        rivals.append(model)
    best = min(rivals, key=np.mean)
    # Luck can take the estimate of a tiny error below zero. It then stands level with the model's.
    return best if best.mean() > 0 else best - best.mean() + model.mean()


def _element_weights(seen: Observation) -> Tensor:
    weights = torch.ones_like(seen.targets, dtype=torch.float64)
    if seen.weights is not None:
        weights = weights * seen.weights
    return weights if seen.scale is None else weights * seen.scale.double().square()


def _projected(
    baseline: Tensor, estimates: Tensor, model: Tensor, rank: int
) -> tuple[Tensor, Tensor]:
    """Project both on the `rank` principal directions of the predictions for *other* samples.

    A blend of two maps of rank r has a higher rank. Directions from the scored samples themselves
    would not hold it to r, since r directions can pass any r samples whole.
    """
    both = torch.cat([baseline[None], estimates])
    folds = torch.arange(len(model)) % _FOLDS
    for fold in folds.unique():
        project = _principal_projection(model[folds != fold], rank)
        both[:, folds == fold] = project(both[:, folds == fold])
    return both[0], both[1:]


def _principal_projection(rows: Tensor, rank: int) -> Callable[[Tensor], Tensor]:
    """The affine projection of PCA, from the smaller of the two Gram matrices."""
    mean = rows.mean(dim=0)
    centred = rows - mean
    if centred.shape[1] <= len(centred):
        directions = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -rank:]
    else:
        scores = torch.linalg.eigh(centred @ centred.T).eigenvectors[:, -rank:]
        directions = torch.linalg.qr(centred.T @ scores.flip(1)).Q
    return lambda values: mean + (values - mean) @ directions @ directions.T


def _check_same_model(excess: np.ndarray, win: float) -> None:
    """Raise if the model does clearly worse through the probe than it did when it was scored.

    Args:
        excess: For each sample, the probe's error less the scored one.
        win: The baseline's mean error less the model's.
    """
    by_chance = _STANDARD_ERRORS * excess.std() / math.sqrt(len(excess))
    if excess.mean() > _WIN_LOST * win + by_chance:
        raise ProbeError("the model gave other predictions when it was run again")


def _blend_errors(terms: Terms) -> np.ndarray:
    """Each probed sample's error under the blend, at the weight w that minimises their sum.

    The true quadratic term is positive, but where the Jacobian varies wildly its estimate is mostly
    luck. Adding its standard error keeps the weight from betting on that luck.
    """
    standard_error = math.sqrt(np.sum(terms.noise**2) / _PAIRS)
    curvature = max(terms.quadratic.sum(), 0) + standard_error
    weight = np.clip(-terms.linear.sum() / curvature, 0, 1) if curvature else 0.0
    return terms.constant + 2 * weight * terms.linear + weight**2 * terms.quadratic


def _extended(
    blend: np.ndarray, terms: Terms, model: np.ndarray, baseline: np.ndarray, probed: np.ndarray
) -> np.ndarray:
    """The blend's errors on all samples, by the regression estimator of two-phase sampling.

    On the probed samples, fit blend ≈ α·model + β·baseline. That formula gives every sample a
    value, and each probed one adds its residual, once for every sample that it stands for. So a
    blend that is just the baseline, or just the model, is as certain as those are.
    """
    known = np.stack([terms.model, terms.baseline], axis=1)
    coefficients = np.linalg.lstsq(known, blend, rcond=None)[0]
    errors = np.stack([model, baseline], axis=1) @ coefficients
    errors[probed] += (blend - known @ coefficients) * len(probed) / probed.sum()
    return errors
