"""The errors that a user can mend."""

import importlib
from types import ModuleType


class LinbenchError(ValueError):
    """Bad input. The message names the cause and the remedy."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LinbenchError(
            f"This needs the '{extra}' extra ({error}). "
            f"In a clone of linbench, run: pip install '.[{extra}]'"
        ) from error
