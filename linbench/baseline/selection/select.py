"""Choose the baseline: search the forms, fit the finalists in full, blend them, and cut."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import in_chunks
from linbench.baseline.forms.base import Context, Form
from linbench.baseline.forms.paper import Paper
from linbench.baseline.maps.model import LinearBaseline
from linbench.baseline.selection.blend import blend
from linbench.baseline.selection.folds import Fold, HoldOut
from linbench.baseline.selection.other_grids import AnyGrid, best_on_any_grid
from linbench.baseline.selection.search import OnProgress, refit, search
from linbench.baseline.selection.trials import Trial, scaled_residuals, summed_squares, try_form
from linbench.baseline.selection.truncation import to_baseline, truncated


class Shortlist(NamedTuple):
    """What a search found, which spares later fits the search."""

    finalists: list[tuple[Form, ...]]  # forms, and sums of two, that may belong in the blend
    errors: dict[str, float]  # the held-out MSE of the others, by name
    any_grid: AnyGrid | None


class Selection(NamedTuple):
    baseline: LinearBaseline
    is_exact: bool  # whether it is the exact solver's own; any other has no training curve yet
    shortlist: Shortlist


@dataclass(frozen=True)
class Selector:
    """Chooses among some kinds of form and the exact maps.

    Attributes:
        papers: The exact maps, the preferred one first.
        needs_papers: If false, a costly one is solved only where it may win.
    """

    forms: tuple[type[Form], ...]
    papers: list[Paper]
    needs_papers: bool
    hold_out: HoldOut
    context: Context
    on_progress: OnProgress

    def select(self, shortlist: Shortlist | None) -> Selection:
        """`shortlist` is that of an earlier call, on fewer pairs."""
        context, done = self.context, list[Trial]()
        if shortlist is None:
            shortlist, done = self._search()
            finalists = shortlist.finalists
        else:  # the exact maps belong to these pairs, and may have caught up
            finalists = [*shortlist.finalists, *((paper,) for paper in self.papers)]
        folds = self.hold_out.all_folds

        self.on_progress("fitting the best forms in full")
        trials = refit(finalists, folds, context, done)

        self.on_progress("blending, and cutting to the rank")
        blended = blend(trials, folds)
        cut = truncated(blended, folds, context)
        papers = [it for it in self.papers if (it,) in finalists]
        residuals = {paper: self._residuals_at_rank(paper) for paper in papers}
        exact = {paper: summed_squares(values) for paper, values in residuals.items()}
        paper = self._unbeaten(residuals, cut.residuals, leader=blended.members[0][0])
        if paper is None:
            baseline, error = to_baseline(cut, folds[0], context), cut.error
        else:
            baseline, error = paper.solve_all().replace(), exact[paper]

        uncut = shortlist.errors | {trial.name: trial.error for trial in trials}
        if context.has_bottleneck:  # only a form that loses even before the cut is sure to lose
            uncut = {f"{name}, before the cut": mse for name, mse in uncut.items() if mse > error}
        listed = uncut | {cut.name: cut.error} | {it.name: mse for it, mse in exact.items()}
        baseline.forms = dict(sorted(listed.items(), key=lambda item: item[1]))
        baseline.notes = _passed_over(trials, error, context)
        any_grid = best_on_any_grid(trials, folds[0], context) or shortlist.any_grid
        if any_grid is not None:
            baseline.resizer = any_grid.resizer(error, leading=cut.fit.maps[0])
        lasting = [forms for forms in finalists if not isinstance(forms[0], Paper)]
        return Selection(baseline, paper is not None, shortlist._replace(finalists=lasting))

    def _search(self) -> tuple[Shortlist, list[Trial]]:
        """The shortlist, and those of its trials that are as a full fit would make them.

        A small task is searched in all its folds, and keeps every form that comes within reach.
        """
        context, small = replace(self.context, quick=True), self.hold_out.is_small
        folds = self.hold_out.all_folds if small else self.hold_out.quick_folds()
        candidates = [form for kind in self.forms for form in kind.candidates(context)]
        trials = search(candidates, folds, context, self.on_progress)
        if self._paper_may_win(trials, folds[0]):
            self.on_progress("the paper's dense map")
            trials += [try_form(paper, folds, context) for paper in self.papers]

        kept = _finalists(trials, folds, context, small)
        errors = {trial.name: trial.error for trial in trials if trial not in kept}
        any_grid = best_on_any_grid(trials, folds[0], context)
        done = []
        if small and folds[0].train.weights is None:
            done = [trial for trial in kept if self._had_every_row(trial, context)]
        return Shortlist([trial.forms for trial in kept], errors, any_grid), done

    def _had_every_row(self, trial: Trial, quick: Context) -> bool:
        return all(form.work(quick) == form.work(self.context) for form in trial.forms)

    def _paper_may_win(self, trials: list[Trial], fold: Fold) -> bool:
        """Whether to solve it. The other dense forms show its chances, unless samples abound."""
        context = self.context
        if self.needs_papers or context.has_bottleneck:
            return True
        if fold.train.dense_work <= settings.COSTLY_WORK:
            return True
        if context.samples >= settings.DETERMINED * context.shapes.input_size:
            return True
        bar = settings.REACH * min(trial.score for trial in trials)
        return any(trial.forms[-1].dense and trial.score <= bar for trial in trials)

    def _residuals_at_rank(self, paper: Paper) -> Tensor:
        folds, predictions = self.hold_out.all_folds, []
        for fold in folds:
            if fold.held_out is not None:
                exact = paper.at_rank(fold.train, self.context)
                predictions.append(in_chunks(exact, fold.held_out.inputs))
        return scaled_residuals(predictions, folds)

    def _unbeaten(self, exact: dict[Paper, Tensor], blended: Tensor, leader: Trial) -> Paper | None:
        """The first exact map that nothing beats. In a forecast it must lead the blend as well."""
        if self.context.caution and leader.forms[0] not in exact:
            return None
        for paper, own in exact.items():
            if not any(self._beats(other, own) for other in (blended, *exact.values())):
                return paper
        return None

    def _beats(self, residuals: Tensor, others: Tensor) -> bool:
        """Under a bottleneck the lead must pass a paired test: near ties at the cut abound."""
        ours, theirs = (
            each.reshape(-1, self.context.shapes.target_size).square().sum(dim=1).double()
            for each in (residuals, others)
        )
        gains = theirs - ours
        if gains.sum() <= settings.NEGLIGIBLE * theirs.sum():
            return False
        if not self.context.has_bottleneck or gains.sum() > settings.DECISIVE * theirs.sum():
            return True
        return bool(gains.mean() > settings.SIGNIFICANT * gains.std() / len(gains) ** 0.5)


def _finalists(
    trials: list[Trial], folds: list[Fold], context: Context, small: bool
) -> list[Trial]:
    """The forms that come close to the leader, and the weightier members of a trial blend.

    So that there is something to fall back on, a forecast also keeps the forms that assume least.
    An exact map stays in while it is within reach, or the others have yet to be cut to the rank.
    """
    ranked = sorted(trials, key=lambda trial: trial.score)
    members = blend(trials, folds).members
    if small:
        kept = [trial for trial in ranked if trial.score <= settings.REACH * ranked[0].score]
        kept += [trial for trial, _ in members]
    else:
        bar = (1 + settings.CLOSE) * ranked[0].score
        kept = [trial for trial in ranked[: settings.FINALISTS] if trial.score <= bar]
        kept += [trial for trial, weight in members if weight >= settings.FINALIST_WEIGHT]
    if context.caution:
        kept += [trial for trial in trials if trial.assumptions <= 1]
    for trial in trials:
        near = trial.score <= settings.REACH * ranked[0].score
        if isinstance(trial.forms[0], Paper) and (near or context.has_bottleneck):
            kept.append(trial)
    return [trial for trial in trials if trial in kept]


def _passed_over(trials: list[Trial], error: float, context: Context) -> tuple[str, ...]:
    """A note, if caution kept out a form whose held-out error was clearly lower."""
    least = min(trials, key=lambda trial: trial.error)
    if context.has_bottleneck or least.error >= (1 - settings.CLOSE) * error:
        return ()
    return (
        f"Another form ({least.name}) had an error {1 - least.error / error:.0%} lower on the "
        "samples that chose, which were too few to tell that from chance.",
    )
