"""The contract between a form and the search among forms.

A *form* is a kind of linear map, such as "a 5×5 convolution". It is a small frozen value: it holds
no data and never sees the held-out pairs. From training pairs it makes a *path*, a range of maps
from the least constrained to the most, and the search picks a point on that path.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, Self

import numpy as np

from linbench.baseline import settings
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.readings import Reading
from linbench.baseline.core.ridge import Setting
from linbench.baseline.core.shapes import Shapes, View
from linbench.baseline.core.windows import Window
from linbench.baseline.exact.operators import Physics
from linbench.baseline.maps.linear import LinearMap

# Which biases a map has: none, one for each channel, one for each output, or half way to that.
Bias = Literal["none", "channel", "half", "each"]


@dataclass(frozen=True)
class Context:
    """What a form may know of the task.

    Attributes:
        samples: How many training pairs there are.
        rank: That of the model.
        max_elements: The most numbers that one working array may hold.
        quick: Whether forms are only being compared, so that a rough fit will do.
        grids, sites, windows: The ways to read a sample: as neighbouring sites, as sites in no
            order, and as series in time.
        unlike_units: Whether the inputs differ much in their spread.
        caution: In a forecast, the share of the error that each of a form's assumptions must gain.
        physics: The operator and the noise, if they are known.
    """

    shapes: Shapes
    samples: int
    rank: int
    max_elements: int
    quick: bool
    grids: list[Reading]
    sites: list[Reading]
    windows: list[Window]
    unlike_units: bool
    affine: bool
    caution: float
    physics: Physics | None

    @property
    def rows_per_feature(self) -> int:
        """A regression that has more rows than this is fitted on some of them."""
        return settings.SEARCH_ROWS if self.quick else settings.FINAL_ROWS

    @property
    def rounds(self) -> int:
        """The most rounds of any fit that is repeated until it settles."""
        return settings.SEARCH_ROUNDS if self.quick else settings.FINAL_ROUNDS

    @property
    def has_bottleneck(self) -> bool:
        return self.rank < self.shapes.max_rank


class Path(Protocol):
    """The maps that a form makes of one set of training pairs."""

    def errors(self, held_out: Pairs) -> np.ndarray:
        """(ranks, ridges): a multiple of each map's MSE. The shape depends on the form alone."""

    def map(self, setting: Setting) -> LinearMap:
        """The map at those indices of `errors`."""


@dataclass(frozen=True)
class OneMap:
    """The path of a form that leaves nothing to choose."""

    only: LinearMap

    def errors(self, held_out: Pairs) -> np.ndarray:
        return np.zeros((1, 1))

    def map(self, setting: Setting) -> LinearMap:
        return self.only


@dataclass(frozen=True)
class Form(ABC):
    """A kind of linear map. The pairs that it gets are centred, and the search adds the bias.

    Attributes:
        dense: Whether it fits each output freely, and so predicts only mixtures of the training
            targets. Such a form is judged on all the pairs, and is stored as two matrices.
    """

    dense: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        """Where the search starts: the simplest settings that suit the task."""

    def variations(self, context: Context, chosen: Setting) -> Iterator["Form"]:
        """What to try next if this is the best of its family, the most promising first."""
        return iter(())

    @abstractmethod
    def path(self, train: Pairs, context: Context) -> Path:
        """Fit the form."""

    def work(self, context: Context) -> float:
        """About how many multiplications a fit takes, where that grows with the form's settings."""
        return 0.0

    @property
    def family(self) -> Hashable:
        """Forms of one family compete, and only the best of them may join a blend."""
        return type(self)

    @property
    def kind(self) -> Hashable:
        """Families of one kind are so alike that only the best is tried as a second form."""
        return self.family

    def for_remainder(self) -> "Form":
        """Where the search starts when this form is fitted to what another leaves."""
        return self

    @property
    def biases(self) -> tuple[Bias, ...]:
        """Those to choose from. One for each output costs as much as one sample."""
        return ("each",) if self.dense else ("none", "channel", "half", "each")

    @property
    def assumptions(self) -> float:
        """In a forecast: how many things it takes to stay as they were in training.

        A form that is not made for forecasts takes all four: the way a series moves, its trend, its
        level, and the particulars of each series and lag. Persistence takes half of the first.
        """
        return 4

    def row_view(self, shapes: Shapes) -> View:
        """The parts of a target that can each have a weight of their own in the fit."""
        return View.of(shapes.targets)
