"""The samples of a scored split that are shown in pictures."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.comparison.breakdown import Axes
from linbench.comparison.observation import Observation

Predict = Callable[[Observation], Tensor]  # the baseline's predictions for a batch

_FIRST = 2  # samples, as many as a board's result stores
_CANDIDATES = 32  # for the typical sample; the nearest is some 2 percentiles from the median
_MOST_NUMBERS = 2**22  # in the candidates' inputs or targets, so that large samples get fewer
_FEWEST_CANDIDATES = 3  # however large they are


class Example(NamedTuple):
    """One sample, without a batch axis.

    Attributes:
        kind: "typical", "best" or "worst", by the model's MSE.
        position: Among the samples that this process scored, from 0.
        input: The main one, if the model has several.
        counted: In the target's shape, False where the loss masks an element out. None is all True.
        baseline_mse, model_mse: As they were scored, with the loss's weights.
    """

    kind: str
    position: int
    input: Tensor
    target: Tensor
    baseline: Tensor
    model: Tensor
    counted: Tensor | None
    baseline_mse: float
    model_mse: float


@dataclass(frozen=True)
class Examples:
    """What there is to show of one split.

    Attributes:
        inputs, targets, baseline, model: The first samples, which are the same for every model.
        unlike: The model's typical, best and worst sample. None of them comes twice.
        random_inputs: Of some samples drawn at random, all of the first one's size.
        samples: How many there were to choose from.
        processes: How many shared the split. Each one chooses from its own share only.
        axes: Where a target has its channels and its lead times.
    """

    inputs: Tensor
    targets: Tensor
    baseline: Tensor
    model: Tensor
    _: KW_ONLY
    unlike: tuple[Example, ...] = ()
    random_inputs: Tensor | None = None
    samples: int = 0
    processes: int = 1
    axes: Axes = field(default_factory=Axes)


class _Kept(NamedTuple):
    """A sample, as a row of the part of its batch that was copied."""

    copied: Observation
    row: int
    position: int
    key: float  # random; the samples with the lowest are the candidates for the typical one
    baseline_mse: float
    model_mse: float

    @property
    def error(self) -> float:
        """For ranking. A prediction that is NaN is the worst there can be."""
        return np.inf if np.isnan(self.model_mse) else self.model_mse


class ExamplePicker:
    """Keeps a few samples of a split as its batches go by.

    The median error is known only at the end. So a small random sample is kept, and the typical
    sample is the one of those whose error is nearest in rank to the median of all.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._first: Observation | None = None
        self._errors: list[np.ndarray] = []
        self._count = 0
        self._best: _Kept | None = None
        self._worst: _Kept | None = None
        self._candidates: list[_Kept] = []
        self._highest_key = 1.0

    def add(self, seen: Observation, model: np.ndarray, baseline: np.ndarray) -> None:
        """Takes a batch on the CPU, and each sample's weighted sum of squared errors."""
        if self._first is None:
            self._first = _copy(seen, np.arange(min(_FIRST, len(model))))
        start, self._count = self._count, self._count + len(model)
        weight = _weight_by_sample(seen)
        scored = np.flatnonzero(weight)
        if not len(scored):
            return
        model, baseline = model[scored] / weight[scored], baseline[scored] / weight[scored]
        errors = np.where(np.isnan(model), np.inf, model)
        self._errors.append(errors)

        keys = self._rng.random(len(scored))
        limit = min(max(_MOST_NUMBERS // max(seen.sizes), _FEWEST_CANDIDATES), _CANDIDATES)
        wanted = {int(index) for index in keys.argsort()[:limit] if keys[index] < self._highest_key}
        if self._best is None or errors.min() < self._best.error:
            wanted.add(int(errors.argmin()))
        if self._worst is None or errors.max() > self._worst.error:
            wanted.add(int(errors.argmax()))
        if not wanted:
            return

        chosen = sorted(wanted)
        copied = _copy(seen, scored[chosen])
        new = [
            _Kept(copied, row, start + int(scored[at]), keys[at], baseline[at], model[at])
            for row, at in enumerate(chosen)
        ]
        extremes = [kept for kept in (self._best, self._worst) if kept is not None] + new
        self._best = min(extremes, key=lambda kept: kept.error)
        self._worst = max(extremes, key=lambda kept: kept.error)
        self._candidates = sorted(self._candidates + new, key=lambda kept: kept.key)[:limit]
        if len(self._candidates) == limit:
            self._highest_key = self._candidates[-1].key

    def examples(self, predict: Predict, axes: Axes | None, processes: int) -> Examples | None:
        """None if no batch was added."""
        if self._first is None:
            return None
        return Examples(
            *_shown(self._first, predict),
            unlike=tuple(_example(kind, kept, predict) for kind, kept in self._unlike().items()),
            random_inputs=self._random_inputs(self._first.inputs.shape[1:]),
            samples=sum(map(len, self._errors)),
            processes=processes,
            axes=axes or Axes(),
        )

    def _random_inputs(self, shape: torch.Size) -> Tensor | None:
        inputs = [kept.copied.inputs[kept.row] for kept in self._candidates]
        alike = [each for each in inputs if each.shape == shape]
        return torch.stack(alike) if alike else None

    def _unlike(self) -> dict[str, _Kept]:
        if self._best is None or self._worst is None:
            return {}
        if self._best.position == self._worst.position:  # all errors are equal
            return {"typical": self._best}
        extremes = {"best": self._best, "worst": self._worst}
        taken = (self._best.position, self._worst.position)
        others = [kept for kept in self._candidates if kept.position not in taken]
        if not others:
            return extremes
        errors = np.concatenate(self._errors)

        def distance_from_median(kept: _Kept) -> int:
            return abs(int((errors < kept.error).sum() - (errors > kept.error).sum()))

        return {"typical": min(others, key=distance_from_median)} | extremes


def _weight_by_sample(seen: Observation) -> np.ndarray:
    if seen.weights is None:
        return np.full(len(seen.targets), seen.sizes[1])
    return seen.weights.reshape(len(seen.targets), -1).sum(dim=1, dtype=torch.float64).numpy()


def _copy(seen: Observation, rows: np.ndarray) -> Observation:
    """Of what a picture needs. A loader may write its next batch over this one."""
    needed = replace(seen, probe=None, model_inputs=(), groups=None, scale=None)
    return needed.rows(torch.from_numpy(rows))


def _shown(seen: Observation, predict: Predict) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The main inputs, the targets, and the baseline's and the model's predictions."""
    assert seen.predictions is not None
    main_shape = torch.Size(seen.shapes.main)
    main = seen.inputs.reshape(len(seen.inputs), -1)[:, : main_shape.numel()]
    return (
        main.reshape(-1, *main_shape).float(),
        seen.targets.float(),
        predict(seen).reshape(seen.targets.shape).float(),
        seen.predictions.reshape(seen.targets.shape).float(),
    )


def _example(kind: str, kept: _Kept, predict: Predict) -> Example:
    seen = kept.copied.rows(slice(kept.row, kept.row + 1))
    inputs, targets, baseline, model = _shown(seen, predict)
    return Example(
        kind=kind,
        position=kept.position,
        input=inputs[0],
        target=targets[0],
        baseline=baseline[0],
        model=model[0],
        counted=None if seen.weights is None else seen.weights.reshape(targets.shape)[0] > 0,
        baseline_mse=float(kept.baseline_mse),
        model_mse=float(kept.model_mse),
    )
