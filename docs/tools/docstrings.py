"""Have the API page show a docstring's example as code."""

from typing import Any

import griffe


class Examples(griffe.Extension):
    """Griffe reads doctests only under the plural heading."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
