"""What one validation or test scored, loader by loader."""

from collections import Counter

from linbench.comparison.baselines import Baselines
from linbench.comparison.observation import Observation
from linbench.comparison.report import Report
from linbench.comparison.scoring import Scorer
from linbench.comparison.team import Team


class Evaluation:
    """One pass over the held-out loaders. `earlier` lends what it knows of repeated batches."""

    def __init__(self, team: Team, earlier: "Evaluation | None" = None) -> None:
        self.begun: set[int] = set()
        self.failed: set[int] = set()
        self.scorers: dict[int, Scorer] = {}
        self.reports: dict[int, Report] = {}
        self._team, self._earlier = team, earlier.scorers if earlier else {}
        self._skipped: Counter[int] = Counter()

    def add(self, seen: Observation, loader: int, baselines: Baselines) -> None:
        sound = seen.finite()
        self._skipped[loader] += len(seen.inputs) - len(sound.inputs)
        if len(sound.inputs) and sound.predictions is not None:
            self._scorer(loader, baselines).update(sound.inputs, sound.targets, sound.predictions)

    def finish(
        self, split: str, loaders: int, baselines: Baselines | None, block_size: int | None
    ) -> None:
        """Make a report for each loader that no process failed on."""
        for loader in range(loaders):
            faulty = loader in self.failed or baselines is None
            faults, skipped = self._team.sum(faulty, self._skipped[loader])
            if faults or baselines is None:
                continue
            notes = (f"{skipped} samples with NaN or infinite data were left out.",) * bool(skipped)
            scorer = self._scorer(loader, baselines)
            if report := scorer.report(split, block_size=block_size, notes=notes):
                self.reports[loader] = report
        self._earlier = {}

    def _scorer(self, loader: int, baselines: Baselines) -> Scorer:
        if loader not in self.scorers:
            earlier = self._earlier.get(loader)
            self.scorers[loader] = Scorer(baselines, earlier=earlier, team=self._team)
        return self.scorers[loader]
