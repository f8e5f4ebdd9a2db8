"""A market whose three factors and loadings are known."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor
from typing_extensions import override

from linbench.data.base import require_memory
from linbench.data.finance.daily import DailyDataModule
from linbench.errors import whole_number

_SCALE = 0.15
_BYTES_PER_DAY = 400  # while the market is generated
_CORRELATIONS = np.array([[1.0, 0.2, -0.4], [0.2, 1.0, -0.2], [-0.4, -0.2, 1.0]])
# The (mean, standard deviation) of each of the ten assets' loadings.
_MARKET = [(1.0, 0.3)] * 10
_SIZE = [(0.5, 0.2)] * 5 + [(-0.3, 0.2)] * 5
_VALUE = [(0.4, 0.2)] * 3 + [(-0.2, 0.1)] * 3 + [(0.0, 0.1)] * 4


class _Market(NamedTuple):
    returns: np.ndarray
    factors: np.ndarray
    loadings: np.ndarray


class SyntheticMarketDataModule(DailyDataModule):
    """Ten assets driven by market, size and value factors, plus noise with clustered volatility.

    A day's returns are `factors @ loadings.T` plus noise, and are their own target.

    Args:
        n_days: A longer market begins with the days of a shorter one.
        val_fraction: Of all days, taken from the end of the training period. 0 leaves it out.
        seed: Fixes the market and each epoch's shuffle.

    Example:
        >>> data = SyntheticMarketDataModule()
        >>> data.split("test").inputs.shape, data.factors("test").shape, data.loadings.shape
        (torch.Size([400, 10]), torch.Size([400, 3]), torch.Size([10, 3]))
    """

    factor_names = ("market", "SMB", "HML")

    def __init__(
        self,
        *,
        n_days: int = 2000,
        val_fraction: float = 0.1,
        test_fraction: float = 0.2,
        batch_size: int = 64,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(
            val_fraction=val_fraction,
            test_fraction=test_fraction,
            batch_size=batch_size,
            seed=seed,
            num_workers=num_workers,
        )
        self.n_days = whole_number("n_days", n_days, 2)
        require_memory(
            _BYTES_PER_DAY * self.n_days, f"{self.n_days:,} days", "Pass a smaller n_days."
        )

    def factors(self, name: str) -> Tensor:
        """The true (days, 3) factors of a split, in the units of the returns."""
        return torch.tensor(self._market.factors[self._rows(name)], dtype=torch.float32)

    @property
    def loadings(self) -> Tensor:
        """The true (assets, 3) loadings."""
        return torch.tensor(self._market.loadings, dtype=torch.float32)

    @functools.cached_property
    def _market(self) -> _Market:
        return _generate(self.n_days, self.seed)

    @override
    def _all_days(self) -> np.ndarray:
        return self._market.returns


def _generate(days: int, seed: int) -> _Market:
    for_loadings, for_factors, for_noise = np.random.default_rng(seed).spawn(3)
    loadings = for_loadings.normal(*np.array([_MARKET, _SIZE, _VALUE]).T)
    loadings[:, 0] = loadings[:, 0].clip(0.3, 2)

    shocks = for_factors.standard_normal((days, 3)) @ np.linalg.cholesky(_CORRELATIONS).T
    market = _autoregression(0.0008 + _garch(shocks[:, 0], 1e-5, 0.1, 0.85), 0.08)
    size = _autoregression(0.003 * shocks[:, 1], 1 - 0.4)
    value = _autoregression(0.004 * shocks[:, 2], 1 - 0.3)
    factors = _SCALE * np.column_stack([market, size, value])
    noise = _SCALE * _garch(for_noise.standard_normal((days, len(loadings))), 5e-5, 0.05, 0.9)
    return _Market(factors @ loadings.T + noise, factors, loadings)


def _autoregression(innovations: np.ndarray, coefficient: float) -> np.ndarray:
    """x[t] = coefficient · x[t − 1] + innovations[t], from rest."""
    return lfilter([1], [1, -coefficient], innovations)


def _garch(shocks: np.ndarray, omega: float, alpha: float, beta: float) -> np.ndarray:
    """Unit shocks scaled by a GARCH(1, 1) volatility that starts at its unconditional level."""
    series, variance = np.empty_like(shocks), omega / (1 - alpha - beta)
    for day, shock in enumerate(shocks):
        series[day] = np.sqrt(variance) * shock
        variance = omega + alpha * series[day] ** 2 + beta * variance
    return series
