"""The paper's map, A = (C L⁺ᵀ)ᵣ L⁺, as one form among the others.

The exact solver fits it, at any size, and from all the training pairs where the other forms have
a sample of them. It finds its ridge from those pairs alone, so held-out pairs choose only a rank.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.ridge import Setting
from linbench.baseline.forms.base import Context, Form, Path
from linbench.baseline.forms.dense import ranks_to_try
from linbench.baseline.maps.linear import DenseMap, LinearMap
from linbench.baseline.maps.model import LinearBaseline


@dataclass(frozen=True)
class Paper(Form):
    """From the pairs alone, or from a known operator.

    Attributes:
        solve_all: Gives the map of all the training pairs.
        solve_part: Gives that of some of them.
    """

    dense: ClassVar[bool] = True
    name: str
    solve_all: Callable[[], LinearBaseline] = field(compare=False)
    solve_part: Callable[[Pairs], LinearBaseline] = field(compare=False)

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        """None: the fitter, which holds the sums, brings these forms itself."""
        return iter(())

    @property
    def family(self) -> Hashable:
        return self.name

    def solved(self, train: Pairs, context: Context) -> LinearBaseline:
        if len(train) == context.samples:
            return self.solve_all()
        return train.cached(self, lambda: self.solve_part(train))

    def at_rank(self, train: Pairs, context: Context) -> LinearMap:
        """At the model's rank. Its path keeps higher ones too, as the other forms do."""
        solved = self.solved(train, context)
        return _first_components(solved, context.rank, solved.form)

    def path(self, train: Pairs, context: Context) -> Path:
        return _PaperPath(self.solved(train, context), ranks_to_try(context))


@dataclass(frozen=True)
class _PaperPath:
    solved: LinearBaseline
    ranks: tuple[int, ...]

    def errors(self, held_out: Pairs) -> np.ndarray:
        means = {name: 0 * getattr(self.solved, name) for name in ("input_mean", "target_mean")}
        centred = self.solved.replace(means)
        curve = centred.rank_curve(held_out.inputs, held_out.targets, mask=held_out.weights)
        return curve[np.minimum(self.ranks, len(curve) - 1), None]

    def map(self, setting: Setting) -> LinearMap:
        if not setting.rank:
            return _first_components(self.solved, self.solved.rank, self.solved.form)
        rank = self.ranks[setting.rank]
        return _first_components(self.solved, rank, f"{self.solved.form}, cut to rank {rank}")


def _first_components(solved: LinearBaseline, rank: int, words: str) -> LinearMap:
    encoder, decoder = solved.encoder[:rank], solved.decoder[:, :rank]
    return DenseMap(words=words, ridge=solved.ridge, encoder=encoder, decoder=decoder)
