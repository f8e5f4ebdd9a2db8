"""Average the best forms, with weights w ≥ 0 that add up to 1.

The blend's held-out MSE is wᵀGw, where G is the Gram matrix of the forms' residuals. The weights
minimise that, plus a penalty on ‖w‖². It spreads them over the forms that do about equally well,
the more so the less evidence there is.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls

from linbench.baseline import settings
from linbench.baseline.core.chunks import chunks
from linbench.baseline.maps.linear import LinearMap, ScaledMap
from linbench.baseline.selection.folds import Fold
from linbench.baseline.selection.trials import AffineMap, Trial


@dataclass(frozen=True)
class Blend:
    """Trials with their weights, the heaviest first."""

    members: list[tuple[Trial, float]]

    @classmethod
    def of(cls, trial: Trial) -> "Blend":
        return cls([(trial, 1.0)])

    @property
    def residuals(self) -> torch.Tensor:
        first, *others = (weight * trial.residuals for trial, weight in self.members)
        return sum(others, first)

    @property
    def is_dense(self) -> bool:
        return all(trial.is_dense for trial, _ in self.members)

    @property
    def name(self) -> str:
        """The heaviest member is named in full, and the others are counted."""
        (first, weight), *others = self.members
        if not others:
            return first.name
        forms = "another form" if len(others) == 1 else f"{len(others)} other forms"
        return f"{first.name} ({weight:.0%}), blended with {forms}"

    def in_fold(self, place: int) -> AffineMap:
        if len(self.members) == 1:
            return self.members[0][0].fits[place]
        maps: list[LinearMap] = []
        offsets = []
        for trial, weight in self.members:
            fit = trial.fits[place]
            offsets.append(weight * fit.offset)
            for part in fit.maps:
                maps.append(
                    ScaledMap(words=part.words, ridge=part.ridge, inner=part, weight=weight)
                )
        return AffineMap(tuple(maps), torch.stack(offsets).sum(dim=0))


def blend(trials: list[Trial], folds: list[Fold]) -> Blend:
    """`trials` go from the simplest up, and the simplest stands unless a blend is worthwhile."""
    least = min(trial.score for trial in trials)
    single = next(it for it in trials if it.score * (1 - settings.BLEND_GAIN) <= least)
    if single.error <= 0:
        return Blend.of(single)
    trials = [trial for trial in trials if _may_join(trial, single)]
    gram = _gram(trials) / single.error
    cost = gram + settings.BLEND_PRIOR / _evidence(folds, in_time=single.caution > 0) * np.eye(
        len(trials)
    )
    weights = _weights(cost)
    # At the optimum, the gain over the single form is the mean square of the change from it.
    change = weights - np.array([trial is single for trial in trials])
    # In a forecast a blend is also a hedge against drift, which makes a smaller one worthwhile.
    if change @ gram @ change < (settings.NEGLIGIBLE if single.caution else settings.BLEND_GAIN):
        return Blend.of(single)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    return Blend([(trials[place], float(weights[place])) for place in order])


def _may_join(trial: Trial, best: Trial) -> bool:
    """In a forecast, a form must come close to the best, or be fitted and assume no more."""
    if not trial.caution or 1 <= trial.assumptions <= best.assumptions:
        return True
    return trial.score <= (1 + settings.CLOSE) * best.score


def _evidence(folds: list[Fold], *, in_time: bool) -> float:
    """About how many independent errors the held-out pairs show."""
    total = 0.0
    for fold in folds:
        if fold.held_out is not None:
            per_sample = fold.held_out.counted_targets / len(fold.held_out)
            if in_time:
                per_sample = min(per_sample, settings.ERRORS_PER_FORECAST)
            total += fold.independent * per_sample
    return max(total, 1)


def _gram(trials: list[Trial]) -> np.ndarray:
    gram = np.zeros((len(trials), len(trials)))
    for part in chunks(len(trials[0].residuals), len(trials)):
        residuals = torch.stack([trial.residuals[part] for trial in trials]).double().numpy()
        gram += residuals @ residuals.T
    return gram


def _weights(cost: np.ndarray) -> np.ndarray:
    """Minimise wᵀ·cost·w on the simplex, and again without the lightest while that is too light."""
    kept = np.arange(len(cost))
    while True:
        found = _on_simplex(cost[np.ix_(kept, kept)])
        kept, found = kept[found > 0], found[found > 0]
        if found.min() >= settings.LEAST_WEIGHT:
            weights = np.zeros(len(cost))
            weights[kept] = found
            return weights
        kept = np.delete(kept, found.argmin())


def _on_simplex(cost: np.ndarray) -> np.ndarray:
    """With cost = RᵀR, the v ≥ 0 that minimises ‖Rv‖² + (Σv − 1)² is a multiple of the answer."""
    scale = np.sqrt(cost.diagonal())  # errors may differ by many powers of ten
    values, vectors = np.linalg.eigh(cost / np.outer(scale, scale))
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    wanted = np.append(np.zeros(len(cost)), 1)
    found = nnls(np.vstack([root, 1 / scale]), wanted, maxiter=100 * len(cost))[0] / scale
    return found / found.sum()
