"""Watch one step of a Trainer, and say what it read, predicted and was scored against."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from linbench.axis_labels import FeatureLabels, check_feature_order, feature_labels
from linbench.callback import loop
from linbench.callback.rehearsal import arguments_for, rehearse
from linbench.callback.sources import OWN, Source, for_evaluation, for_training
from linbench.comparison import sandbox
from linbench.comparison.observation import Observation, Pair, checked_rank, observed
from linbench.comparison.predictor import Predictor
from linbench.comparison.user_pair import BatchContext, UserPair, call_pair
from linbench.errors import LinbenchError, ProbeError
from linbench.tracing.graph import Trace
from linbench.tracing.loss.units import Units
from linbench.tracing.nested import Tap
from linbench.tracing.probes.probe import Probe
from linbench.tracing.rank import Predict
from linbench.tracing.reader import NoLoss, Reader
from linbench.tracing.record.recorder import Recorder
from linbench.tracing.remedies import PAIR, PREDICT, brief
from linbench.tracing.signature import SignatureChecker, StepSignature
from linbench.tracing.task import Task, one_task

_STAGES = {"training_step": "train", "validation_step": "val", "test_step": "test"}


@dataclass
class _Step:
    """What is known of a watched step once it has run."""

    stage: str
    loader: int
    batch: Any = None  # a copy, as the step got it; made only if it will be needed
    trace: Trace | None = None
    checker: SignatureChecker | None = None
    given: UserPair | None = None
    skipped: bool = False  # it returned None, which tells Lightning to skip the batch

    @property
    def context(self) -> BatchContext:
        return BatchContext(self.batch, self.stage, self.loader)


class Observer:
    """`pair`, `predict` and `rank` each replace one inference.

    Args:
        converts: Whether evaluation is brought into training's units.
    """

    def __init__(
        self, pair: Pair | None, predict: Predict | None, rank: int | None, *, converts: bool = True
    ) -> None:
        self._pair, self._predict, self._rank, self._converts = pair, predict, rank, converts
        self._reader, self._predictor = Reader(), Predictor(predict)
        self._compiled: bool | None = None
        self._sources: dict[tuple[str, int], Source] = {}
        # None for a step that must always be read in full.
        self._signatures: dict[tuple[str, int], StepSignature | None] = {}
        self._training_passes: set[int] = set()
        self._target_places: set[str] = set()  # where training cut its targets from its batches
        self._sanity_units: list[Units] = []
        self._input_names = FeatureLabels()  # of the first dictionary that `pair` gave
        self._unrolls: dict[tuple[str, int], bool] = {}
        self.expects_rollouts = False  # the sanity check unrolled the model further than training
        self._release: Callable[[], None] | None = None
        self._step: _Step | None = None

    @property
    def watching(self) -> bool:
        return self._release is not None

    def watch(self, trainer: Any, step: str, loader: int = 0, *, afresh: bool) -> None:
        """Record the strategy's next call of `step`. The wrapper removes itself when called.

        The batch is taken from that call, since other hooks may change it before then.

        Args:
            afresh: Read the step in full even if it repeats the last, as measuring a rank needs.
        """
        self.release()
        if afresh:
            self._signatures.pop((_STAGES[step], loader), None)
        strategy = trainer.strategy
        if self._compiled is None:
            self._compiled = sandbox.is_compiled(trainer.lightning_module)
            self._predictor.may_call_again = not loop.is_sharded(trainer)
        run, replaced = getattr(strategy, step), vars(strategy).get(step)

        def unwrap() -> None:
            if vars(strategy).get(step) is recorded:
                delattr(strategy, step)
                if replaced is not None:
                    setattr(strategy, step, replaced)

        def recorded(*args: Any, **kwargs: Any) -> Any:
            unwrap()
            return self._record(trainer, step, loader, lambda *args: run(*args, **kwargs), args)

        setattr(strategy, step, recorded)
        self._release = unwrap

    def release(self) -> None:
        """Undo `watch`, if its step never came."""
        if self._release is not None:
            self._release()
        self._release = self._step = None

    def take(
        self, module: Any, *, predictions: bool, rank: bool, units: str | None
    ) -> Observation | None:
        """What the watched step did, in training's `units`; None if there is nothing to take."""
        step = self._step
        self.release()
        if step is None:
            return None
        if step.checker and step.checker.repeated:
            return observed(step.checker.repeated, predictions=predictions)
        measure = rank and self._rank is None
        with sandbox.own_randomness(module, torch_only=self._pair is self._predict is None):
            if self._pair is None:
                training = Units.parse(units) if units is not None and self._converts else None
                try:
                    seen = self._traced(module, step, training, predictions, measure)
                except NoLoss:
                    if step.skipped:
                        return None
                    raise
            else:
                seen = self._paired(module, step, predictions, measure).settled()
        if not rank:  # the first batch's probe serves for all
            return seen.without_probe()
        if seen.probe is not None:
            seen = replace(seen, probe=_guarded(seen.probe, module))
        return replace(seen, rank=checked_rank(self._rank, seen))

    def _record(self, trainer: Any, name: str, loader: int, run: Callable, args: tuple) -> Any:
        step = self._step = _Step(_STAGES[name], loader)
        source = self._sources.get((step.stage, loader))
        given = self._pair is not None, self._predict is not None
        streamed = isinstance(args[0], Iterator)
        drawn: list[Any] = []
        if streamed:  # the step takes `dataloader_iter`, whose items begin with the batch
            args = (Tap(args[0], lambda item: drawn.append(sandbox.copied(item, 7))), *args[1:])
        elif any(given) or source != OWN:
            step.batch = sandbox.copied(args[0], 6)
        if self._pair is not None and not streamed:
            # The step may change the batch. A failure is met again in `take`, outside the step.
            with suppress(LinbenchError), sandbox.own_randomness(trainer.lightning_module):
                step.given = call_pair(self._pair, step.context)

        def rehearsed() -> Trace:
            first = iter(drawn) if streamed else sandbox.copied(args[0], 6)
            return rehearse(trainer, name, (first, *args[1:]), compiled=True)

        if all(given) or source not in (None, OWN):
            output = run(*args)
        elif self._compiled:
            step.trace = None if streamed else rehearsed()
            output = run(*args)
            step.trace = step.trace or rehearsed()
        else:
            module, key = trainer.lightning_module, (step.stage, loader)
            if streamed or any(given) or self._signatures.get(key, True) is None:
                recorder = Recorder(None if streamed else args[0], module)
            else:
                recorder = step.checker = SignatureChecker(
                    args[0], module, self._signatures.get(key)
                )
            with recorder.recording():
                output = run(recorder.following(args[0]), *args[1:]) if streamed else run(*args)
            self._compiled = recorder.met_compiler
            step.trace = rehearsed() if self._compiled else recorder.finish(output)
        automatic = trainer.lightning_module.automatic_optimization
        step.skipped = step.stage == "train" and automatic and output is None
        if drawn:
            step.batch = drawn[0][0]
        return output

    def _traced(
        self, module: Any, step: _Step, training: Units | None, predictions: bool, measure: bool
    ) -> Observation:
        own = self._predict is None
        if own and training and (rollout := self._rollout(step, training, measure)):
            return rollout
        tasks = self._tasks(module, step, training, predictions and own, measure and own)
        if module.trainer.sanity_checking:  # which of several units counts is training's choice
            self._sanity_units += [task.units for task in tasks]
            tasks = [task for task in tasks if task.units == tasks[0].units]
        task = one_task(tasks)
        if training is not None and (objection := task.units.objection(training)):
            raise objection
        key = step.stage, step.loader
        if step.checker and self._sources.get(key) == OWN:
            alone = len(tasks) == 1 and not self._compiled
            self._signatures[key] = step.checker.signature(task) if alone else None
        seen = observed(task, predictions=predictions and own)
        if step.stage == "train":
            self._check_sanity_units(task.units)
            seen = replace(seen, units=str(self._training_units(task)))
        if own:
            return seen
        inputs: Any = task.parts
        if len(task.parts) == 1:
            inputs = task.inputs if task.rows_per_sample == 1 else task.parts[0]
        given = UserPair(seen, inputs, step.context, task.rows_per_sample)
        return self._predicted(module, given, predictions, measure).settled()

    def _rollout(self, step: _Step, training: Units, measure: bool) -> Observation | None:
        """The whole of an evaluation step that unrolls a model which was trained on fewer steps."""
        key = step.stage, step.loader
        if step.trace is None or step.stage == "train":
            return None
        if key not in self._unrolls:
            self._unrolls[key] = self._reader.unrolls(step.trace, training)
        if not self._unrolls[key]:
            return None
        any_depth = replace(training, passes=0)
        with suppress(LinbenchError):  # its first step alone may still be readable
            tasks = self._reader.read(
                step.trace, training=any_depth, predictions=True, rank=measure, rollout=True
            )
            task = one_task([it for it in tasks if it.units.unrolls(training)] or tasks)
            steps, rest = divmod(task.units.passes, training.passes)
            if steps > 1 and not rest and task.units.objection(any_depth) is None:
                self._sources[key], self._signatures[key] = OWN, None
                return replace(observed(task, predictions=True), unrolled_steps=steps)
        if key in self._sources:
            raise LinbenchError("The loader unrolls the model in some batches only.")
        self._unrolls[key] = False
        return None

    def _training_units(self, task: Task) -> Units:
        """With no count of passes once that has varied, as a solver's may for one target."""
        if task.adaptive:
            return replace(task.units, passes=0)
        passes, places = self._training_passes, self._target_places
        passes.add(task.units.passes)
        places.add(task.target_slices)
        if len(passes) > 1 and len(places) > 1:
            raise LinbenchError(
                "The step unrolls the model for a varying number of steps, and its target moves "
                f"with them, so it has no one task. Pass {PAIR} and {PREDICT} for one lead time."
            )
        return replace(task.units, passes=0) if len(passes) > 1 else task.units

    def _tasks(
        self, module: Any, step: _Step, training: Units | None, predictions: bool, measure: bool
    ) -> list[Task]:
        def read(name: str | None, predictions: bool = False, rank: bool = False) -> list[Task]:
            trace = step.trace if name is None else self._borrowed(module, name, step.batch)
            assert trace is not None
            return self._reader.read(trace, training=training, predictions=predictions, rank=rank)

        source = self._sources.get((step.stage, step.loader))
        if source is None:
            trains = step.stage == "train"
            source = for_training(read) if trains else for_evaluation(read, training)
            if not module.trainer.sanity_checking:
                self._sources[step.stage, step.loader] = source
        tasks = read(source.step, predictions, measure)
        return [replace(task, notes=task.notes + source.notes) for task in tasks]

    def _borrowed(self, module: Any, name: str, batch: Any) -> Trace:
        args = arguments_for(getattr(module, name), sandbox.copied(batch, 6))
        with sandbox.evaluating(module):
            trace = rehearse(module.trainer, name, args, compiled=bool(self._compiled))
        if trace.fault:
            raise LinbenchError(
                f"linbench cannot read the task from this step, and {name} fails on its batch "
                f"({brief(trace.fault)}). To say what to compare, pass {PAIR} and {PREDICT}."
            )
        return trace

    def _check_sanity_units(self, training: Units) -> None:
        """Stop at the first training batch if no loader of the sanity check can be scored."""
        found, self._sanity_units = self._sanity_units, []
        self.expects_rollouts |= any(it.unrolls(training) for it in found)
        # Later batches may yet show that training unrolls the model as far.
        postponed = [it.bends(training) or it.unrolls(training) for it in found]
        objections = [
            None if waits else it.objection(training)
            for it, waits in zip(found, postponed, strict=True)
        ]
        if self._converts and objections and all(objections) and objections[0]:
            raise objections[0]

    def _paired(self, module: Any, step: _Step, predictions: bool, measure: bool) -> Observation:
        assert self._pair is not None
        given = step.given or call_pair(self._pair, step.context)
        self._input_names = self._input_names or feature_labels(given.inputs)
        check_feature_order(given.inputs, "pair='s inputs", self._input_names, "its first ones")
        if step.trace is None:
            return self._predicted(module, given, predictions, measure)
        seen = given.seen
        match = self._reader.against(
            step.trace, seen.targets, predictions=predictions, rank=measure
        )
        if match is None:
            return self._predicted(module, given, predictions, measure)
        seen = seen.grouped(len(seen.targets) // len(match.scored.targets))
        if seen.weights is None:
            seen = seen.weighted(match.scored.weights, match.notes)
        seen = replace(seen, predictions=match.scored.predictions, rank=match.rank)
        return seen.probed_by(match.probe, match.model_inputs) if predictions else seen

    def _predicted(
        self, module: Any, given: UserPair, predictions: bool, rank: bool
    ) -> Observation:
        precision = module.trainer.precision_plugin.forward_context
        with precision():
            seen = self._predictor.complete(
                module, given, predictions=predictions, rank=rank, compiled=bool(self._compiled)
            )
        return replace(seen, probe=seen.probe.within(precision)) if seen.probe else seen


def _guarded(probe: Probe, module: Any) -> Probe:
    """The probe as the callback may use it, in any hook."""

    @contextmanager
    def guard() -> Iterator[None]:
        # Each call would wait for the other processes, which may make another number of them.
        if loop.is_sharded(module.trainer):
            raise ProbeError("the model is sharded over several processes")
        with sandbox.evaluating(module), sandbox.own_randomness(module):
            yield

    return probe.within(guard)
