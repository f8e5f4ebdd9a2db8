"""What one validation or test scored, loader by loader."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace

from linbench.baseline import Baselines
from linbench.comparison.batch_buffer import BatchBuffer
from linbench.comparison.observation import Observation
from linbench.comparison.process_group import ProcessGroup
from linbench.comparison.report import Report
from linbench.comparison.rollout.loaders import UnrollingLoaders
from linbench.comparison.scoring import Scorer
from linbench.errors import LinbenchError


class Evaluation:
    """One pass over the held-out loaders. `earlier` lends what it knows of repeated batches."""

    def __init__(self, processes: ProcessGroup, earlier: "Evaluation | None" = None) -> None:
        self.begun: set[int] = set()
        self.failed: set[int] = set()
        self.scorers: dict[int, Scorer] = {}
        self.reports: dict[int, Report] = {}
        self._waiting: defaultdict[int, BatchBuffer] = defaultdict(BatchBuffer)
        self._processes, self._earlier = processes, earlier.scorers if earlier else {}
        self._unexamined: dict[int, Callable[[Report], Report]] = {}
        self._rollouts: dict[int, list[Observation]] = {}  # their batches wait for the end
        self._skipped: Counter[int] = Counter()

    @property
    def waiting_bytes(self) -> int:
        return sum(buffer.nbytes for buffer in self._waiting.values())

    def add(self, seen: Observation, loader: int, baselines: Baselines | None) -> None:
        """The batch may wait for `score_waiting`, and without `baselines` it does."""
        sound = seen.finite()
        self._skipped[loader] += len(seen.inputs) - len(sound.inputs)
        if not len(sound.inputs) or sound.predictions is None:
            return
        if seen.unrolled_steps > 1:
            self._rollouts.setdefault(loader, []).append(sound.on_cpu(copy=True))
            return
        self._waiting[loader].add(sound)
        if baselines is not None:
            self._score_chunks(loader, baselines)

    def score_waiting(self, baselines: Baselines) -> dict[int, Exception]:
        """Gives the loaders that could not be scored, each with why."""
        failures: dict[int, Exception] = {}
        for loader, buffer in self._waiting.items():
            if loader in self.failed:
                continue
            try:
                buffer.close()
                self._score_chunks(loader, baselines)
            except Exception as error:  # other loaders go on, and other processes wait for this one
                failures[loader] = error
                self.failed.add(loader)
        return failures

    def finish(
        self,
        split: str,
        loaders: int,
        baselines: Baselines | None,
        block_size: int | None,
        notes: tuple[str, ...] = (),
    ) -> None:
        """Make a report for each loader that no process failed on."""
        for loader in range(loaders):
            faulty = loader in self.failed or baselines is None
            faults, skipped = self._processes.sum(faulty, self._skipped[loader])
            if faults or baselines is None:
                continue
            unsound = _left_out(skipped)
            scorer = self._scorer(loader, baselines)
            if report := scorer.report(split, block_size=block_size, notes=unsound + notes):
                self.reports[loader] = report
                if report.difference < 0:
                    self._unexamined[loader] = scorer.examined
                else:
                    scorer.release()
        self._earlier = {}
        self._waiting.clear()

    def finish_rollouts(
        self,
        split: str,
        loaders: int,
        baselines: Baselines | None,
        block_size: int | None,
        memory: UnrollingLoaders,
    ) -> list[LinbenchError]:
        """Likewise for the loaders that unroll the model. Gives why any could not be scored."""
        waiting, self._rollouts = self._rollouts, {}
        refusals: list[LinbenchError] = []
        for loader in range(loaders) if self._processes.any(bool(waiting)) else ():
            faulty = loader in self.failed or baselines is None
            found, faults, skipped = self._processes.sum(
                loader in waiting, faulty, self._skipped[loader]
            )
            if not found or faults or baselines is None:
                continue
            batches, fitted = waiting.get(loader, []), baselines.held_out
            try:
                report, examine = memory.score(
                    batches, split, loader, fitted, self._processes, block_size
                )
            except LinbenchError as error:
                refusals.append(error)
                continue
            self.reports[loader] = replace(report, notes=_left_out(skipped) + report.notes)
            self._unexamined[loader] = examine
        return refusals

    def examine(self) -> dict[int, Report]:
        """Add the nonlinear gap to each report that would say "beats". Exchanges data.

        Gives the reports that gained one. Only the first call does anything.
        """
        loaders, self._unexamined = self._unexamined, {}
        for loader, examine in loaders.items():
            self.reports[loader] = examine(self.reports[loader])
        examined = {loader: self.reports[loader] for loader in loaders}
        return {loader: it for loader, it in examined.items() if it.nonlinear_gap is not None}

    def release(self) -> None:
        """Free what `examine` needs, which includes the model."""
        self._unexamined, self._rollouts = {}, {}
        for scorer in self.scorers.values():
            scorer.release()

    def _score_chunks(self, loader: int, baselines: Baselines) -> None:
        for chunk in self._waiting[loader].take():
            self._scorer(loader, baselines).add(chunk)

    def _scorer(self, loader: int, baselines: Baselines) -> Scorer:
        if loader not in self.scorers:
            earlier = self._earlier.get(loader)
            self.scorers[loader] = Scorer(baselines, earlier=earlier, processes=self._processes)
        return self.scorers[loader]


def _left_out(samples: int) -> tuple[str, ...]:
    return (f"{samples} samples with NaN or infinite data were left out.",) if samples else ()
