"""The baseline of a rollout: at each lead time, the best of several linear predictions.

- The *iterated* one-step map is right for linear dynamics, but may be unstable.
- A *direct* map is fitted from a history to the state so many steps later. It cannot blow up.
  Past the length of the training trajectories, such maps go on from the baseline's own
  earlier predictions.
- The *mean* of the training states is all that is left once the start is forgotten.

Validation trajectories choose among them, so an unstable map never flatters the model.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import LinearBaseline, fit
from linbench.comparison.rollout.unrolling import as_inputs, scale_of, unroll

ITERATED, DIRECT, MEAN = "iterated", "direct", "mean"

# The direct maps. A transient is best fitted from the trajectories' starts alone.
_DENSE, _FROM_STARTS, _ANY_FORM = "dense", "from starts", "any form"
# Past the training length L, a direct map D of lead s continues the baseline's own predictions:
# prediction[t] = D(prediction[t − s]). These are s / L. A short lead has many windows to be fitted
# on, and a long one is applied seldom.
_STRIDE_SHARES = (0.25, 1)
_CONTINUING = {
    f"{name}, continuing by {share}": (name, share)
    for name in (_DENSE, _ANY_FORM)
    for share in _STRIDE_SHARES
}

_VALIDATION_PARTS = 5  # without validation data, one of so many parts of training chooses
_FEWEST_STARTS = 5  # a map from the starts alone needs so many trajectories
_VALIDATION_WINDOWS = 8  # fewer validation trajectories are also entered at later steps
_SEARCHED_PAIRS = 400  # for a direct map of any form. Structure needs few; the dense map gets all
_IN_THE_RUNNING = 1.25  # times the best error: a direct map that is this near is tried nearby too
_WORTH_A_SEARCH = 0.98  # times the other candidates' error: what every form must reach for that


class LinearRollout(NamedTuple):
    """What the baseline predicts for some histories.

    Attributes:
        predictions: (samples, steps, *state).
        kinds: For each lead time, `ITERATED`, `DIRECT` or `MEAN`.
        form, ridge: Of the one-step map.
        mean: Of the training states.
    """

    predictions: Tensor
    kinds: tuple[str, ...]
    form: str
    ridge: float
    mean: Tensor
    notes: tuple[str, ...] = ()


class _Choice(NamedTuple):
    """The best candidate so far at one lead time, with its predictions if they are at hand."""

    error: float
    name: str
    on_val: Tensor | None
    on_test: Tensor | None


def linear_rollout(
    train: Tensor,
    val: Tensor | None,
    history: Tensor,
    future: Tensor,
    memory_gb: float | None = None,
) -> LinearRollout:
    """Fit on `train`, choose on `val`, and predict from `history`.

    Args:
        train, val: (trajectories, time, *state). Without `val`, a fifth of `train` chooses.
        history: (samples, lookback, *state).
        future: (samples, steps, *state). It chooses only at leads that validation does not reach.
    """
    lookback, steps = history.shape[1], future.shape[1]
    final = trial = _Candidates(train, val, lookback, steps, memory_gb)
    if val is None:
        fitted, val = _held_out(train, lookback)
        trial = _Candidates(fitted, val, lookback, steps, memory_gb)
    contest = _Contest(trial, final, _validation_windows(val, lookback, steps), (history, future))
    _search(contest.error, steps, contest.direct_maps)

    leads = range(1, steps + 1)
    predictions = torch.stack([contest.best_on_test(lead).double() for lead in leads], dim=1)
    names = [contest.best[lead].name for lead in leads]
    kinds = tuple(name if name in (ITERATED, MEAN) else DIRECT for name in names)
    one_step = final.one_step
    notes = (*one_step.notes, *chosen_on_scored_samples(contest.reach, steps))
    form, ridge = one_step.form, float(one_step.ridge)
    return LinearRollout(predictions, kinds, form, ridge, final.mean, notes)


def chosen_on_scored_samples(reach: int, steps: int) -> tuple[str, ...]:
    """A note if validation reaches only `reach` of the `steps` lead times."""
    if reach >= steps:
        return ()
    return (
        f"No validation trajectory reaches lead {reach + 1}. From there on, the baseline is the "
        "candidate that does best on the scored samples, which can only count against the model.",
    )


def squared_error(prediction: Tensor, truth: Tensor) -> float:
    error = float((prediction - truth).square().mean())
    return math.inf if math.isnan(error) else error


def _search(
    error: Callable[[str, int], float], steps: int, direct_maps: Callable[[int], list[str]]
) -> None:
    """Try every candidate at leads 1, 2, 4, 8, ... and the last, and the good ones in between."""

    def tried(lead: int, names: Iterable[str]) -> dict[str, float]:
        return {name: error(name, lead) for name in (MEAN, ITERATED, *names)}

    longest = max([lead for lead in range(1, steps + 1) if direct_maps(lead)], default=1)
    landmarks = sorted({2**power for power in range(longest.bit_length())} | {longest})
    promising = {lead: _promising(tried(lead, direct_maps(lead))) for lead in landmarks}
    for lead in range(1, steps + 1):
        if lead in promising:
            continue
        if direct_maps(lead):
            after = int(np.searchsorted(landmarks, lead))
            nearby = set().union(*(promising[it] for it in landmarks[after - 1 : after + 1]))
            tried(lead, [name for name in direct_maps(lead) if name in nearby])
        else:
            tried(lead, _CONTINUING if longest > 1 else [])


def _promising(errors: dict[str, float]) -> set[str]:
    """The candidates to try at nearby leads. A search of every form is costly, so it must win."""
    others = {name: error for name, error in errors.items() if name != _ANY_FORM}
    least = min(others.values())
    found = {name for name, error in others.items() if error <= _IN_THE_RUNNING * least}
    if errors.get(_ANY_FORM, math.inf) < _WORTH_A_SEARCH * least:
        found.add(_ANY_FORM)
    return found


class _Contest:
    """Scores candidates, and keeps the best at each lead time so that none is fitted twice.

    Args:
        trial, final: The candidates that are scored on validation data, and those that predict.
        val, test: Histories, and what follows them.

    Attributes:
        reach: The last lead time that validation has.
        best: By lead time.
    """

    def __init__(
        self,
        trial: "_Candidates",
        final: "_Candidates",
        val: tuple[Tensor, Tensor],
        test: tuple[Tensor, Tensor],
    ) -> None:
        self._trial, self._final = trial, final
        (val_history, self._val_future), (test_history, self._test_future) = val, test
        self.reach = self._val_future.shape[1]
        self.best: dict[int, _Choice] = {}
        length = trial.longest_lead
        self._on_val = trial.predictor(val_history, length, self._best_on_val)
        self._on_test = final.predictor(test_history, length, self.best_on_test)
        self._final_on_val = self._on_val
        if final is not trial:
            self._final_on_val = final.predictor(val_history, length, self._best_on_val)

    def direct_maps(self, lead: int) -> list[str]:
        return (self._trial if lead <= self.reach else self._final).direct_maps(lead)

    def error(self, name: str, lead: int) -> float:
        """A candidate's MSE at one lead time."""
        on_val = on_test = None
        if lead > self.reach:
            on_test = self._on_test(name, lead)
            error = squared_error(on_test, self._test_future[:, lead - 1])
        else:
            on_val, truth = self._on_val(name, lead), self._val_future[:, lead - 1]
            error = squared_error(on_val, truth)
            if name == ITERATED:  # with more data the map may have become unstable
                error = max(error, squared_error(self._final_on_val(name, lead), truth))
        if lead not in self.best or error < self.best[lead].error:
            if on_test is None and self._trial is self._final:
                on_test = self._on_test(name, lead)
            self.best[lead] = _Choice(error, name, on_val, on_test)
        return error

    def best_on_test(self, lead: int) -> Tensor:
        choice = self.best[lead]
        if choice.on_test is not None:
            return choice.on_test
        prediction = self._on_test(choice.name, lead)
        self.best[lead] = choice._replace(on_test=prediction)
        return prediction

    def _best_on_val(self, lead: int) -> Tensor:
        prediction = self.best[lead].on_val
        assert prediction is not None
        return prediction


class _Candidates:
    """The maps that one set of training trajectories gives. Each is fitted when asked for."""

    def __init__(
        self, train: Tensor, val: Tensor | None, lookback: int, steps: int, memory_gb: float | None
    ) -> None:
        self._train, self._val, self._lookback, self._steps = train, val, lookback, steps
        self._fit = partial(fit, memory_gb=memory_gb)
        self._latest: dict[tuple[str, int], LinearBaseline] = {}
        self._continuing = cache(self._fitted)
        self.longest_lead = train.shape[1] - lookback
        self.mean = train.mean(dim=(0, 1), dtype=torch.float64)

    @cached_property
    def one_step(self) -> LinearBaseline:
        return self._fitted(_ANY_FORM, 1)

    def direct_maps(self, lead: int) -> list[str]:
        """The names of the direct maps that the trajectories allow at this lead time."""
        if lead > self.longest_lead:
            return []
        names = [_DENSE] if lead == 1 else [_DENSE, _ANY_FORM]
        return [*names, _FROM_STARTS] if len(self._train) >= _FEWEST_STARTS else names

    def predictor(
        self, history: Tensor, longest_lead: int, chosen: Callable[[int], Tensor]
    ) -> Callable[[str, int], Tensor]:
        """From a candidate's name and a lead time to its predictions for these histories.

        Args:
            longest_lead: The training length L, of which the continuing maps' leads are shares.
            chosen: Gives the baseline's predictions at an earlier lead time.
        """
        history = history.double()
        step = partial(_predicted, self.one_step)
        iterated = unroll(step, history, self._steps, scale_of(self._train, history))

        def history_at(lead: int) -> Tensor:
            leads = range(lead - self._lookback + 1, lead + 1)
            states = [chosen(it) if it > 0 else history[:, it - 1] for it in leads]
            return torch.stack(states, dim=1)

        def predict(name: str, lead: int) -> Tensor:
            if name == MEAN:
                return self.mean.expand_as(history[:, 0])
            if name == ITERATED:
                return iterated[:, lead - 1]
            if name in _CONTINUING:
                direct, share = _CONTINUING[name]
                stride = math.ceil(share * longest_lead)
                return _predicted(self._continuing(direct, stride), history_at(lead - stride))
            if (name, lead) not in self._latest:
                self._latest = {(name, lead): self._fitted(name, lead)}
            return _predicted(self._latest[name, lead], history)

        return predict

    def _fitted(self, name: str, lead: int) -> LinearBaseline:
        span = self._lookback + lead
        train = self._train[:, :span] if name == _FROM_STARTS else self._train
        if name != _ANY_FORM:
            return self._fit(*_pairs(train, self._lookback, lead), ridge="auto")
        most = None if lead == 1 else _SEARCHED_PAIRS
        pairs = _pairs(train, self._lookback, lead, most)
        if self._val is None or self._val.shape[1] < span:
            return self._fit(*pairs, form="auto")
        return self._fit(*pairs, form="auto", val=_pairs(self._val, self._lookback, lead, most))


def _pairs(
    trajectories: Tensor, lookback: int, lead: int, most: int | None = None
) -> tuple[Tensor, Tensor]:
    """Each history, and the state `lead` steps after it. A look-back gives both a time axis.

    Args:
        most: Skip histories evenly to get about so many pairs, but keep each trajectory's first.
    """
    windows = trajectories.unfold(1, lookback + lead, 1).movedim(-1, 2)
    if most is not None:
        windows = windows[:, :: math.ceil(windows.shape[:2].numel() / most)]
    inputs, targets = windows[:, :, :lookback].flatten(0, 1), windows[:, :, -1:].flatten(0, 1)
    return as_inputs(inputs), targets[:, 0] if lookback == 1 else targets


def _predicted(fitted: LinearBaseline, history: Tensor) -> Tensor:
    return fitted(as_inputs(history)).reshape(history[:, 0].shape)


def _held_out(train: Tensor, lookback: int) -> tuple[Tensor, Tensor]:
    """Split off the last fifth of the trajectories or, if they are few, of their steps."""
    count, length = train.shape[:2]
    if count >= _VALIDATION_PARTS:
        kept = count - count // _VALIDATION_PARTS
        return train[:kept], train[kept:]
    kept = max(length - max((length - lookback) // _VALIDATION_PARTS, 1), lookback + 1)
    return train[:, :kept], train[:, min(kept, length - 1) - lookback :]


def _validation_windows(val: Tensor, lookback: int, steps: int) -> tuple[Tensor, Tensor]:
    """Histories and what follows them. Like the scored ones, the first begin at the start."""
    span = min(lookback + steps, val.shape[1])
    wanted = math.ceil(_VALIDATION_WINDOWS / len(val))
    starts = np.unique(np.linspace(0, val.shape[1] - span, wanted).round().astype(int))
    windows = torch.cat([val[:, start : start + span] for start in starts])
    return windows[:, :lookback], windows[:, lookback:]
