"""Which pairs are fitted, and which judge the fit.

The validation pairs judge. Where there are none, or too few to trust, parts of the training pairs
are held out in turn as well. In time, a part is predicted only from those before it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import column_sums
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.timeline import Timeline, by_first_target, find_timeline


@dataclass(frozen=True, eq=False)
class Fold:
    """Pairs to fit and pairs that judge, both less the means of the first.

    Attributes:
        held_out: None for the final fit on all the pairs, where that is judged by other folds.
        weight: Its share in the verdict.
        independent: How many of its held-out targets share no step with each other.
    """

    train: Pairs
    held_out: Pairs | None
    input_mean: Tensor
    target_mean: Tensor
    weight: float = 0.0
    independent: float = 0.0

    @classmethod
    def centred(cls, train: Pairs, held_out: Pairs | None, affine: bool) -> Self:
        # Rounded, so that what is subtracted is exactly what is stored.
        input_mean = (column_sums(train.inputs) / len(train) * affine).to(train.inputs)
        target_mean = (train.mean_of(train.targets) * affine).to(train.targets)

        def centre(pairs: Pairs) -> Pairs:
            inputs = pairs.inputs - input_mean
            same = pairs.autoencodes and target_mean.equal(input_mean)
            targets = inputs if same else pairs.targets - target_mean
            if pairs.weights is not None:
                targets = targets * (pairs.weights > 0)
            return replace(pairs, inputs=inputs, targets=targets)

        judged = None if held_out is None else centre(held_out)
        return cls(centre(train), judged, input_mean.double(), target_mean.double())


class _Split(NamedTuple):
    fitted: np.ndarray  # indices of training pairs
    held_out: np.ndarray


class HoldOut:
    """The folds for some training pairs, which without `val` are in the order that they came."""

    def __init__(self, train: Pairs, val: Pairs | None, affine: bool, max_elements: int) -> None:
        self._train, self._val, self._affine = train, val, affine
        self._numbers = min(settings.HELD_OUT_NUMBERS, max_elements)
        self.timeline: Timeline | None = find_timeline(train)

    @property
    def is_small(self) -> bool:
        """Whether every form can be tried in every fold, at little cost."""
        return self._train.dense_work <= settings.SMALL_WORK

    def quick_folds(self) -> list[Fold]:
        """For a first look at many forms: one fold, or two if one holds out next to nothing."""
        folds = [self._first]
        if self._is_scarce and (self.timeline is None or self.horizons < settings.FEWEST_HORIZONS):
            folds = [fold for fold in self.all_folds if fold.held_out is not None][:2]
        total, quick = sum(fold.weight for fold in folds), []
        for fold in folds:
            assert fold.held_out is not None
            few = fold.held_out.thinned(settings.GLANCE, settings.FEWEST_KEPT)
            quick.append(replace(fold, held_out=few, weight=fold.weight / total))
        return quick

    @cached_property
    def all_folds(self) -> list[Fold]:
        """Every fold. The first has all the training pairs, and gives the baseline."""
        folds = [self._first]
        if self._val is None:
            folds.insert(0, Fold.centred(self._train, None, self._affine))
        splits = self._splits if self._is_scarce else []
        others = splits[1:] if self._val is None else splits
        for split in others:
            weight = self._weight_of(split, len(others))
            folds.append(self._fold(split, weight))
        total = sum(fold.weight for fold in folds)
        return [replace(fold, weight=fold.weight / total) for fold in folds]

    @cached_property
    def _first(self) -> Fold:
        if self._val is None:
            return self._fold(self._splits[0], len(self._splits[0].held_out))
        held_out = self._val.thinned(self._numbers, settings.FEWEST_KEPT)
        fold = Fold.centred(self._train, held_out, self._affine)
        return replace(fold, weight=len(self._val), independent=self.horizons)

    def _fold(self, split: _Split, weight: float) -> Fold:
        fitted, held_out = (self._train[torch.from_numpy(part)] for part in split)
        held_out = held_out.thinned(self._numbers // settings.FOLDS, settings.FEWEST_KEPT)
        overlap = 1 if self.timeline is None else self.timeline.target_overlap
        fold = Fold.centred(fitted, held_out, self._affine)
        return replace(fold, weight=weight, independent=len(split.held_out) / overlap)

    def _weight_of(self, split: _Split, count: int) -> float:
        """Beside validation pairs, training pairs only make up for what those lack.

        They may be near copies of each other, and so favour forms that overfit.
        """
        if self._val is None:
            return len(split.held_out)
        if self.timeline is not None:
            return len(self._val) / count
        return min(len(split.held_out), settings.ENOUGH_SAMPLES / count)

    @property
    def horizons(self) -> float:
        """How many targets that share no step the first fold holds out."""
        count, timeline = self._first_held_out
        return count if timeline is None else count / timeline.target_overlap

    @cached_property
    def _first_held_out(self) -> tuple[int, Timeline | None]:
        """How many pairs the first fold holds out, and how they overlap."""
        if self._val is None:
            return len(self._splits[0].held_out), self.timeline
        return len(self._val), None if self.timeline is None else find_timeline(self._val)

    @property
    def _is_scarce(self) -> bool:
        """Whether the first fold alone is too little evidence."""
        count, timeline = self._first_held_out
        if timeline is not None and timeline.target_overlap > 1:
            affordable = self._train.dense_work <= settings.FOLDS_WORK
            wanted = settings.ENOUGH_SAMPLES if affordable else settings.FEWEST_HORIZONS
            return self.horizons < wanted
        source = self._train if self._val is None else self._val
        targets = source.counted_targets * count / len(source)
        return count < settings.ENOUGH_SAMPLES and targets < settings.ENOUGH_TARGETS

    @cached_property
    def _splits(self) -> list[_Split]:
        """From the last part back."""
        order = by_first_target(self._train) if self.timeline is None else self.timeline.order
        if len(order) < 2:
            return [_Split(order, order)]
        parts = np.array_split(order, min(settings.FOLDS, len(order)))
        splits = []
        for at in reversed(range(len(parts))):
            fitted = parts[:at] + parts[at + 1 :] if self.timeline is None else parts[:at]
            if fitted:
                splits.append(_Split(np.concatenate(fitted), parts[at]))
        return splits if self.timeline is None else splits[: settings.FOLDS_IN_TIME]
