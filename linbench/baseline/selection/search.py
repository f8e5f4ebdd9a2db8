"""Find the best form of each family, and the best second form on what the leader leaves."""

from collections.abc import Callable, Hashable, Iterable

import numpy as np

from linbench.baseline import settings
from linbench.baseline.core import linalg
from linbench.baseline.forms.base import Context, Form
from linbench.baseline.forms.dense import Dense
from linbench.baseline.forms.paper import Paper
from linbench.baseline.forms.persistence import Identity, Mean, Persistence
from linbench.baseline.selection.folds import Fold
from linbench.baseline.selection.trials import Remainder, Trial, summed_squares, try_form

OnProgress = Callable[[str], None]


class Search:
    """Hill climbing: try each candidate, and vary the best of a family for as long as that helps.

    Attributes:
        best: The best trial of each family.
    """

    def __init__(
        self,
        folds: list[Fold],
        context: Context,
        on_progress: OnProgress,
        after: Remainder | None = None,
    ) -> None:
        self.best: dict[Hashable, Trial] = {}
        self._folds, self._context, self._after = folds, context, after
        self._on_progress = on_progress
        self._tried: set[Form] = set()

    @property
    def leader(self) -> Trial:
        return min(self.best.values(), key=lambda trial: trial.score)

    @property
    def is_exact(self) -> bool:
        """Whether only rounding is left, so that nothing can do better."""
        mean = self.best.get(Mean)
        return mean is not None and self.leader.error <= settings.EXACT * mean.error

    def is_within_reach(self, trial: Trial) -> bool:
        return trial.score <= settings.REACH * self.leader.score

    def attempt(self, form: Form) -> Trial:
        self._on_progress(f"trying forms of the kind {type(form).__name__}")
        self._tried.add(form)
        trial = try_form(form, self._folds, self._context, self._after)
        best = self.best.get(form.family)
        if best is None or is_better(trial, best):
            self.best[form.family] = trial
        return trial

    def attempt_all(self, forms: Iterable[Form]) -> None:
        for form in forms:
            if not self.is_exact:
                self.attempt(form)

    def climb(self, trial: Trial, gain: float | None = None) -> None:
        """Take the first variation that is better, and go on from there.

        `gain` is the share of the error that the last step took off, if there was one.
        """
        for form in trial.forms[-1].variations(self._context, trial.setting):
            if self.is_exact or form in self._tried or not self._is_worth(form, trial, gain):
                continue
            varied = self.attempt(form)
            if is_better(varied, trial):
                self.climb(varied, 1 - varied.score / trial.score)
                if form.family == trial.forms[-1].family or self._context.caution:
                    return

    def _is_worth(self, variation: Form, trial: Trial, gain: float | None) -> bool:
        """The costlier a variation is, the more reason it needs."""
        work = variation.work(self._context)
        if work <= settings.CHEAP_WORK or (gain is not None and gain >= settings.DECISIVE):
            return True
        if work > settings.HEAVY_WORK and gain is not None and gain < settings.CLOSE:
            return False
        return self.is_within_reach(trial)


def is_better(trial: Trial, other: Trial, margin: float = settings.NEGLIGIBLE) -> bool:
    return trial.score < (1 - margin) * other.score


def search(
    candidates: list[Form], folds: list[Fold], context: Context, on_progress: OnProgress
) -> list[Trial]:
    """The best of each family, in the order of the candidates; then the best sums of two."""
    alone = Search(folds, context, on_progress)
    costly = [it for it in candidates if it.dense and it.work(context) > settings.COSTLY_WORK]
    alone.attempt_all(it for it in candidates if it not in costly)
    if costly and dense_bound(folds) <= settings.REACH * alone.leader.error:
        alone.attempt_all(costly)
    climbed = set()
    for trial in sorted(alone.best.values(), key=lambda trial: trial.score):
        form = trial.forms[0]
        if form.kind not in climbed or form.work(context) <= settings.CHEAP_WORK:
            climbed.add(form.kind)
            alone.climb(trial)
    trials = list(alone.best.values())
    for first in [] if alone.is_exact else _worth_following(alone):
        both = _best_sum(first, list(alone.best.values()), folds, context, on_progress)
        if both is not None and is_better(both, alone.leader, settings.WORTHWHILE):
            trials.append(both)
    return trials


def refit(
    finalists: list[tuple[Form, ...]], folds: list[Fold], context: Context, done: list[Trial]
) -> list[Trial]:
    """Fit the forms, and sums of two, that a search found, unless they are among the `done`."""
    trials = {trial.forms: trial for trial in done}
    for forms in finalists:
        first = forms[:1]
        if first not in trials:
            trials[first] = try_form(forms[0], folds, context)
        if forms not in trials:
            both = try_form(forms[1], folds, context, Remainder.of(trials[first], folds, context))
            trials[forms] = _backfitted(both, trials[first].error, folds, context)
    return [trials[forms] for forms in finalists]


def dense_bound(folds: list[Fold]) -> float:
    """No dense form has a lower held-out error: it predicts mixtures of the training targets.

    That is worth working out only where the targets are few for their size, and is 0 elsewhere.
    """
    bound = 0.0
    for fold in folds:
        train, held_out = fold.train, fold.held_out
        few = len(train) <= min(train.shapes.target_size / 2, settings.LARGE)
        if held_out is not None and few and train.weights is None and held_out.weights is None:
            targets = train.targets.double().numpy()
            values, vectors = linalg.eigenpairs(targets @ targets.T, len(targets))
            along = held_out.targets.double().numpy() @ targets.T @ (vectors / np.sqrt(values))
            left = summed_squares(held_out.targets) - float(np.vdot(along, along))
            bound += fold.weight * left / held_out.targets.numel()
    return bound


def _worth_following(alone: Search) -> list[Trial]:
    """The best form with a structure; the side inputs; and if a dense form leads, the input itself.

    The last two may be far behind, and still hold a part of the map that the others find hard.
    """
    mean, leader = alone.best[Mean], alone.leader
    useful = [it for it in alone.best.values() if is_better(it, mean, settings.WORTHWHILE)]
    structured = sorted((it for it in useful if not it.is_dense), key=lambda trial: trial.score)
    firsts = [it for it in structured[:1] if it.score <= settings.REACH**2 * leader.score]
    for trial in useful:
        form = trial.forms[0]
        on_side_inputs = isinstance(form, Dense) and form.start > 0
        if on_side_inputs or (isinstance(form, Identity) and leader.is_dense):
            firsts.append(trial)
    return list(dict.fromkeys(firsts))


def _best_sum(
    first: Trial, others: list[Trial], folds: list[Fold], context: Context, on_progress: OnProgress
) -> Trial | None:
    """Each kind of form gets one try, at its best setting so far, and the best is then varied."""
    kinds: dict[Hashable, Form] = {}
    for trial in sorted(others, key=lambda trial: trial.score):
        form = trial.forms[0]
        if (
            not isinstance(form, Paper | Mean | Identity | Persistence)
            and form.family != first.forms[0].family
        ):
            kinds.setdefault(form.kind, form.for_remainder())
    seconds = Search(folds, context, on_progress, Remainder.of(first, folds, context))
    seconds.attempt_all(kinds.values())
    if not seconds.best or not is_better(seconds.leader, first, settings.WORTHWHILE):
        return None
    # Where the second forms explain most of what is left, refitting in turn may change their order.
    best, *rest = sorted(seconds.best.values(), key=lambda trial: trial.score)
    rivals = [it for it in rest[: settings.FINALISTS - 1] if it.error < first.error / 4]
    sums = []
    for trial in (best, *rivals):
        seconds.climb(trial)
        same_kind = [it for it in seconds.best.values() if it.forms[1].kind == trial.forms[1].kind]
        climbed = min(same_kind, key=lambda each: each.score)
        sums.append(_backfitted(climbed, first.error, folds, context))
    return min(sums, key=lambda each: each.score)


def _backfitted(both: Trial, before: float, folds: list[Fold], context: Context) -> Trial:
    """Each form saw the other's part as noise. While that part is large, fit them again in turn."""
    first, second = both.forms
    for _ in range(context.rounds):
        if both.error > (1 - settings.CLOSE) * before:
            break
        turned = try_form(first, folds, context, Remainder.of(both, folds, context))
        again = try_form(second, folds, context, Remainder.of(turned, folds, context))
        before, both = both.error, min(both, again, key=lambda trial: trial.score)
    return both
