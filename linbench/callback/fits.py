"""Which baseline goes with which weights, where one callback serves several fits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

from linbench.baseline import Baselines
from linbench.callback import checkpoint
from linbench.callback.checkpoint import State
from linbench.callback.loop import weights_digest
from linbench.callback.sidecar import SidecarFiles
from linbench.comparison.near_copies import TRAINING_ROWS, InputSample
from linbench.comparison.process_group import SINGLE_PROCESS, ProcessGroup
from linbench.comparison.report import Report
from linbench.comparison.rollout.loaders import UnrollingLoaders
from linbench.comparison.run import Comparison


@dataclass
class Fit:
    """One training run, or what a checkpoint holds of one."""

    run: Comparison
    files: SidecarFiles = field(default_factory=SidecarFiles)
    digests: set[str] = field(default_factory=set)  # by which it knows its own checkpoints
    weights: set[str] = field(default_factory=set)  # digests of those known to come from it
    inputs: InputSample = field(default_factory=lambda: InputSample(TRAINING_ROWS))
    rollouts: UnrollingLoaders = field(default_factory=UnrollingLoaders)
    _saved: tuple[Baselines, State] | None = None

    def state(self) -> State:
        """For a checkpoint; empty without a baseline."""
        if (baselines := self.run.baselines) is None:
            return {}
        if self._saved is None or self._saved[0] is not baselines:
            self._saved = baselines, checkpoint.to_checkpoint(baselines, self.run.units)
            self.digests.add(self._saved[1]["digest"])
        return dict(self._saved[1])

    def finish_files(self, trainer: Any, key: str) -> None:
        if self.files.notice_weights_only(trainer):
            state = self.state()  # in every process, so that each knows the digest
            if state and trainer.is_global_zero:
                self.files.accompany_weights_only(state, key)
        self.files.tidy(trainer)

    def retire(self) -> None:
        """Keep the baseline, and free the rest."""
        self.run.retire()
        self._saved, self.rollouts = None, UnrollingLoaders()

    def saved(self, state: State) -> bool:
        return state.get("digest") in self.digests and state["rank"] == self.run.rank


class Summary(NamedTuple):
    """What a copy keeps: the present baseline and reports, and no training data."""

    baselines: Baselines | None
    units: str | None
    reports: dict[int, Report]
    digests: set[str]
    weights: set[str]
    fits: int


class Fits:
    """Each module keeps the baseline of its own fit, and no module is kept alive."""

    def __init__(self, new_comparison: Callable[[], Comparison]) -> None:
        self._new, self._processes = new_comparison, SINGLE_PROCESS
        self.current = Fit(new_comparison())
        self._by_module: WeakKeyDictionary[Any, Fit] = WeakKeyDictionary()
        self._module: Callable[[], Any] = lambda: None
        self._before: Fit | None = None  # while fitting: the fit that this one replaces
        self._count, self._sure = 0, True
        self.restored = False  # whether this run's checkpoint had something for the callback

    @property
    def in_doubt(self) -> bool:
        """Whether the weights may come from another fit than the baseline does."""
        return self._count > 1 and not self._sure

    def of(self, module: Any) -> Fit:
        return self._by_module.get(module, self.current)

    def begin(self, module: Any, processes: ProcessGroup, *, fitting: bool) -> None:
        self._module, self._processes, self.restored = ref(module), processes, False
        own, self._before = self.of(module), None
        if fitting:
            self.current.retire()
            self._before = own
            self._switch(self._another())
            return
        weights = weights_digest(module)
        known = [fit for fit in (own, *self._known()) if weights in fit.weights]
        self.current, self._sure = known[0] if known else own, bool(known)
        self.current.run.processes = processes

    def end(self) -> None:
        """A fit that trained on nothing leaves the earlier baseline in place."""
        run, before, self._before = self.current.run, self._before, None
        run.close()
        if before is not None and run.pairs is None and run.baselines is None:
            self._count -= 1
            self._switch(before)
        elif self._sure and (module := self._module()) is not None:
            self.current.weights.add(weights_digest(module))

    def restore(self, state: State) -> None:
        self.restored = True
        if self._before is None:
            # A fit's own last baseline has seen at least as much as those in its checkpoints.
            known = [fit for fit in self._known() if fit.saved(state)]
            self._switch(known[0] if known else self._another())
            if self.current.run.baselines is not None:
                return
        self.current.run.restore(*checkpoint.from_checkpoint(state))
        if "digest" in state:
            self.current.digests.add(state["digest"])

    def lose_track(self) -> None:
        """The module now has weights of unknown origin."""
        self._sure = False

    def summary(self) -> Summary:
        fit, run = self.current, self.current.run
        return Summary(run.baselines, run.units, run.reports, fit.digests, fit.weights, self._count)

    def adopt(self, summary: Summary) -> None:
        self._by_module.clear()
        self.current = Fit(
            run := self._new(), digests=set(summary.digests), weights=set(summary.weights)
        )
        if summary.baselines is not None:
            run.restore(summary.baselines, summary.units)
        run.reports.update(summary.reports)
        self._count = summary.fits

    def _known(self) -> list[Fit]:
        return [self.current, *self._by_module.values()]

    def _another(self) -> Fit:
        self._count += 1
        return Fit(self._new())

    def _switch(self, fit: Fit) -> None:
        self.current, self._sure, fit.run.processes = fit, True, self._processes
        if (module := self._module()) is not None:
            self._by_module[module] = fit
