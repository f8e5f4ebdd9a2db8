"""Submit models to a board of result files, and read it."""

from typing import TYPE_CHECKING

from linbench._lazy import lazy_exports

if TYPE_CHECKING:
    from linbench.leaderboard.result import Result
    from linbench.leaderboard.splits import task_data
    from linbench.leaderboard.submission import submit
    from linbench.leaderboard.tasks import register_task

__all__ = ["Result", "register_task", "submit", "task_data"]
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "result": ["Result"],
        "splits": ["task_data"],
        "submission": ["submit"],
        "tasks": ["register_task"],
    },
)
