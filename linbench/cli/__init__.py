"""The `linbench` command. Each command imports what is heavy only when it runs."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

import linbench
from linbench.cli import board, data, demo, fit, submit
from linbench.cli.common import tell
from linbench.errors import LinbenchError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    data.tasks,
    data.data,
    fit.fit,
    submit.submit,
    submit.sweep,
    board.report,
    board.verify,
    board.rejudge,
    board.remove,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _top(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Does your network beat the best linear map of the same rank?"""
    if version:
        print(linbench.__version__)
        raise typer.Exit


def main() -> None:
    def plain(message: Any, *details: Any, **more: Any) -> None:
        tell(f"Warning: {message}")

    warnings.showwarning = plain
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a narrow locale cannot print "×" or "±"
    try:
        app(prog_name="linbench")
    except (LinbenchError, OSError, MemoryError) as error:
        tell(f"Error: {str(error) or 'out of memory. Use fewer samples or features.'}")
        sys.exit(1)
