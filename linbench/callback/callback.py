"""The callback's hooks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch
import pytorch_lightning
from typing_extensions import override

from linbench.baseline.model import LinearBaseline, load
from linbench.baseline.samples import check_rank
from linbench.baseline.solver import Ridge
from linbench.callback import checkpoint, loop
from linbench.callback.loggers import held_out_scalars, log_report, training_scalars
from linbench.callback.observer import Observer
from linbench.comparison.baselines import Recipe
from linbench.comparison.observation import Observation, Pair
from linbench.comparison.report import Report
from linbench.comparison.run import Comparison
from linbench.comparison.schedule import AFTER_TRAINING
from linbench.comparison.team import Team
from linbench.errors import LinbenchError
from linbench.metrics.blocks import checked_block_size
from linbench.tracing.rank import Predict

_NO_BASELINE = (
    "There is no baseline yet. Fit with this callback first, pass the ckpt_path of "
    "such a fit, or pass baseline=linbench.fit(inputs, targets, ridge='auto')."
)


class OptimalBaselineCallback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Compares a model with the optimal linear map of its rank, on every validation and test.

    It watches the steps that the Trainer runs anyway, and finds the input, prediction, target and
    rank in them. It logs `linbench/val_model_mse`, `val_baseline_mse`, `val_gap` and
    `val_difference` (`test_` likewise), `linbench/train_floor_mse` and `linbench/rank`.

    Args:
        rank: Instead of measuring the model's.
        pair: `pair(batch)` gives (inputs, targets), instead of finding them in the step.
        predict: `predict(module, inputs)` gives the predictions, likewise.
        baseline: A fitted map, or its file, instead of one fitted on the training batches.
        operator, task, noise_std: Known physics, as in `fit_operator`, for a stronger baseline.
        affine, ridge, memory_gb: As in `fit`. The ridge is the held-out baseline's.
        block_size: How many neighbouring samples the bootstrap draws together, instead of
            choosing that from the errors.
        prefix: Of the logged keys.
        log_artifact: Store the baseline in the W&B run.
        verbose: Print what was found, and the verdict.

    Example:
        >>> trainer = lightning.Trainer(callbacks=[OptimalBaselineCallback()])
    """

    def __init__(
        self,
        *,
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
        block_size: int | None = None,
        prefix: str = "linbench",
        log_artifact: bool = False,
        verbose: bool = True,
    ) -> None:
        if rank is not None:
            check_rank(rank)
        self._overrides = pair, predict, rank
        self._recipe = Recipe.checked(affine, ridge, operator, task, noise_std, memory_gb)
        if baseline is not None and not isinstance(baseline, LinearBaseline):
            baseline = load(baseline)
        self._given, self._block_size = baseline, checked_block_size(block_size)
        self._prefix, self._log_artifact, self._verbose = prefix, log_artifact, verbose
        self._observer = Observer(*self._overrides)
        self._run = Comparison(self._recipe, baseline)
        self._trainer: Any = None
        self._warned: set[str] = set()
        self._under_way = False  # once true, faults only warn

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

    @property
    @override
    def state_key(self) -> str:
        return self._generate_state_key(prefix=self._prefix)

    @override
    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._trainer, self._observer = trainer, Observer(*self._overrides)
        if stage == "fit":
            self._run = Comparison(self._recipe, self._given)
            self._under_way, self._warned = False, set()
        self._run.team = Team(distributed=trainer.world_size > 1)

    @override
    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._run.wants_training(batch_idx):
            with self._guard("training"):
                self._observer.watch(trainer, "training_step", batch)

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
                self._run.begin_training(seen, loop.samples_per_epoch(trainer, len(seen.inputs)))
                self._announce(seen.description)
            seen = self._real(seen, trainer.train_dataloader, batch_idx)
            self._run.add_training(seen, batch_idx)
            self._under_way = True

    @override
    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._observer.release()
        with self._guard("solving"):
            self._run.end_epoch(loop.position(trainer))
        self._log(pl_module, training_scalars(self._run.agreed_baselines()))

    @override
    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        with self._guard("solving"):
            self._run.refresh(AFTER_TRAINING)
        if self._run.reports:
            self._conclude(trainer)
        elif self._run.baselines is not None:
            floor = self._run.baselines.floor_mse
            known = "" if floor is None else f" The training floor is an MSE of {floor:.4e}."
            self._say(f"no validation data was scored, so there is no gap.{known}")

    @override
    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self._run.start_evaluation(afresh=trainer.state.fn != "fit")
        if not trainer.sanity_checking:
            with self._guard("solving"):
                self._run.refresh(loop.position(trainer))

    @override
    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._run.wants_evaluation(dataloader_idx, rehearsal=trainer.sanity_checking):
            with self._guard(dataloader_idx):
                step = "test_step" if trainer.testing else "validation_step"
                self._observer.watch(trainer, step, batch, dataloader_idx)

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
        with self._guard(dataloader_idx):
            first = dataloader_idx not in self._run.evaluation.begun
            seen = self._observer.take(
                pl_module, predictions=True, rank=first, units=self._run.units
            )
            if seen is None:
                return
            if first:
                self._run.begin_loader(seen, dataloader_idx, rehearsal=trainer.sanity_checking)
            if trainer.sanity_checking:
                return
            if self._run.baselines is None:
                if trainer.testing:
                    raise LinbenchError(_NO_BASELINE)
                self._warn(_NO_BASELINE)  # validating before a fit is common, and must not stop it
            seen = self._real(seen, loop.evaluation_loader(trainer, dataloader_idx), batch_idx)
            self._run.add_evaluation(seen, dataloader_idx)
            if not self._under_way:
                self._announce(seen.description)
                self._under_way = True

    @override
    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._observer.release()
        if trainer.sanity_checking:
            return
        split = "test" if trainer.testing else "val"
        loaders = len(trainer.num_test_batches if trainer.testing else trainer.num_val_batches)
        with self._guard("scoring"):
            self._run.end_evaluation(split, loaders, self._block_size)
            if any(report.gap is None for report in self._run.reports.values()):
                self._warn("The baseline's error is only rounding, so the gap is left out.")
            self._log(pl_module, held_out_scalars(self._run.reports, loaders))
            self._log(pl_module, training_scalars(self._run.agreed_baselines()))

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
        self._observer.release()

    @override
    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._observer.release()
        self._run.close()

    @override
    def state_dict(self) -> dict[str, Any]:
        if self._run.baselines is not None and self._given is None and self._trainer:
            with self._guard("saving"):
                return checkpoint.to_checkpoint(self._run.baselines, self._run.units, self._trainer)
        return {}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._given is None:
            try:
                path = self._trainer and self._trainer.ckpt_path
                self._run.restore(*checkpoint.from_checkpoint(state_dict, path))
            except LinbenchError as error:
                self._warn(str(error))

    @contextmanager
    def _guard(self, part: str | int) -> Iterator[None]:
        """Stop at the first batch; after that, give up on `part` and let the run go on."""
        try:
            yield
        except Exception as error:
            self._observer.release()
            if not self._under_way:
                raise
            cause = error if isinstance(error, LinbenchError) else repr(error)
            self._warn(f"{cause} {self._run.give_up(part)}")

    def _log(self, pl_module: Any, scalars: dict[str, float]) -> None:
        for name, value in scalars.items():
            pl_module.log(f"{self._prefix}/{name}", value, add_dataloader_idx=False, sync_dist=True)

    def _real(self, seen: Observation, loader: Any, batch_idx: int) -> Observation:
        """Without the samples that only even out the processes' shares."""
        if seen.finite() is not seen:
            self._warn("Samples with NaN or infinite data are left out of the comparison.")
        return loop.without_padding(seen, loader, batch_idx) if self._run.team.distributed else seen

    def _announce(self, description: str) -> None:
        source = "measured" if self._overrides[2] is None else "given"
        self._say(f"{description}; rank {self.rank} ({source}).")

    def _conclude(self, trainer: Any) -> None:
        for index, report in self._run.reports.items():
            self._say(f"loader {index}: {report}" if len(self._run.reports) > 1 else str(report))
            if trainer.is_global_zero and not trainer.fast_dev_run:
                name = f"{report.split}_{index}" if index else report.split
                with self._guard("logging"):
                    scorer, artifact = (
                        self._run.scored.scorers[index],
                        self._log_artifact and not index,
                    )
                    log_report(trainer, self._prefix, name, report, scorer, artifact=artifact)

    def _say(self, text: str) -> None:
        if self._verbose and self._trainer.is_global_zero:
            print(f"\n{self._prefix}: {text}", flush=True)

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warnings.warn(f"linbench: {text}", stacklevel=2)
