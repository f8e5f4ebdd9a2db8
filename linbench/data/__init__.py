"""DataModules whose loaders yield (input, target)."""

from typing import TYPE_CHECKING

from linbench._lazy import lazy_exports

if TYPE_CHECKING:
    from linbench.data.arrays import ArrayDataModule
    from linbench.data.darcy import DarcyDataModule
    from linbench.data.finance import (
        MarketDataModule,
        SyntheticMarketDataModule,
        read_fama_french,
        read_prices,
    )
    from linbench.data.forecast import ForecastDataModule
    from linbench.data.medmnist import MedMNISTDataModule
    from linbench.data.rollouts import RolloutDataModule
    from linbench.data.series import SeriesDataModule
    from linbench.data.swe import ShallowWaterDataModule

__all__ = [
    "ArrayDataModule",
    "DarcyDataModule",
    "ForecastDataModule",
    "MarketDataModule",
    "MedMNISTDataModule",
    "RolloutDataModule",
    "SeriesDataModule",
    "ShallowWaterDataModule",
    "SyntheticMarketDataModule",
    "read_fama_french",
    "read_prices",
]
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "arrays": ["ArrayDataModule"],
        "darcy": ["DarcyDataModule"],
        "finance": [
            "MarketDataModule",
            "SyntheticMarketDataModule",
            "read_fama_french",
            "read_prices",
        ],
        "forecast": ["ForecastDataModule"],
        "medmnist": ["MedMNISTDataModule"],
        "rollouts": ["RolloutDataModule"],
        "series": ["SeriesDataModule"],
        "swe": ["ShallowWaterDataModule"],
    },
)
