"""Users' text and lists, cut to fit in an error or a warning."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def shorten(text: str) -> str:
    """Text cut to fit in a message."""
    return text if len(text) <= 60 else f"{text[:57]}..."


def listed(items: Iterable[Any], limit: int = 12) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def shown(label: Any) -> str:
    """A date, number or name as a person would write it: 2024-01-02, not 2024-01-02T00:00:00."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.15g}" if isinstance(label, float) else shorten(str(label))
