"""Watch one step of a Trainer, and say what it read, predicted and was scored against."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from linbench.comparison import sandbox
from linbench.comparison.observation import (
    Observation,
    Pair,
    call_model,
    checked_pair,
    checked_rank,
    given_pair,
)
from linbench.errors import LinbenchError
from linbench.tracing import task
from linbench.tracing.rank import Predict, narrowest_cut
from linbench.tracing.recorder import Halt, Recorder
from linbench.tracing.task import PAIR, PREDICT


class Observer:
    """`pair`, `predict` and `rank` each replace one inference."""

    def __init__(self, pair: Pair | None, predict: Predict | None, rank: int | None) -> None:
        self._pair, self._predict, self._rank = pair, predict, rank
        self._compiled: bool | None = None
        self._release: Callable[[], None] | None = None
        self._recorder: Recorder | None = None
        self._given: Observation | None = None

    @property
    def watching(self) -> bool:
        return self._release is not None or self._given is not None

    def watch(self, trainer: Any, step: str, batch: Any) -> None:
        """Record the strategy's next call of `step`. The wrapper removes itself when called."""
        self.release()
        module, strategy = trainer.lightning_module, trainer.strategy
        if self._compiled is None:
            self._compiled = sandbox.is_compiled(module)
        if self._pair is not None:
            with sandbox.own_randomness(module):
                self._given = given_pair(self._pair, sandbox.copied(batch))
            if self._predict is not None:
                return
        run, replaced = getattr(strategy, step), vars(strategy).get(step)

        def unwrap() -> None:
            if vars(strategy).get(step) is recorded:
                delattr(strategy, step)
                if replaced is not None:
                    setattr(strategy, step, replaced)

        def recorded(*args: Any, **kwargs: Any) -> Any:
            unwrap()
            if self._compiled:
                self._recorder = _rehearse(trainer, step, args)
                return run(*args, **kwargs)
            self._recorder = Recorder(args[0], module)
            with self._recorder:
                output = run(*args, **kwargs)
            if self._recorder.met_compiler:
                self._compiled, self._recorder = True, _rehearse(trainer, step, args)
            return output

        setattr(strategy, step, recorded)
        self._release = unwrap

    def release(self) -> None:
        """Undo `watch`, if its step never came."""
        if self._release is not None:
            self._release()
        self._release = self._recorder = self._given = None

    def take(
        self, module: Any, *, predictions: bool, rank: bool, units: str | None
    ) -> Observation | None:
        """What the watched step did; None if none was watched."""
        recorder, seen = self._recorder, self._given
        self.release()
        if recorder is None and seen is None:
            return None
        measure = rank and self._rank is None
        if seen is None:
            assert recorder is not None
            losses = task.find_losses(recorder, units)
            # Errors in several units leave the choice to training, which has not begun.
            undecided = module.trainer.sanity_checking and len({it.units for it in losses}) > 1
            if undecided:
                losses = task.find_losses(recorder, losses[0].units)
            seen = _traced_pair(losses, describe=rank)
            seen = replace(seen, units=None) if undecided else seen
        else:
            losses = _losses_against(recorder, seen.targets)
        if predictions or measure:
            if self._predict is None and losses:
                seen = _traced_prediction(seen, losses, predictions, measure)
            else:
                seen = self._call_model(module, seen, measure)
        return replace(seen, rank=checked_rank(self._rank, seen)) if rank else seen

    def _call_model(self, module: Any, seen: Observation, measure: bool) -> Observation:
        with sandbox.own_randomness(module), module.trainer.precision_plugin.forward_context():
            return call_model(module, self._predict, seen, measure, bool(self._compiled))


def _traced_pair(losses: list[task.Loss], *, describe: bool) -> Observation:
    nodes = [task.find_input(loss) for loss in losses]
    inputs = task.input_values(nodes[0])
    targets = losses[0].targets(len(inputs))
    for node, loss in zip(nodes[1:], losses[1:], strict=True):
        if not (_equal(task.input_values(node), inputs) and _equal(loss.target_value, targets)):
            found = "; ".join(loss.describe() for loss in losses)
            raise LinbenchError(f"The step has several tasks ({found}). Choose one with {PAIR}.")
    seen = replace(checked_pair(inputs, targets), units=losses[0].units)
    if describe:
        text = f"input {task.describe(nodes[0])}; target {losses[0].describe()}"
        return replace(seen, description=text)
    return seen


def _traced_prediction(
    seen: Observation, losses: list[task.Loss], predictions: bool, measure: bool
) -> Observation:
    if predictions:
        values = [loss.prediction for loss in losses]
        if not all(_equal(other, values[0]) for other in values[1:]):
            raise LinbenchError(
                f"The step compares {len(losses)} different predictions with its target. "
                f"Choose one with {PREDICT}."
            )
        seen = replace(seen, predictions=values[0].reshape(seen.targets.shape))
    nodes = [loss.call.prediction for loss in losses]
    if measure and all(node.data for node in nodes):
        return replace(seen, rank=max(narrowest_cut(node, len(seen.inputs)) for node in nodes))
    return seen


def _losses_against(recorder: Recorder | None, targets: Tensor) -> list[task.Loss]:
    with suppress(LinbenchError):
        losses = task.find_losses(recorder) if recorder else []
        return [loss for loss in losses if _equal(loss.target_value, targets)]
    return []


def _equal(a: Tensor, b: Tensor) -> bool:
    if a.numel() != b.numel():
        return False
    return bool(torch.isclose(a.flatten(), b.flatten().to(a), 0, 0, equal_nan=True).all())


def _rehearse(trainer: Any, step: str, args: tuple) -> Recorder:
    """Record a compiled step by running it once more, eagerly and without effect."""
    module, args = trainer.lightning_module, sandbox.copied(args, depth=6)
    recorder = Recorder(args[0], module, halt_at_backward=True)
    try:
        with (
            sandbox.scratch_state(module),
            sandbox.eagerly(compiled=True),
            trainer.precision_plugin.forward_context(),
            suppress(Halt),
            recorder,
        ):
            getattr(module, step)(*args)
    except Exception as error:
        recorder.fault = error
    return recorder
