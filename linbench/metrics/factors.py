"""Factor analysis of a bottleneck: how much of the market its series explain, and what they are.

Every function takes NumPy arrays, tensors or data frames with one row per day.
"""

import warnings
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from linbench.axis_labels import check_sample_order
from linbench.errors import LinbenchError

_FAMA_FRENCH = ["Mkt-RF", "SMB", "HML"]
_OVERSTATED = 1.1  # times R²: a smaller excess of the CEV is not worth a warning


class ExplainedVariance(NamedTuple):
    """What `explained_variance` finds. Factors are varimax-rotated, largest share first.

    Attributes:
        cev: Cumulative explained variance, the sum of the shares.
        balance: The smallest share over the largest.
        r_squared: The share of variance that a regression with intercept explains. Unlike CEV, it
            is the same for every invertible affine mixture of the factors.
        shares: One per factor.
        loadings: (assets, factors).
        factors: (days, factors).
    """

    cev: float
    balance: float
    r_squared: float
    shares: np.ndarray
    loadings: np.ndarray
    factors: np.ndarray


class FamaFrenchComparison(NamedTuple):
    """A model's factors beside the three of Fama and French, on the same days.

    Attributes:
        correlations: Of the model's Procrustes-aligned factors with Mkt-RF, SMB and HML.
    """

    model: ExplainedVariance
    fama_french: ExplainedVariance
    correlations: np.ndarray


def varimax(
    loadings: Any, *, max_iterations: int = 20, tolerance: float = 1e-6
) -> tuple[np.ndarray, np.ndarray]:
    """Rotate (assets, factors) loadings to maximise the variance of each factor's squared loadings.

    There is no Kaiser normalisation. The defaults are the paper's; they may stop short of the
    maximum. Returns `loadings @ rotation` and the orthogonal `rotation`.
    """
    loadings = _matrix(loadings, "loadings")
    rotation, previous = np.eye(loadings.shape[1]), 0.0
    for _ in range(max_iterations):
        rotated = loadings @ rotation
        gradient = loadings.T @ (rotated * (rotated**2 - np.mean(rotated**2, axis=0)))
        left, singular, right = np.linalg.svd(gradient)
        rotation = left @ right
        if singular.sum() <= previous * (1 + tolerance):
            break
        previous = singular.sum()
    return loadings @ rotation, rotation


def explained_variance(returns: Any, factors: Any) -> ExplainedVariance:
    """The paper's cumulative explained variance (CEV) and factor balance.

    (days, assets) returns are regressed on (days, factors) series without intercept, and loadings
    and factors are varimax-rotated together. Factor k's share is
    var(factor k) · Σᵢ loadingᵢₖ² / Σᵢ var(asset i).

    The shares leave out the covariances between factors, so CEV can overstate what correlated
    factors explain. A warning says when it exceeds `r_squared` by more than a tenth.

    Example:
        >>> series = np.random.default_rng(0).normal(size=(100, 1))
        >>> round(explained_variance(series * [1.0, 2.0], series).cev, 6)
        1.0
    """
    returns, factors = _same_days(returns=returns, factors=factors)
    if len(returns) <= factors.shape[1] + 1:
        raise LinbenchError(
            f"{factors.shape[1]} factors explain any {len(returns)} days exactly. Pass more days."
        )
    if not np.ptp(returns, axis=0).any() or not np.ptp(factors, axis=0).any():
        raise LinbenchError("returns or factors are constant. Pass series that vary by day.")
    loadings, rotation = varimax(np.linalg.lstsq(factors, returns, rcond=None)[0].T)
    rotated = factors @ rotation  # regressing on these again would give the rotated loadings
    total = returns.var(axis=0).sum()
    shares = rotated.var(axis=0) * np.sum(loadings**2, axis=0) / total

    centred = factors - factors.mean(axis=0)
    fitted = centred @ np.linalg.lstsq(centred, returns - returns.mean(axis=0), rcond=None)[0]
    cev, r_squared = float(shares.sum()), float(fitted.var(axis=0).sum() / total)
    if cev > _OVERSTATED * r_squared:
        warnings.warn(
            f"CEV is {cev:.3f}, but these factors explain only {r_squared:.3f} of the variance: "
            "CEV ignores that they are correlated. Report r_squared with it.",
            stacklevel=2,
        )
    order = np.argsort(-shares, kind="stable")
    signs = np.where(loadings.sum(axis=0) < 0, -1.0, 1.0)
    return ExplainedVariance(
        cev=cev,
        balance=float(shares.min() / shares.max()) if cev else 0.0,
        r_squared=r_squared,
        shares=shares[order],
        loadings=(loadings * signs)[:, order],
        factors=(rotated * signs)[:, order],
    )


def aligned_correlations(factors: Any, reference: Any) -> np.ndarray:
    """The correlation of each reference series with its counterpart among the rotated factors.

    Both are centred, and the factors are turned by the orthogonal map that brings them closest to
    the reference (orthogonal Procrustes). The numbers of series may differ. The rotation is fitted
    on the days that are scored, so unrelated series reach about √(factors / days).

    Example:
        >>> truth = np.random.default_rng(0).normal(size=(100, 2))
        >>> aligned_correlations(-truth[:, ::-1], truth).round(6)
        array([1., 1.])
    """
    factors, reference = _same_days(factors=factors, reference=reference)
    if not np.ptp(reference, axis=0).all() or not np.ptp(factors, axis=0).any():
        raise LinbenchError("A constant series has no correlation. Pass series that vary by day.")
    factors, reference = factors - factors.mean(axis=0), reference - reference.mean(axis=0)
    left, _, right = np.linalg.svd(factors.T @ reference, full_matrices=False)
    aligned = factors @ left @ right
    norms = np.linalg.norm(aligned, axis=0) * np.linalg.norm(reference, axis=0)
    return np.sum(aligned * reference, axis=0) / np.where(norms > 0, norms, 1)


def compare_with_fama_french(returns: Any, factors: Any, fama_french: Any) -> FamaFrenchComparison:
    """Analyse a model's factors and the Fama-French three on the same returns.

    Args:
        returns: (days, assets).
        factors: (days, factors), such as a bottleneck's activations.
        fama_french: (days, 3), or a frame from `read_fama_french`. If `returns` is a frame too,
            the days are picked by its dates.
    """
    if hasattr(fama_french, "columns"):
        if not set(_FAMA_FRENCH) <= set(fama_french.columns):
            raise LinbenchError(f"fama_french needs the columns {_FAMA_FRENCH}.")
        fama_french = fama_french[_FAMA_FRENCH]
        if hasattr(returns, "columns"):
            if len(absent := returns.index.difference(fama_french.index)):
                raise LinbenchError(
                    f"fama_french lacks {len(absent)} of the days of returns, first {absent[0]}. "
                    "Use a newer factor file, or only the days that both have."
                )
            fama_french = fama_french.loc[returns.index]
    returns, factors, fama_french = _same_days(
        returns=returns, factors=factors, fama_french=fama_french
    )
    if fama_french.shape[1] != 3:
        raise LinbenchError(f"fama_french has {fama_french.shape[1]} series; pass {_FAMA_FRENCH}.")
    return FamaFrenchComparison(
        explained_variance(returns, factors),
        explained_variance(returns, fama_french),
        aligned_correlations(factors, fama_french),
    )


def _matrix(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        matrix = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise LinbenchError(f"{name} is not an array of numbers ({error}).") from error
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise LinbenchError(f"{name} has shape {matrix.shape}; pass a matrix, a series a column.")
    if not np.isfinite(matrix).all():
        raise LinbenchError(f"{name} holds NaN or infinity. Drop or fill those rows.")
    return matrix.reshape(len(matrix), -1)


def _same_days(**named: Any) -> list[np.ndarray]:
    """The arguments as (days, series) matrices, once they are known to cover the same days."""
    matrices = [_matrix(values, name) for name, values in named.items()]
    days = dict(zip(named, map(len, matrices), strict=True))
    if len(set(days.values())) > 1:
        raise LinbenchError(f"The numbers of days differ: {days}. Pass the same days, as rows.")
    dates = [values.index for values in named.values() if hasattr(values, "columns")]
    dates = [index for index in dates if index.dtype.kind == "M"]
    if not all(index.equals(dates[0]) for index in dates):
        raise LinbenchError(f"The dates of {' and '.join(named)} differ. Pass the same days.")
    for (name, values), (other_name, other) in combinations(named.items(), 2):
        check_sample_order(other, other_name, values, name)
    return matrices
