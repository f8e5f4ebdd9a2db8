"""Does your network beat the best linear map of the same rank?"""

from typing import TYPE_CHECKING

from linbench._lazy import lazy_exports
from linbench.errors import LinbenchError

if TYPE_CHECKING:
    from linbench.baseline import LinearBaseline, Moments, fit, fit_operator, load
    from linbench.callback.callback import OptimalBaselineCallback
    from linbench.comparison.compare import compare
    from linbench.comparison.report import Report
    from linbench.comparison.rollout.compare import compare_rollout
    from linbench.comparison.rollout.report import RolloutReport

__version__ = "0.4.1"
__all__ = [
    "LinbenchError",
    "LinearBaseline",
    "Moments",
    "OptimalBaselineCallback",
    "Report",
    "RolloutReport",
    "compare",
    "compare_rollout",
    "fit",
    "fit_operator",
    "load",
]
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "baseline": ["LinearBaseline", "Moments", "fit", "fit_operator", "load"],
        "callback.callback": ["OptimalBaselineCallback"],
        "comparison.compare": ["compare"],
        "comparison.report": ["Report"],
        "comparison.rollout.compare": ["compare_rollout"],
        "comparison.rollout.report": ["RolloutReport"],
    },
)
