"""How a step that unrolls a model lays out time, in its targets and in its inputs.

A recorded step shows only its inputs and all the targets. To unroll the baseline alike, the targets
must be cut into steps, each step fed back into the history, and any forcing handed over step by
step. The shapes allow a few ways. The right one is that under which the one-step baseline predicts
the second step about as well as the first, when it is given the true first step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations, product

import torch
from torch import Tensor

from linbench.baseline import LinearBaseline
from linbench.comparison.observation import MASKED, Observation
from linbench.errors import LinbenchError
from linbench.tracing.inputs import features
from linbench.tracing.probes.probe import Inputs, Probe
from linbench.tracing.remedies import PAIR, PREDICT

_CHECKED = 64  # samples, which is enough since a wrong layout is far worse
_MOST_INPUTS = 4  # every order of them is tried
_AS_WELL = 4  # times the first step's error. A wrong layout is far worse, if the layout matters
_AS_IN_TRAINING = 10  # times the training error. Held-out first steps are often harder
_EXACT = 1e-8  # of the targets' mean square: an error that is only rounding


@dataclass(frozen=True)
class Layout:
    """One way to read the samples of an unrolled step. Axes count within a sample.

    Attributes:
        time_axis: Of the targets.
        state: The shape of one step's targets.
        history: Which of the model's inputs holds the latest states.
        history_axis: Along which a new state pushes out the oldest.
        forcing_axes: For each input, the axis that has a piece for each step; None if it is static.
        order: That in which training's inputs were joined.
    """

    steps: int
    time_axis: int
    state: tuple[int, ...]
    history: int
    history_axis: int
    newest_first: bool
    forcing_axes: tuple[int | None, ...]
    order: tuple[int, ...]

    def by_step(self, targets: Tensor) -> Tensor:
        """From the targets' shape to (samples, steps, *state)."""
        axis = self.time_axis + 1
        steps = targets.unflatten(axis, (self.steps, -1)).movedim(axis, 1)
        return steps.reshape(len(targets), self.steps, *self.state)

    def predicted(
        self, baseline: LinearBaseline, inputs: Inputs, history: Tensor, step: int
    ) -> Tensor:
        """The next state, from a history and the rest of the rollout's `inputs`."""
        parts = [
            part if axis is None else part.chunk(self.steps, dim=axis + 1)[step]
            for part, axis in zip(inputs, self.forcing_axes, strict=True)
        ]
        parts[self.history] = history
        joined = features.join([parts[place].double() for place in self.order])[0]
        return baseline(joined.reshape(-1, *baseline.input_shape)).reshape(-1, *self.state)

    def pushed(self, history: Tensor, state: Tensor) -> Tensor:
        """The history one step later."""
        axis, sizes = self.history_axis + 1, list(history.shape)
        length, sizes[axis] = sizes[axis], -1
        new = state.reshape(sizes)
        if self.newest_first:
            return torch.cat([new, history], dim=axis).narrow(axis, 0, length)
        return torch.cat([history, new], dim=axis).narrow(axis, new.shape[axis], length)

    def states(self, history: Tensor) -> Tensor | None:
        """(samples, lookback, *state), oldest first; None if the model reads more than that."""
        lookback, rest = divmod(history[0].numel(), math.prod(self.state))
        axis = self.history_axis + 1
        if rest or len(self.order) > 1 or history.shape[axis] % lookback:
            return None
        states = history.unflatten(axis, (lookback, -1)).movedim(axis, 1)
        states = states.reshape(len(history), lookback, *self.state)
        return states.flip(1) if self.newest_first else states


def inputs_of(seen: Observation) -> list[Tensor]:
    """The model's inputs, apart."""
    parts = seen.model_inputs if len(seen.model_inputs) > 1 else (seen.inputs,)
    return [part.reshape(len(part), *part.shape[1:] or (1,)) for part in parts]


def scored_steps(seen: Observation, state: tuple[int, ...]) -> Observation:
    """Without the steps that no loss reads, as where targets are cut from whole trajectories."""
    if seen.weights is None or seen.sizes[1] == seen.unrolled_steps * math.prod(state):
        return seen
    shape, counted = seen.targets.shape[1:], (seen.weights > 0).any(dim=0)
    for axis, length in enumerate(shape):
        kept = counted.movedim(axis, 0).reshape(length, -1).any(dim=1).nonzero()[:, 0]
        if len(kept) * shape.numel() == length * seen.unrolled_steps * math.prod(state):
            break
    else:
        return seen

    def cut(values: Tensor) -> Tensor:
        return values.reshape(-1, *shape).index_select(axis + 1, kept)

    weights, probe = cut(seen.weights), seen.probe
    uniform = bool((weights == weights.flatten()[0]).all())
    return replace(
        seen,
        targets=cut(seen.targets),
        predictions=None if seen.predictions is None else cut(seen.predictions),
        weights=None if uniform else weights,
        scale=None if seen.scale is None else cut(seen.scale),
        notes=tuple(note for note in seen.notes if not uniform or note != MASKED),
        probe=None if probe is None else Probe(lambda it: cut(probe(it)), len(seen.inputs)),
    )


def find_layout(seen: Observation, baseline: LinearBaseline) -> Layout:
    """The layout under which the baseline predicts the first two steps best, if it does well."""
    seen = seen.rows(slice(_CHECKED))
    tried = {it: _first_two_errors(it, seen, baseline) for it in _layouts(seen, baseline)}
    if tried:
        best = min(tried, key=lambda layout: sum(tried[layout]))
        first, second = tried[best]
        rounding = _EXACT * float(seen.targets.double().square().mean())
        # With several inputs, even the first step may have been put together wrongly.
        sound = len(best.order) == 1 or first <= _AS_IN_TRAINING * baseline.train_mse + rounding
        if sound and second <= _AS_WELL * first + rounding:
            return best
    raise LinbenchError(
        "Evaluation feeds the model its own predictions, and linbench cannot tell how, so it "
        f"cannot unroll the baseline alike. Use compare_rollout, or pass {PAIR} and {PREDICT} for "
        "one task."
    )


def _layouts(seen: Observation, baseline: LinearBaseline) -> Iterator[Layout]:
    """Every layout that the shapes allow."""
    steps, state = seen.unrolled_steps, baseline.output_shape or (1,)
    shapes, size = [part.shape[1:] for part in inputs_of(seen)], math.prod(state)
    if seen.sizes[1] != steps * size or len(shapes) > _MOST_INPUTS:
        return

    def time_axes(shape: tuple[int, ...]) -> list[int]:
        return [axis for axis, length in enumerate(shape) if length % steps == 0]

    for forcing in product(*([None, *time_axes(shape)] for shape in shapes)):
        pairs = zip(shapes, forcing, strict=True)
        numbers = sum(shape.numel() // (1 if axis is None else steps) for shape, axis in pairs)
        if numbers != math.prod(baseline.input_shape):
            continue
        histories = [
            (place, axis)
            for place, shape in enumerate(shapes)
            for axis, length in enumerate(shape)
            if forcing[place] is None
            and size <= shape.numel()
            and size * length % shape.numel() == 0
        ]
        orders = permutations(range(len(shapes)))
        for time, (place, axis), newest_first, order in product(
            time_axes(seen.shapes.targets), histories, (False, True), orders
        ):
            yield Layout(steps, time, state, place, axis, newest_first, forcing, order)


def _first_two_errors(layout: Layout, seen: Observation, baseline: LinearBaseline) -> list[float]:
    """The baseline's MSE on the first step, and on the second when it is given the true first."""
    inputs, future = inputs_of(seen), layout.by_step(seen.targets.double())
    weights = torch.ones_like(future) if seen.weights is None else layout.by_step(seen.weights)
    history, errors = inputs[layout.history].double(), []
    for step in range(2):
        misses = layout.predicted(baseline, inputs, history, step) - future[:, step]
        errors.append(float(misses.square()[weights[:, step] > 0].mean()))
        history = layout.pushed(history, future[:, step])
    return errors
