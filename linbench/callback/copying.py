"""Let the user's functions be pickled with the callback, lambdas included."""

import copy
import io
import pickle
from functools import partial
from types import FunctionType
from typing import Any, NoReturn

import cloudpickle
import lightning.pytorch
import pytorch_lightning
from torch import nn

from linbench.errors import LinbenchError

# A function's own copy of one of these would stay behind as the real one trains.
_LIVE = tuple(
    getattr(namespace, name)
    for namespace in (lightning.pytorch, pytorch_lightning)
    for name in ("Trainer", "LightningModule", "Callback")
)


class Portable:
    """Holds the function given as the argument `name`, and pickles a lambda with its code.

    One that cannot be pickled must not stop a model from being saved, so it fails when it is used.
    """

    def __init__(self, name: str, function: Any) -> None:
        self.name, self.function = name, function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __deepcopy__(self, memo: dict) -> "Portable":
        return Portable(self.name, copy.deepcopy(self.function, memo))

    def __reduce__(self) -> tuple:
        if not is_anonymous(self.function):
            return Portable, (self.name, self.function)
        live = (*_LIVE, nn.Parameter) if self.name == "predict" else _LIVE
        try:
            _Pickler(buffer := io.BytesIO(), live).dump(self.function)
        except (pickle.PicklingError, AttributeError, RuntimeError, TypeError) as error:
            return Portable, (self.name, partial(_lost, self.name, str(error)))
        return _unpickled, (self.name, buffer.getvalue())


def is_anonymous(function: Any) -> bool:
    """Whether it is a lambda or local to another function, so that pickle cannot name it."""
    if isinstance(function, partial):
        return any(map(is_anonymous, (function.func, *function.args, *function.keywords.values())))
    return "<" in (function if isinstance(function, FunctionType) else type(function)).__qualname__


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, refused: tuple[type, ...]) -> None:
        super().__init__(file)
        self._refused = refused

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, self._refused):
            raise pickle.PicklingError(f"it refers to a {type(value).__name__}")
        return super().reducer_override(value)


def _unpickled(name: str, content: bytes) -> Portable:
    return Portable(name, pickle.loads(content))


def _lost(name: str, reason: str, *arguments: Any, **keywords: Any) -> NoReturn:
    raise LinbenchError(
        f"{name}= was lost when the callback was pickled, because {reason}. "
        "Make a new callback, or pass a function that uses only its own arguments."
    )
