"""Maps with nothing to fit: y = 0, which is the training mean; y = x; and y = x's last step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import torch

from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.shapes import View
from linbench.baseline.core.windows import Window
from linbench.baseline.forms.base import Bias, Context, Form, OneMap, Path
from linbench.baseline.maps.linear import DenseMap, IdentityMap, SharedMap


@dataclass(frozen=True)
class Mean(Form):
    dense: ClassVar[bool] = True

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        yield cls()

    def path(self, train: Pairs, context: Context) -> Path:
        encoder = torch.zeros(1, context.shapes.input_size, dtype=torch.float64)
        decoder = torch.zeros(context.shapes.target_size, 1, dtype=torch.float64)
        words = "the training mean"
        return OneMap(DenseMap(words=words, ridge=0.0, encoder=encoder, decoder=decoder))


@dataclass(frozen=True)
class Identity(Form):
    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        if math.prod(context.shapes.main) == context.shapes.target_size:
            yield cls()

    @property
    def biases(self) -> tuple[Bias, ...]:
        return ("none",)

    def path(self, train: Pairs, context: Context) -> Path:
        shape = context.shapes.targets
        target = View.of(shape, tuple(range(len(shape))))
        return OneMap(IdentityMap(words="the input itself", ridge=0.0, target=target))


@dataclass(frozen=True)
class Persistence(Form):
    window: Window

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        for window in context.windows:
            horizon = window.target.channels if window.target else 0
            if window.continues and window.steps * horizon <= context.max_elements:
                yield cls(window)

    @property
    def biases(self) -> tuple[Bias, ...]:
        return ("none",)

    @property
    def assumptions(self) -> float:
        return 0.5

    def path(self, train: Pairs, context: Context) -> Path:
        source, target = self.window.matched, self.window.target
        assert target is not None
        repeat = torch.zeros(source.channels, target.channels, dtype=torch.float64)
        repeat[-1] = 1
        return OneMap(
            SharedMap(
                words="persistence", ridge=0.0, source=source, target=target, coefficients=repeat
            )
        )
