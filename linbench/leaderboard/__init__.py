"""Submit models to a board of result files, and read it."""

from typing import TYPE_CHECKING

from linbench._lazy import lazy_exports

if TYPE_CHECKING:
    from linbench.leaderboard.results.result import Result
    from linbench.leaderboard.running.splits import task_data
    from linbench.leaderboard.running.submission import submit
    from linbench.leaderboard.tasks import register_task

__all__ = ["Result", "register_task", "submit", "task_data"]
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "results.result": ["Result"],
        "running.splits": ["task_data"],
        "running.submission": ["submit"],
        "tasks": ["register_task"],
    },
)
