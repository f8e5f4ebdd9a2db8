"""The callback's hooks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from typing_extensions import override

from linbench.baseline import FitOptions, FormName, LinearBaseline, Ridge, check_rank, load
from linbench.callback import console, loop, monitors, sidecar, spawning
from linbench.callback.copying import Portable, is_anonymous
from linbench.callback.fits import Fits
from linbench.callback.groups import LoaderGroups
from linbench.callback.internals import active_loaders, logging_step
from linbench.callback.loggers import (
    held_out_scalars,
    log_directly,
    log_report,
    log_scalars,
    training_scalars,
)
from linbench.callback.observer import Observer
from linbench.callback.padding import without_padding
from linbench.comparison.groups import GroupsOf
from linbench.comparison.near_copies import near_copies
from linbench.comparison.observation import Observation, Pair
from linbench.comparison.process_group import ProcessGroup
from linbench.comparison.report import Report
from linbench.comparison.run import Comparison
from linbench.comparison.schedule import AFTER_TRAINING
from linbench.errors import LinbenchError
from linbench.metrics.blocks import checked_block_size
from linbench.tracing.rank import Predict

_LENT = ("log", "log_dict")  # by Lightning; they lead to the module, and so to its Trainer


class OptimalBaselineCallback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Compares a model with the optimal linear map of its rank, on every validation and test.

    It watches the steps that the Trainer runs anyway, and finds the input, prediction, target and
    rank in them. It logs `linbench/rank`, `linbench/val_model_mse`, `val_baseline_mse`, `val_gap`
    and `val_difference` (`test_` likewise), and each side's MAE and relative L2 error. Where the
    dense map is at hand, it logs `val_dense_mse` and `train_floor_mse`. If the model wins the last
    validation of a fit, or a later one, it logs `val_nonlinear_gap`.

    Args:
        form: "auto" compares with a blend of the best linear forms, such as a convolution.
            "dense" is the paper's map alone, which a numeric `ridge` implies.
        rank: Instead of measuring the model's.
        pair: `pair(batch)` gives (inputs, targets), instead of finding them in the step.
        predict: `predict(module, inputs)` gives the predictions, likewise.
        baseline: A fitted map, or its file, instead of one fitted on the training batches.
        operator, task, noise_std: Known physics, as in `fit_operator`, for a stronger baseline.
        affine, ridge, memory_gb: As in `fit`. The ridge is the held-out baseline's.
        groups: `groups(batch)` gives an id for each held-out sample, such as its trajectory. The
            interval then resamples whole groups. linbench's DataModules bring their own.
        block_size: Over how many neighbouring samples the errors are correlated, instead of
            finding that from the errors.
        prefix: Of the logged keys.
        log_artifact: Store the baseline in the W&B run.
        strict: If false, a step that cannot be read only warns, and the run goes on without a gap.
        verbose: Print what was found, and the verdict.

    Example:
        >>> trainer = lightning.Trainer(callbacks=[OptimalBaselineCallback()])
    """

    def __init__(
        self,
        *,
        form: FormName = "auto",
        rank: int | None = None,
        pair: Pair | None = None,
        predict: Predict | None = None,
        baseline: LinearBaseline | str | None = None,
        operator: Any = None,
        task: str | None = None,
        noise_std: Any = None,
        affine: bool = True,
        ridge: Ridge = "auto",
        memory_gb: float | None = None,
        groups: GroupsOf | None = None,
        block_size: int | None = None,
        prefix: str = "linbench",
        log_artifact: bool = False,
        strict: bool = True,
        verbose: bool = True,
    ) -> None:
        if rank is not None:
            check_rank(rank)
        if groups is not None and not callable(groups):
            raise LinbenchError("groups must be a function, as in groups=lambda batch: batch[2].")
        if groups is not None and block_size is not None:
            raise LinbenchError("Pass groups= or block_size=, not both.")
        self._groups = Portable("groups", groups)
        if is_anonymous(operator):
            operator = Portable("operator", operator)
        self._pair, self._predict = Portable("pair", pair), Portable("predict", predict)
        options = FitOptions.checked(affine, ridge, operator, task, noise_std, memory_gb, form)
        self._options = replace(options, verbose=verbose)
        if baseline is not None and not isinstance(baseline, LinearBaseline):
            baseline = load(baseline)
        self._given, self._rank, self._block_size = baseline, rank, checked_block_size(block_size)
        self._prefix, self._log_artifact = prefix, log_artifact
        self._console = console.Console(prefix, verbose)
        self._strict = strict
        self._under_way = False  # once true, faults only warn
        self._scored_step = 0  # of the latest evaluation
        self._start(address=None)

    @property
    def baseline(self) -> LinearBaseline | None:
        """The map that the model is compared with, once there is one."""
        return self._run.baselines.held_out if self._run.baselines else None

    @property
    def rank(self) -> int | None:
        """The rank of the comparison, once a batch has been seen."""
        return self._run.rank

    @property
    def report(self) -> Report | None:
        """The latest validation or test, on its first loader."""
        return self._run.reports.get(0)

    @property
    def reports(self) -> dict[int, Report]:
        """The latest validation or test, by loader."""
        return dict(self._run.reports)

    @cached_property
    @override
    def state_key(self) -> str:
        # Lightning asks for it at every hook of every step.
        return self._generate_state_key(prefix=self._prefix)

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._observer, self._console.leads = self._new_observer(), trainer.is_global_zero
        self._console.warned.clear()
        self._fits.begin(pl_module, ProcessGroup(trainer.world_size > 1), fitting=stage == "fit")
        self._under_way = stage != "fit" and (self._under_way or self.baseline is not None)

    @override
    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        self._fits.current.files.notice_weights_only(trainer)
        if self._run.wants_training(batch_idx):
            with self._guard("training"):
                afresh = batch_idx == 0 or self._run.pairs is None
                self._observer.watch(trainer, "training_step", afresh=afresh)

    @override
    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not self._observer.watching:
            return
        with self._guard("training"):
            first = self._run.pairs is None
            seen = self._observer.take(pl_module, predictions=False, rank=first, units=None)
            if seen is None:
                return
            if first:
                loop.check_several_samples(trainer, seen)
                self._run.begin_training(seen, loop.samples_per_epoch(trainer, len(seen.inputs)))
                self._announce(seen)
            seen = self._real(seen, trainer, batch, batch_idx)
            self._run.add_training(seen, batch_idx)
            if self._run.pairs is not None and not self._run.pairs.whole_epochs:
                self._fits.current.inputs.add(seen)
                if self._observer.expects_rollouts:
                    self._fits.current.rollouts.add_training(seen.finite())
            self._under_way = True

    @override
    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._observer.release()
        with self._guard("solving"):
            self._run.end_epoch(loop.position(trainer))
        log_scalars(pl_module, self._prefix, training_scalars(self._run.agreed_baselines()))

    @override
    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        with self._guard("solving"):
            self._run.refresh(AFTER_TRAINING)
        with self._guard("scoring"):
            # A fit that stopped early did not know its last validation for the last.
            examined = self._run.scored.examine()
            scalars = held_out_scalars(
                examined, loop.evaluation_loaders(trainer), ["nonlinear_gap"]
            )
            log_directly(trainer, self._prefix, scalars, self._scored_step)

    @override
    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if self._run.reports:
            if loop.weights_digest(pl_module) != loop.digest(self._scored_weights):
                self._run.add_note(console.WEIGHTS_MOVED)
            self._conclude(trainer)
        elif self._run.baselines is not None:
            floor = self._run.baselines.floor_mse
            known = "" if floor is None else f" The training floor is an MSE of {floor:.4e}."
            self._console.say(f"no validation data was scored, so there is no gap.{known}")
        if self._given is None:
            with self._warning_only():
                self._fits.current.finish_files(trainer, self.state_key)

    @override
    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        alone = trainer.state.fn != "fit"
        if alone and trainer.ckpt_path and not self._fits.restored and self._given is None:
            self._fits.lose_track()
            with self._warning_only():
                if state := sidecar.not_handed_over(trainer, self.state_key):
                    self._fits.restore(state)
        self._run.start_evaluation(afresh=alone)
        if not trainer.sanity_checking:
            with self._guard("solving"):
                self._run.refresh(loop.position(trainer), validating=not alone)
        if alone and self.baseline is None and self._given is None:
            self._console.warn(
                console.NONE_IN_CHECKPOINT if trainer.ckpt_path else console.NO_BASELINE
            )

    @override
    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if trainer.testing and self.baseline is None and self._given is None:
            return
        if self._run.wants_evaluation(dataloader_idx, rehearsal=trainer.sanity_checking):
            with self._guard(dataloader_idx, among=loop.evaluation_loaders(trainer)):
                step = "test_step" if trainer.testing else "validation_step"
                first = dataloader_idx not in self._run.evaluation.begun
                self._observer.watch(trainer, step, dataloader_idx, afresh=first)

    @override
    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        with self._guard(dataloader_idx, among=loop.evaluation_loaders(trainer)):
            first = dataloader_idx not in self._run.evaluation.begun
            seen = self._observer.take(
                pl_module, predictions=True, rank=first, units=self._run.units
            )
            if seen is None:
                return
            if first:
                self._begin_loader(seen, trainer, dataloader_idx)
                self._scored_weights = loop.weights_sample(pl_module)
            if trainer.sanity_checking:
                return
            seen = self._loader_groups[dataloader_idx].labelled(seen, batch, batch_idx)
            seen = self._real(seen, trainer, batch, batch_idx, dataloader_idx)
            if seen.unrolled_steps > 1:
                self._run.evaluation.add(seen, dataloader_idx, None)
            else:
                self._run.add_evaluation(seen, dataloader_idx)
            if not self._under_way:
                self._announce(seen)
                self._under_way = True
        self._choose(ended=False)

    @override
    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._observer.release()
        if trainer.sanity_checking:
            return
        split, loaders = "test" if trainer.testing else "val", loop.evaluation_loaders(trainer)
        self._scored_step = logging_step(trainer)
        self._choose(ended=True)
        with self._guard("scoring"):
            for failure, cost in self._run.end_evaluation(split, loaders, self._block_size):
                self._console.warn(f"{console.cause(failure)} {cost}")
            for error in self._run.scored.finish_rollouts(
                split, loaders, self._run.baselines, self._block_size, self._fits.current.rollouts
            ):
                self._console.warn(f"{error} That loader gets no gap.")
            if loop.position(trainer).final:
                self._run.scored.examine()
        if self._fits.in_doubt and self._given is None and self.reports:
            self._console.warn(console.WHICH_FIT)
            self._run.add_note(console.WHICH_FIT)
        gaps = [report.gap for report in self.reports.values()]
        if None in gaps:
            self._console.warn("The baseline's error is only rounding, so the gap is left out.")
        scalars = held_out_scalars(self.reports, loaders)
        scalars |= training_scalars(self._run.agreed_baselines())
        fresh = log_scalars(pl_module, self._prefix, scalars)
        monitors.drop_stale(trainer, f"{self._prefix}/{split}_", fresh)
        if trainer.state.fn == "fit" and (None in gaps or len(gaps) < loaders):
            monitors.excuse_missing(trainer, f"{self._prefix}/{split}_", fresh)

    @override
    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer.state.fn != "fit":
            self._conclude(trainer)

    on_test_start = on_validation_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end

    @override
    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._let_go(trainer)

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._let_go(trainer)
        with self._warning_only():
            spawning.send_to_parent(trainer, self._address, self._fits.summary())

    @override
    def state_dict(self) -> dict[str, Any]:
        if self._given is None:
            with self._warning_only():
                return self._fits.current.state()
        return {}

    @override
    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # The Trainer of an earlier fit may be saving, which `state_dict` cannot know.
        fit, states = self._fits.of(pl_module), checkpoint["callbacks"]
        states.pop(self.state_key, None)
        with self._warning_only():
            if self._given is None and (state := fit.state()):
                states[self.state_key] = fit.files.slimmed(state, trainer)

    @override
    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if state := (states := checkpoint["callbacks"]).get(self.state_key):
            with self._warning_only():
                states[self.state_key] = sidecar.with_content(state, str(trainer.ckpt_path))

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict and self._given is None:
            with self._warning_only():
                self._fits.restore(sidecar.with_content(state_dict, None))

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes the arguments, the baseline and the reports."""
        state = {name: value for name, value in vars(self).items() if name not in _LENT}
        address = self._address if spawning.is_starting_a_child() else None
        dropped = dict.fromkeys(("_observer", "_scored_weights", "_loader_groups"))
        return state | dropped | {"_fits": self._fits.summary(), "_address": address}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start(state["_address"])
        self._fits.adopt(state["_fits"])

    def _start(self, address: str | None) -> None:
        self._observer = self._new_observer()
        self._loader_groups: dict[int, LoaderGroups] = {}
        self._scored_weights = torch.empty(0)  # a sample of them, from the latest evaluation
        self._fits = Fits(partial(Comparison, self._options, self._given))
        self._address = address or spawning.new_address(self._fits)

    def _new_observer(self) -> Observer:
        pair, predict = self._pair.function, self._predict.function
        return Observer(pair, predict, self._rank, converts=self._given is None)

    def _let_go(self, trainer: Any) -> None:
        self._observer.release()
        self._observer = self._new_observer()
        self._run.scored.release()
        self._run.evaluation.release()
        self._fits.end()
        monitors.resume(trainer, f"{self._prefix}/")
        for name in _LENT:
            vars(self).pop(name, None)

    @property
    def _run(self) -> Comparison:
        return self._fits.current.run

    @contextmanager
    def _guard(self, part: str | int, among: int = 1) -> Iterator[None]:
        """Give up on `part` if it fails, and let the run go on.

        A strict callback stops the run at the first batch, once none is left `among` the loaders.
        """
        try:
            yield
        except Exception as error:
            self._observer.release()
            at_first_batch = not self._under_way and len(self._run.evaluation.failed) + 1 >= among
            if at_first_batch and self._strict:
                raise
            self._console.warn(f"{console.cause(error)} {self._run.give_up(part)}")

    @contextmanager
    def _warning_only(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._console.warn(console.cause(error))

    def _begin_loader(self, first: Observation, trainer: Any, loader: int) -> None:
        self._loader_groups[loader] = LoaderGroups(
            self._groups.function, active_loaders(trainer, loader), unasked=self._block_size is None
        )
        if first.unrolled_steps > 1:  # its samples are not training's, and tell nothing of the rank
            self._run.evaluation.begun.add(loader)
        else:
            self._run.begin_loader(first, loader, rehearsal=trainer.sanity_checking)

    def _real(
        self, seen: Observation, trainer: Any, batch: Any, batch_idx: int, loader: int = 0
    ) -> Observation:
        """Without the samples that only even out the processes' shares."""
        if seen.finite() is not seen:
            self._console.warn("Samples with NaN or infinite data are left out of the comparison.")
        if self._run.processes.distributed:
            return without_padding(seen, trainer, batch, batch_idx, loader)
        return seen

    def _choose(self, *, ended: bool) -> None:
        with self._guard("solving"):
            self._run.choose(ended=ended)

    def _announce(self, seen: Observation) -> None:
        source = "measured" if self._rank is None else "given"
        self._console.say(f"{seen.in_words()}; rank {self.rank} ({source}).")

    def _conclude(self, trainer: Any) -> None:
        for index, report in self.reports.items():
            if (scorer := self._run.scored.scorers.get(index)) is not None:
                with self._warning_only():
                    if notes := near_copies(self._fits.current.inputs, scorer.inputs, report.split):
                        report = replace(report, notes=(*report.notes, *notes))
                        self._run.reports[index] = report
            self._console.say(f"loader {index}: {report}" if len(self.reports) > 1 else str(report))
            if trainer.is_global_zero and not trainer.fast_dev_run and self.baseline is not None:
                name = f"{report.split}_{index}" if index else report.split
                with self._warning_only():
                    log_report(
                        trainer.loggers,
                        self._prefix,
                        name,
                        report,
                        self.baseline,
                        None if scorer is None else scorer.examples,
                        step=self._scored_step,
                        artifact=self._log_artifact and not index,
                    )
