"""The errors that a user can mend."""

import importlib
import numbers
from types import ModuleType


class LinbenchError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class ProbeError(LinbenchError):
    """The model cannot be run on other inputs. The message is a clause that says why."""


def whole_number(name: str, value: int, minimum: int) -> int:
    """`value` as an int, refused unless it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise LinbenchError(f"{name} is {value!r}; pass a whole number, {minimum} or more.")
    return int(value)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LinbenchError(
            f"This needs the '{extra}' extra ({error}). "
            f"In a clone of linbench, run: pip install '.[{extra}]'"
        ) from error
