"""The rollout comparison within a training run, for loaders that unroll a one-step model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import LinearBaseline
from linbench.comparison.observation import Observation, concatenated
from linbench.comparison.process_group import ProcessGroup
from linbench.comparison.report import Report
from linbench.comparison.rollout.chaining import chained
from linbench.comparison.rollout.layout import Layout, find_layout, inputs_of, scored_steps
from linbench.comparison.rollout.linear import (
    ITERATED,
    MEAN,
    LinearRollout,
    chosen_on_scored_samples,
    linear_rollout,
)
from linbench.comparison.rollout.report import RolloutReport
from linbench.comparison.rollout.scoring import RolloutScorer
from linbench.errors import LinbenchError
from linbench.tracing.probes.probe import Inputs, Probe

_MOST_BYTES = 2**28  # of training steps that are kept for the direct maps, in each process
_CHAINED = "chained"  # the best of what `linear_rollout` fits on the chained training steps
NO_DIRECT_MAPS = (
    "Caution: the baseline has no direct maps, because training trajectories could not be put "
    "together from the single steps. compare_rollout may find a stronger one."
)


class Scored(NamedTuple):
    report: RolloutReport
    examine: Callable[[Report], Report]  # adds the nonlinear gaps. It holds on to the model


class _DirectMaps(NamedTuple):
    """What the chained training steps predict for one loader's inputs, if they could be chained."""

    training_batches: int  # how many they were fitted on
    inputs: Tensor
    linear: LinearRollout | None

    def serve(self, seen: Observation | None, training_batches: int) -> bool:
        """They are fitted again for other inputs, or once the training data has doubled."""
        same_inputs = seen is not None and self.inputs.equal(seen.inputs)
        return same_inputs and training_batches < 2 * self.training_batches


class UnrollingLoaders:
    """What one fit keeps for its rollouts, from one evaluation to the next."""

    def __init__(self) -> None:
        self._steps: list[Observation] = []
        self._bytes = 0
        self._direct: dict[tuple[str, int], _DirectMaps] = {}  # by split and loader
        self._validation: Tensor | None = None  # (samples, lookback + steps, *state)
        self._choices: list[str] = []  # by lead time, as the latest validation made them

    def add_training(self, seen: Observation) -> None:
        alike = not self._steps or seen.shapes == self._steps[0].shapes
        if alike and self._bytes < _MOST_BYTES:
            self._steps.append(Observation(seen.inputs, seen.targets).on_cpu(copy=True))
            self._bytes += seen.inputs.nbytes + seen.targets.nbytes

    def score(
        self,
        batches: list[Observation],
        split: str,
        loader: int,
        baseline: LinearBaseline,
        processes: ProcessGroup,
        block_size: int | None,
    ) -> Scored:
        """Score one loader's rollouts. In a distributed run, call it in each process.

        All data is exchanged before anything can fail, so that no process is left waiting.
        """
        seen = _gathered(batches, processes)
        kept = processes.sum(len(self._steps))[0]
        cached = self._direct.get((split, loader))
        is_stale = cached is None or not cached.serve(seen, kept)
        train = _gathered(self._steps, processes) if processes.any(is_stale) else None
        if seen is None:
            raise LinbenchError("The loader's rollouts differ in shape, so they have no one gap.")

        notes = tuple(dict.fromkeys(note for batch in batches for note in batch.notes))
        seen = scored_steps(replace(seen, notes=notes), baseline.output_shape)
        assert seen.predictions is not None
        layout = find_layout(seen, baseline)
        future = layout.by_step(seen.targets)
        future = future.to(torch.promote_types(future.dtype, torch.float32))
        if train is not None or cached is None:
            fitted = self._from_chains(train, seen, layout, future, split)
            cached = self._direct[split, loader] = _DirectMaps(kept, seen.inputs, fitted)
        mean = baseline.target_mean.reshape(layout.state)
        candidates = {MEAN: mean.expand(future.shape), ITERATED: _iterated(baseline, layout, seen)}
        if (direct := cached.linear) is not None:
            candidates[_CHAINED] = direct.predictions

        linear = LinearRollout(candidates[MEAN], (), baseline.form, baseline.ridge, mean)
        groups = None if seen.groups is None else seen.groups.numpy()
        scorer = RolloutScorer(
            seen.inputs, future, linear, groups, block_size, _weights(seen, layout)
        )
        choices, notes = self._choose(scorer, candidates, split)
        if direct is None:
            notes += (NO_DIRECT_MAPS,)
        kinds = [
            direct.kinds[at] if direct and it == _CHAINED else it for at, it in enumerate(choices)
        ]
        linear = linear._replace(
            predictions=torch.stack([candidates[it][:, at] for at, it in enumerate(choices)], 1),
            kinds=tuple(kinds),
            notes=(*baseline.notes, *notes),
        )
        scorer, predictions = replace(scorer, linear=linear), layout.by_step(seen.predictions)
        report = scorer.report(split, predictions, seen.notes)
        probe = _by_step(seen.probe, layout, seen)

        def examine(report: Report) -> Report:
            assert isinstance(report, RolloutReport)
            errors = scorer.errors(predictions)
            return scorer.examined(
                report, lambda: scorer.rival_errors(errors, probe, seen.model_inputs)
            )

        return Scored(report, examine)

    def _from_chains(
        self,
        train: Observation | None,
        seen: Observation,
        layout: Layout,
        future: Tensor,
        split: str,
    ) -> LinearRollout | None:
        """The baseline of `compare_rollout`; None unless a history is just the last few states."""
        history = layout.states(inputs_of(seen)[layout.history])
        if train is None or history is None or seen.weights is not None:
            return None
        if train.inputs.shape[1:] != seen.inputs.shape[1:]:
            return None
        if split == "val":
            self._validation = torch.cat([history.to(future), future], dim=1)
        past = layout.states(inputs_of(train)[0].to(future))
        if past is None:
            return None
        trajectories = chained(past, train.targets.to(future).reshape(-1, *layout.state))
        if trajectories is None:
            return None
        return linear_rollout(trajectories, self._validation, history, future)

    def _choose(
        self, scorer: RolloutScorer, candidates: dict[str, Tensor], split: str
    ) -> tuple[list[str], tuple[str, ...]]:
        """The best candidate at each lead time, and notes.

        A validation chooses for itself, and for a later test as far as it reaches.
        """
        errors = np.stack([scorer.errors(each).mean(axis=0) for each in candidates.values()])
        best = [list(candidates)[place] for place in errors.argmin(axis=0)]
        if split == "val":
            self._choices = best
            return best, ()
        earlier = self._choices[: len(best)] if set(self._choices) <= set(candidates) else []
        return earlier + best[len(earlier) :], chosen_on_scored_samples(len(earlier), len(best))


def _iterated(baseline: LinearBaseline, layout: Layout, seen: Observation) -> Tensor:
    """The one-step map's rollouts, (samples, steps, *state).

    Where the loss masks a target out, as on a forced boundary, its true value is fed back.
    """
    inputs, future = inputs_of(seen), layout.by_step(seen.targets.double())
    counted = None if seen.weights is None else layout.by_step(seen.weights) > 0
    history, states = inputs[layout.history].double(), []
    for step in range(layout.steps):
        state = layout.predicted(baseline, inputs, history, step)
        states.append(state if counted is None else state.where(counted[:, step], future[:, step]))
        history = layout.pushed(history, states[-1])
    return torch.stack(states, dim=1)


def _weights(seen: Observation, layout: Layout) -> Tensor | None:
    """The weight of each squared error, such that their plain mean is the loss's."""
    if seen.weights is None and seen.scale is None:
        return None
    weights = torch.ones_like(seen.targets) if seen.weights is None else seen.weights
    weights = weights.double() / weights.double().mean()
    return layout.by_step(weights if seen.scale is None else weights * seen.scale.double().square())


def _by_step(probe: Probe | None, layout: Layout, seen: Observation) -> Probe | None:
    if probe is None:
        return None

    def call(inputs: Inputs) -> Tensor:
        return layout.by_step(probe(inputs).reshape(-1, *seen.shapes.targets))

    return Probe(call, len(seen.inputs))


def _gathered(batches: list[Observation], processes: ProcessGroup) -> Observation | None:
    """The batches of every process as one. None if there are none, or they differ in shape."""
    unlike = any(batch.shapes != batches[0].shapes for batch in batches)
    own = concatenated(batches) if batches and not unlike else None
    if not processes.distributed:
        return own
    names = ("inputs", "targets", "predictions", "weights", "scale", "groups")
    held = {}
    if own is not None:
        held = {name: getattr(own, name) for name in names}
        held |= {f"input {at}": it for at, it in enumerate(own.model_inputs)}
    arrays = {
        name: (it.float() if it.dtype == torch.bfloat16 else it).numpy()
        for name, it in held.items()
        if it is not None
    }
    parts = [part for part in processes.gather(arrays) if part]
    if processes.any(unlike or own is None) or own is None:
        return None
    if all(np.array_equal(part["inputs"], parts[0]["inputs"]) for part in parts):
        parts = parts[:1]  # every process saw the same samples
    if len({part["targets"].shape[1:] for part in parts}) > 1:
        return None
    shares = []
    for part in parts:
        tensors = {name: torch.tensor(values) for name, values in part.items()}
        inputs = tuple(tensors[f"input {at}"] for at in range(len(own.model_inputs)))
        shares.append(replace(own, **{it: tensors.get(it) for it in names}, model_inputs=inputs))  # type: ignore[arg-type]
    # A DistributedSampler deals the samples out in turn.
    turns = torch.cat([torch.arange(len(share.inputs)) for share in shares])
    return concatenated(shares).rows(turns.argsort(stable=True))
