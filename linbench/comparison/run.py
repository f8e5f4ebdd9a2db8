"""The comparison that goes with one training run: its pairs, its baseline and its reports."""

from copy import deepcopy
from dataclasses import replace
from enum import Enum, auto

from linbench.baseline import Baselines, FitOptions, LinearBaseline
from linbench.comparison.evaluation import Evaluation
from linbench.comparison.observation import Observation
from linbench.comparison.pairs import TrainingPairs
from linbench.comparison.process_group import SINGLE_PROCESS, ProcessGroup
from linbench.comparison.report import Report
from linbench.comparison.schedule import Position, Schedule
from linbench.errors import LinbenchError

_SMALL = 256  # numbers in a sample up to which trying every form costs little
_WAITING = 2**28  # bytes of a first validation that are held before the baseline is chosen


class _State(Enum):
    COLLECTING = auto()
    CLOSED = auto()  # the pairs so far are all that the baseline gets
    BROKEN = auto()  # training data was missed, and a baseline without it would flatter the model


class Comparison:
    """Told of each training and held-out batch; it knows nothing of the loop that runs them.

    Processes exchange data only in the methods that say so, which all of them must reach.
    """

    def __init__(self, options: FitOptions, given: LinearBaseline | None) -> None:
        self.processes: ProcessGroup = SINGLE_PROCESS
        self.rank: int | None = None
        self.units: str | None = None
        self.pairs: TrainingPairs | None = None
        self.baselines: Baselines | None = None
        self.evaluation = Evaluation(SINGLE_PROCESS)  # under way, or else the last one
        self.scored = self.evaluation  # the last that ended
        self._options = options
        self._given = None if given is None else deepcopy(given).cpu().double()
        self._state, self._schedule = _State.COLLECTING, Schedule()
        self._rehearsed: list[tuple[tuple[int, int], int | None]] = []  # sizes and ranks
        self._sizes: tuple[int, int] | None = None  # of the samples that the rank is measured on
        self._validated = False  # whether a validation has given the pairs that choose the form
        self._choosing = False  # this evaluation's batches wait for the baseline that they choose
        self._notes: tuple[str, ...] = ()

    @property
    def reports(self) -> dict[int, Report]:
        return self.scored.reports

    def restore(self, baselines: Baselines, units: str | None) -> None:
        self._state, self.pairs, self.baselines = _State.COLLECTING, None, baselines
        self.rank, self.units = baselines.rank, units
        self._schedule = Schedule(used=baselines.every_rank.samples)

    def retire(self) -> None:
        """Keep the baseline, and free the pairs."""
        self.pairs, self._validated = None, False

    def add_note(self, note: str) -> None:
        for loader, report in self.reports.items():
            self.reports[loader] = replace(report, notes=(*report.notes, note))

    def close(self) -> None:
        if self._state is _State.COLLECTING:
            self._state = _State.CLOSED

    def give_up(self, part: str | int) -> str:
        """Stop doing what failed, a loader's scoring or a named part, and say what that costs."""
        if isinstance(part, int):
            self.evaluation.failed.add(part)
            return f"Loader {part} gets no gap for this evaluation."
        if part == "scoring":
            return f"This happened while {part}; the run goes on."
        if part == "training" and self.pairs is not None and self.pairs.whole_epochs:
            self.close()
            return "The baseline keeps the training pairs seen so far."
        self._break()
        return "The run goes on without a baseline."

    def _break(self) -> None:
        self._state, self.baselines, self.scored = _State.BROKEN, None, Evaluation(self.processes)
        self._choosing = False

    # Training

    def wants_training(self, batch_idx: int) -> bool:
        if self._state is not _State.COLLECTING:
            return False
        return self.pairs is None or (self._given is None and self.pairs.wants(batch_idx))

    def begin_training(self, first: Observation, expected: int) -> None:
        """Refuse now what would fail after an epoch of `expected` samples."""
        self.units, self._sizes = first.units, first.sizes
        for rank in [
            first.rank,
            *(rank for sizes, rank in self._rehearsed if sizes == self._sizes),
        ]:
            self._take_rank(rank)
        pairs = TrainingPairs(self._options, self.rank or 1, self.processes)
        if self._given is None and len((sound := first.finite()).inputs):
            pairs.check(sound, expected)
        self.pairs = pairs
        self._schedule.costly = self._options.form == "auto" and max(self._sizes) > _SMALL

    def add_training(self, seen: Observation, batch_idx: int) -> None:
        assert self.pairs is not None
        self.pairs.from_start |= batch_idx == 0
        self.units = seen.units or self.units
        if len((sound := seen.finite()).inputs) and self._given is None:
            self.pairs.add(sound)

    def end_epoch(self, position: Position) -> None:
        """Exchanges data."""
        if self.pairs is not None and self._given is None:
            self.pairs.end_epoch()
        self.refresh(position)

    def refresh(self, position: Position, *, validating: bool = False) -> None:
        """Solve again if that is due. Exchanges data.

        A fit's first validation chooses the form, so then the solve waits for its batches.
        """
        self._agree_on_rank()
        if self.pairs is None or self._given is not None:
            return None
        count, faults = self.processes.sum(self.pairs.count, self._state is _State.BROKEN)
        if faults:
            return self._break()
        # After a resume, the stored baseline stands until there are as many pairs as it had.
        chooses = validating and not self._validated and self._options.form == "auto"
        if chooses and count >= max(self._schedule.used, 1):
            self._validated = self._choosing = True
        elif count and (self._outranked or self._schedule.is_due(count, position)):
            self._solve()
        self._schedule.seen = count
        whole = self.pairs.from_start or self.pairs.whole_epochs > 0
        self._schedule.saw_whole_epoch |= position.ends_epoch and whole
        return None

    def _solve(self) -> None:
        assert self.pairs is not None
        before, self.baselines = self.baselines, self.pairs.solve(self.rank or 1)
        count = self.processes.sum(self.pairs.count)[0]
        gaining = not self._schedule.has_settled(before, self.baselines, count)
        self._schedule.used, self._schedule.settled = count, not self.processes.any(gaining)
        self._notes = tuple(self.pairs.notes)

    def choose(self, *, ended: bool) -> None:
        """Solve for the batches that wait, once there are enough. If `ended`, it exchanges data."""
        enough = self.evaluation.waiting_bytes > _WAITING and not self.processes.distributed
        if not self._choosing or not (ended or enough):
            return
        self._agree_on_rank()
        self._choosing = False
        self._solve()

    # Evaluation

    def start_evaluation(self, *, afresh: bool) -> None:
        """`afresh` forgets the last reports now, and not when this evaluation ends."""
        self.evaluation = Evaluation(self.processes, earlier=self.scored)
        if afresh:
            self.scored = Evaluation(self.processes)

    def wants_evaluation(self, loader: int, *, rehearsal: bool) -> bool:
        if self._state is _State.BROKEN or loader in self.evaluation.failed:
            return False
        # Where nothing will be scored, a loader's first batch is still checked.
        scores = not rehearsal and (self._choosing or self.baselines is not None)
        return scores or loader not in self.evaluation.begun

    def begin_loader(self, first: Observation, loader: int, *, rehearsal: bool) -> None:
        """A rehearsal, such as a sanity check, comes before training and scores nothing."""
        self.evaluation.begun.add(loader)
        if rehearsal:
            self._rehearsed.append((first.sizes, first.rank))
            return
        self._sizes = self._sizes or first.sizes
        if first.sizes != self._sizes:
            return
        outranks = self.baselines is not None and (first.rank or 0) > self.baselines.rank
        if self.pairs is not None or self._given is not None or not outranks:
            self._take_rank(first.rank)
        if outranks and self._given is None and not self._choosing:
            assert self.baselines is not None
            if self.pairs is None or self.processes.distributed:
                raise LinbenchError(
                    f"The model has rank {first.rank} here, but its baseline was fitted for rank "
                    f"{self.baselines.rank}. Pass rank={first.rank} when fitting."
                )
            self._solve()

    def add_evaluation(self, seen: Observation, loader: int) -> None:
        if self._choosing and self.pairs is not None:
            self._options.budget.require(
                self.evaluation.waiting_bytes / 8, "Holding the first validation"
            )
            self.evaluation.add(seen, loader, None)
            if loader == 0:
                self.pairs.add_validation(seen.finite())
        elif self.baselines is not None:
            self.evaluation.add(seen, loader, self.baselines)

    def end_evaluation(
        self, split: str, loaders: int, block_size: int | None
    ) -> list[tuple[Exception, str]]:
        """Make the reports. Gives what failed on the way, and what each costs. Exchanges data."""
        failures = {} if self.baselines is None else self.evaluation.score_waiting(self.baselines)
        self.scored = self.evaluation
        self._agree_on_rank()
        # A process that scored a baseline of a lower rank would flatter the model.
        self.evaluation.failed |= {
            loader
            for loader, scorer in self.evaluation.scorers.items()
            if self.processes.distributed and scorer.baselines.rank != self.rank
        }
        notes = self._notes + self._schedule.notes()
        self.evaluation.finish(split, loaders, self.baselines, block_size, notes)
        return [(error, self.give_up(loader)) for loader, error in failures.items()]

    def agreed_baselines(self) -> Baselines | None:
        """None unless every process has them. Exchanges data."""
        return None if self.processes.any(self.baselines is None) else self.baselines

    # What the model must keep to

    @property
    def _outranked(self) -> bool:
        return self.baselines is not None and self.baselines.rank != self.rank

    def _take_rank(self, measured: int | None) -> None:
        rank = max(self.rank or 0, measured or 0)
        if self._given is not None and (self.baselines is None or self.baselines.rank != rank):
            self.baselines = Baselines.given(self._given, rank)
        self.rank = rank

    def _agree_on_rank(self) -> None:
        """The widest that any process measured. Exchanges data."""
        if widest := self.processes.max(self.rank or 0)[0]:
            self._take_rank(widest)
