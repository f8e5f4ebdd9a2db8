"""The state of one comparison: which pairs were seen, when to solve, and what was scored.

Processes exchange data only in `end_epoch`, `refresh` and `end_evaluation`, which all of them
reach together. Each decision to exchange more is taken from numbers that all of them hold.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from linbench.baseline.gather import gather
from linbench.baseline.model import LinearBaseline
from linbench.callback import loaders
from linbench.comparison.baselines import Baselines, Recipe
from linbench.comparison.observation import Observation
from linbench.comparison.pairs import TrainingPairs
from linbench.comparison.report import Report
from linbench.comparison.scoring import Scorer
from linbench.errors import LinbenchError
from linbench.tracing.task import PAIR, PREDICT

_GROWTH = 1.25  # of the training pairs, from one solve to the next


class Comparison:
    def __init__(self, recipe: Recipe, given: LinearBaseline | None) -> None:
        self._recipe = recipe
        self._given = None if given is None else deepcopy(given).cpu().double()
        self.trainer: Any = None
        self.rank: int | None = None
        self.units: str | None = None
        self.pairs: TrainingPairs | None = None
        self.baselines: Baselines | None = None
        self.scorers: dict[int, Scorer | None] = {}  # of the evaluation under way, by loader
        self.scored: dict[int, Scorer] = {}  # of the last one
        self.reports: dict[int, Report] = {}
        self._failed: set[int] = set()
        self._watching, self._sound = True, True
        self._from_start = False  # whether this epoch was seen from its first batch
        self._solved_whole = False
        self._skipped: dict[int, int] = {}
        self._sanity_units: set[str] = set()

    def start(self, trainer: Any, warn: Callable[[str], None]) -> None:
        self.trainer, self._warn = trainer, warn
        self._distributed = trainer.world_size > 1

    def stop(self) -> None:
        self._watching = False

    def restore(self, baselines: Baselines, units: str | None) -> None:
        # After a fit, the baseline in memory has seen at least as much as a checkpoint's.
        if self.pairs is None or self.baselines is None or self.rank != baselines.rank:
            self.pairs, self.baselines, self.rank, self.units = (
                None,
                baselines,
                baselines.rank,
                units,
            )

    def give_up(self, part: str | int) -> str:
        """Stop doing what failed, and say what that costs."""
        if isinstance(part, int):
            self._failed.add(part)
            return "This loader gets no gap for this evaluation."
        if part not in ("training", "solving"):
            return f"This happened while {part}; the run goes on."
        self._watching = False
        if part == "training" and self.pairs is not None and self.pairs.whole_epochs:
            return "The baseline keeps the training pairs seen so far."
        # A baseline that missed training data would flatter the model.
        self._sound, self.baselines, self.reports = False, None, {}
        return "The run goes on without a baseline."

    def wants_training(self, batch_idx: int) -> bool:
        self._from_start |= batch_idx == 0
        if self.pairs is None:
            return self._watching
        return self._watching and self._given is None and self.pairs.wants(batch_idx)

    def add_training(self, seen: Observation, batch_idx: int) -> None:
        if self.pairs is None:
            self.units = seen.units
            for units in self._sanity_units:
                self._check_units(units)
            self._take_rank(seen)
            pairs = TrainingPairs(self._recipe, distributed=self._distributed)
            if self._given is None and len((sound := seen.finite()).inputs):
                expected = loaders.samples_per_epoch(self.trainer, len(seen.inputs))
                pairs.check(sound.inputs, sound.targets, self.rank or 1, expected)
            self.pairs = pairs
        seen, _ = self._usable(seen, self.trainer.train_dataloader, batch_idx)
        if len(seen.inputs) and self._given is None:
            self.pairs.add(seen.inputs, seen.targets)

    def end_epoch(self) -> None:
        if self.pairs is not None and self._given is None:
            self.pairs.end_epoch(whole=self._from_start)
            self._from_start = False
            self.refresh()

    def refresh(self, *, final: bool = False) -> None:
        """Solve again if enough training pairs have come since the last time."""
        if self.pairs is None or self._given is not None:
            return
        count, faults = self._sum(self.pairs.count, not self._sound)
        if faults:
            self._sound, self._watching, self.baselines, self.reports = False, False, None, {}
            return
        trainer, used = self.trainer, self.baselines.every_rank.samples if self.baselines else 0
        fitting = trainer.state.fn == "fit"
        at_end = not fitting or trainer.is_last_batch or not trainer.validating
        whole = at_end and not self._solved_whole
        last = at_end and trainer.current_epoch + 1 == trainer.max_epochs
        final = final or last or not fitting or trainer.global_step == trainer.max_steps
        outranked = self.baselines is not None and self.baselines.rank != self.rank
        if count and (outranked or (count > used and (whole or final or count >= _GROWTH * used))):
            self.baselines = self._recipe.solve(*self.pairs.problems(), self.rank or 1)
        self._solved_whole |= at_end and (self._from_start or self.pairs.whole_epochs > 0)

    def start_evaluation(self) -> None:
        self.scorers, self._failed, self._skipped = {}, set(), {}
        if self.trainer.state.fn != "fit":
            self.reports, self.scored = {}, {}
        if not self.trainer.sanity_checking:
            self.refresh()

    def wants_evaluation(self, loader: int) -> bool:
        # Without a baseline, a loader's first batch is still checked.
        idle = loader in self.scorers and self.scorers[loader] is None
        return self._sound and loader not in self._failed and not idle

    def add_evaluation(self, seen: Observation, batch_idx: int, loader: int) -> None:
        if loader not in self.scorers:
            self.scorers[loader] = self._new_scorer(seen, loader)
        if scorer := self.scorers[loader]:
            source = loaders.evaluation_loader(self.trainer, loader)
            seen, skipped = self._usable(seen, source, batch_idx)
            self._skipped[loader] = self._skipped.get(loader, 0) + skipped
            if len(seen.inputs) and seen.predictions is not None:
                scorer.update(seen.inputs, seen.targets, seen.predictions)

    def _new_scorer(self, seen: Observation, loader: int) -> Scorer | None:
        self._take_rank(seen)
        if self.trainer.sanity_checking:
            self._sanity_units |= {seen.units} - {None}  # type: ignore[arg-type]
            return None
        self._check_units(seen.units)
        if self.baselines is not None and self.baselines.rank != self.rank:
            if self.pairs is None or self._distributed:
                raise LinbenchError(
                    f"The model has rank {self.rank} here, but its baseline was fitted for rank "
                    f"{self.baselines.rank}. Pass rank={self.rank} when fitting."
                )
            self.refresh()
        if self.baselines is None:
            remedy = (
                "There is no baseline yet. Fit with this callback first, pass the ckpt_path of "
                "such a fit, or pass baseline=linbench.fit(inputs, targets, ridge='auto')."
            )
            if self.trainer.testing:
                raise LinbenchError(remedy)
            self._warn(remedy)  # validating before a fit is common, and must not stop it
            return None
        earlier = self.scored.get(loader)
        return Scorer(self.baselines, earlier=earlier, distributed=self._distributed)

    def end_evaluation(self, block_size: int) -> dict[str, float]:
        """Make the reports, and return the scalars to log."""
        trainer, scalars = self.trainer, {}
        split = "test" if trainer.testing else "val"
        count = len(trainer.num_test_batches if trainer.testing else trainer.num_val_batches)
        self.reports, self.scored = {}, {}
        for loader in range(count):
            faulty = loader in self._failed or not self._sound or self.baselines is None
            faults, skipped = self._sum(faulty, self._skipped.get(loader, 0))
            if faults or self.baselines is None:
                continue
            scorer = self.scorers.get(loader) or Scorer(
                self.baselines, distributed=self._distributed
            )
            notes = (f"{skipped} samples with NaN or infinite data were left out.",) * bool(skipped)
            if (report := scorer.report(split, block_size=block_size, notes=notes)) is None:
                continue
            self.reports[loader], self.scored[loader] = report, scorer
            for name in ("model_mse", "baseline_mse", "gap", "difference"):
                if (value := getattr(report, name)) is None:
                    self._warn("The baseline's error is only rounding, so the gap is left out.")
                    continue
                if count > 1:
                    scalars[f"{split}_{name}/dataloader_idx_{loader}"] = value
                if loader == 0:
                    scalars[f"{split}_{name}"] = value
        self.scorers = {}
        return scalars | self.training_scalars()

    def training_scalars(self) -> dict[str, float]:
        (faults,) = self._sum(self.baselines is None)
        if faults or self.baselines is None:
            return {}
        floor = self.baselines.floor_mse
        return {"rank": float(self.baselines.rank)} | (
            {} if floor is None else {"train_floor_mse": floor}
        )

    def _take_rank(self, seen: Observation) -> None:
        self.rank = max(self.rank or 0, seen.rank or 0)
        if self._given is not None and (self.baselines is None or self.baselines.rank != self.rank):
            self.baselines = Baselines.given(self._given, self.rank)

    def _check_units(self, units: str | None) -> None:
        if None not in (units, self.units) and units != self.units and self._given is None:
            raise LinbenchError(
                f"Training and evaluation scale their targets differently "
                f"({self.units or 'as given'} against {units or 'as given'}), and the baseline "
                f"must be fitted in the units that are scored. Pass {PAIR} and {PREDICT} in those."
            )

    def _usable(self, seen: Observation, loader: Any, batch_idx: int) -> tuple[Observation, int]:
        """Without padding and unsound samples; and the number of the latter."""
        if self._distributed:
            seen = seen.rows(slice(round(len(seen.inputs) * loaders.real_share(loader, batch_idx))))
        sound = seen.finite()
        if sound is not seen and len(sound.inputs) < len(seen.inputs):
            self._warn("Samples with NaN or infinite data are left out of the comparison.")
        return sound, len(seen.inputs) - len(sound.inputs)

    def _sum(self, *own: int) -> list[int]:
        state = {"counts": np.array(own, np.int64)}
        states = gather(state) if self._distributed else [state]
        return np.sum([state["counts"] for state in states], axis=0).tolist()
