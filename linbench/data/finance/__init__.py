"""Daily stock returns, real and synthetic, and the files they come from."""

from typing import TYPE_CHECKING

from linbench._lazy import lazy_exports

if TYPE_CHECKING:
    from linbench.data.finance.fama_french import read_fama_french
    from linbench.data.finance.market import MarketDataModule
    from linbench.data.finance.prices import read_prices
    from linbench.data.finance.synthetic import SyntheticMarketDataModule

__all__ = ["MarketDataModule", "SyntheticMarketDataModule", "read_fama_french", "read_prices"]
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "fama_french": ["read_fama_french"],
        "market": ["MarketDataModule"],
        "prices": ["read_prices"],
        "synthetic": ["SyntheticMarketDataModule"],
    },
)
