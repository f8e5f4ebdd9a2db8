"""Progress bars for slow preparation. They go to stderr, which keeps stdout for results."""

from rich.console import Console
from rich.progress import Progress, ProgressColumn, TextColumn


def progress_bar(amount: ProgressColumn, *, show: bool) -> Progress:
    """A bar with the time remaining and `amount`, the column that counts what is done."""
    _, *columns = Progress.get_default_columns()
    return Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        amount,
        console=Console(stderr=True, quiet=not show),
        disable=not show,
        redirect_stdout=False,
    )
