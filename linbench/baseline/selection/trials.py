"""Fit one form in every fold, at the setting and with the bias that the held-out pairs prefer."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.core.chunks import in_chunks
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.ridge import Setting
from linbench.baseline.core.shapes import View
from linbench.baseline.forms.base import Bias, Context, Form
from linbench.baseline.forms.regression import row_weights
from linbench.baseline.maps.linear import LinearMap
from linbench.baseline.selection.folds import Fold


@dataclass(frozen=True, eq=False)
class AffineMap:
    """The sum of some linear maps and an offset, for the centred pairs of one fold."""

    maps: tuple[LinearMap, ...]
    offset: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        return linear_part(self.maps, inputs) + self.offset.to(inputs)


@dataclass(frozen=True, eq=False)
class Trial:
    """A form, or a second form on what a first leaves, as fitted in each fold.

    Attributes:
        setting: The point on the last form's path.
        caution: That of the context.
        residuals: Those of all held-out pairs, scaled so that their squares add up to the MSE.
    """

    forms: tuple[Form, ...]
    setting: Setting
    fits: list[AffineMap]
    residuals: Tensor
    caution: float

    @cached_property
    def error(self) -> float:
        return summed_squares(self.residuals)

    @property
    def name(self) -> str:
        return ", then ".join(part.words for part in self.fits[0].maps)

    @property
    def assumptions(self) -> float:
        return max(form.assumptions for form in self.forms) + len(self.forms) - 1

    @property
    def score(self) -> float:
        """What trials are compared by: the error, with a margin for what may not last."""
        return self.error * (1 + self.caution) ** self.assumptions

    @property
    def is_dense(self) -> bool:
        return all(form.dense for form in self.forms)


@dataclass(frozen=True, eq=False)
class Remainder:
    """What a fitted form leaves over: the same folds, with its residuals as their targets."""

    form: Form
    maps: list[LinearMap]
    folds: list[Fold]

    @classmethod
    def of(cls, trial: Trial, folds: list[Fold], context: Context) -> "Remainder":
        """After the trial's last form alone."""
        maps, left = [fit.maps[-1] for fit in trial.fits], []
        for fold, last in zip(folds, maps, strict=True):
            fit = AffineMap((last,), _mean_residual((last,), fold, context))
            held_out = None if fold.held_out is None else _residuals(fold.held_out, fit)
            left.append(replace(fold, train=_residuals(fold.train, fit), held_out=held_out))
        return cls(trial.forms[-1], maps, left)


def try_form(
    form: Form, folds: list[Fold], context: Context, after: Remainder | None = None
) -> Trial:
    """Fit the form to the targets, or to what another leaves of them.

    A regression has one weight for each row. Where the loss has others, it is fitted by
    expectation-maximisation: each round fills in the targets with the last predictions, as far as
    they lack weight.
    """
    trial = _fit_once(form, folds if after is None else after.folds, folds, context, after)
    weights = folds[0].train.weights
    if weights is None or (form.dense and bool((weights == weights[0]).all())):
        return trial
    enough = settings.CLOSE if context.quick else settings.NEGLIGIBLE
    view = form.row_view(context.shapes)
    for _ in range(context.rounds):
        filled = [_filled_in(fold, fit, view) for fold, fit in zip(folds, trial.fits, strict=True)]
        before, trial = trial, _fit_once(form, filled, folds, context, after)
        if trial.error >= (1 - enough) * before.error:
            return min(before, trial, key=lambda each: each.error)
    return trial


def scaled_residuals(predictions: list[Tensor], folds: list[Fold]) -> Tensor:
    """As a trial has them. `predictions` are for the folds that have held-out pairs."""
    parts = []
    for own, (held_out, weight) in zip(predictions, judges(folds), strict=True):
        residuals = held_out.weighted(own - held_out.targets)
        parts.append(residuals.flatten() * (weight / residuals.numel()) ** 0.5)
    return torch.cat(parts).nan_to_num(*3 * [torch.finfo(parts[0].dtype).max ** 0.25])


def judges(folds: list[Fold]) -> list[tuple[Pairs, float]]:
    """The held-out pairs of each fold that has some, and their weight."""
    return [(fold.held_out, fold.weight) for fold in folds if fold.held_out is not None]


def summed_squares(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values, dtype=torch.float64)) ** 2


def linear_part(maps: tuple[LinearMap, ...], inputs: Tensor) -> Tensor:
    first, *others = maps
    return in_chunks(lambda rows: sum((part(rows) for part in others), first(rows)), inputs)


def raw_bias(fit: AffineMap, fold: Fold) -> Tensor:
    """(outputs,): the prediction for an input of zeros, before any centring."""
    return fold.target_mean + fit.offset - linear_part(fit.maps, fold.input_mean[None])[0]


def channel_means(values: Tensor, view: View, fold: Fold) -> Tensor:
    """(channels,): the mean over the view's sites of a value for each output."""
    weights = view.rows(fold.train.output_weights[None])
    return (view.rows(values[None]) * weights).sum(dim=0) / weights.sum(dim=0).clamp(min=1e-300)


def _fit_once(
    form: Form, working: list[Fold], folds: list[Fold], context: Context, after: Remainder | None
) -> Trial:
    """The form is fitted to the targets of `working`, and judged on those of `folds`."""
    paths = [form.path(fold.train, context) for fold in working]
    errors = sum(
        fold.weight * path.errors(fold.held_out)
        for fold, path in zip(working, paths, strict=True)
        if fold.held_out is not None
    )
    setting = _best_setting(np.asarray(errors))
    forms: tuple[Form, ...] = (form,)
    maps: list[tuple[LinearMap, ...]] = [(path.map(setting),) for path in paths]
    if after is not None:
        forms = (after.form, form)
        maps = [(first, *own) for first, own in zip(after.maps, maps, strict=True)]
    biases = tuple(dict.fromkeys(bias for each in forms for bias in each.biases))
    fits, predictions = _with_best_bias(maps, biases, folds, context)
    return Trial(forms, setting, fits, scaled_residuals(predictions, folds), context.caution)


def _best_setting(errors: np.ndarray) -> Setting:
    """A lower rank must be more than negligibly better."""
    errors = np.nan_to_num(errors, nan=np.inf)
    errors[1:] /= 1 - settings.NEGLIGIBLE
    return Setting(*map(int, np.unravel_index(np.argmin(errors), errors.shape)))


def _with_best_bias(
    maps: list[tuple[LinearMap, ...]], biases: tuple[Bias, ...], folds: list[Fold], context: Context
) -> tuple[list[AffineMap], list[Tensor]]:
    """The affine map of each fold, and its held-out predictions."""
    offsets = [_offsets(*each, biases, context) for each in zip(maps, folds, strict=True)]
    linear, costs = {}, torch.zeros(len(biases), dtype=torch.float64)
    for place, fold in enumerate(folds):
        if fold.held_out is None:
            continue
        linear[place] = linear_part(maps[place], fold.held_out.inputs)
        if len(biases) > 1:
            wanted = fold.held_out.mean_of(fold.held_out.targets - linear[place])
            costs += fold.weight * (offsets[place] - wanted).square() @ fold.held_out.output_weights
    best = int(costs.argmin())
    fits = [AffineMap(own, options[best]) for own, options in zip(maps, offsets, strict=True)]
    return fits, [own + fits[place].offset.to(own) for place, own in linear.items()]


def _offsets(
    maps: tuple[LinearMap, ...], fold: Fold, biases: tuple[Bias, ...], context: Context
) -> Tensor:
    """(biases, outputs): what each kind of bias adds to the centred predictions."""
    each = _mean_residual(maps, fold, context)
    if biases == ("each",):
        return each[None]
    bias = raw_bias(AffineMap(maps, each), fold)
    views = [part.target for part in maps if hasattr(part, "target")]
    shape = context.shapes.targets
    view = views[0] if views else View.of(shape, tuple(range(len(shape))))
    varying = bias - view.unfold(channel_means(bias, view, fold).expand(1, *view.grid, -1))[0]
    removed = {"none": bias, "channel": varying, "half": varying / 2, "each": 0 * bias}
    return torch.stack([each - removed[name] for name in biases])


def _mean_residual(maps: tuple[LinearMap, ...], fold: Fold, context: Context) -> Tensor:
    """On the training pairs. They are centred, so it is zero unless their weights differ."""
    train = fold.train
    if train.weights is None or not context.affine:
        return torch.zeros_like(fold.target_mean)
    return train.mean_of(train.targets - linear_part(maps, train.inputs))


def _residuals(pairs: Pairs, fit: AffineMap) -> Pairs:
    """The pairs with what the fit leaves as their targets; 0 where the loss does not count."""
    residuals = pairs.targets - fit(pairs.inputs)
    if pairs.weights is not None:
        residuals *= pairs.weights > 0
    return pairs.with_targets(residuals)


def _filled_in(fold: Fold, fit: AffineMap, view: View) -> Fold:
    """Targets for the fit's last map: its own predictions, moved by the residuals that count."""

    def filled(pairs: Pairs) -> Pairs:
        own = linear_part(fit.maps[-1:], pairs.inputs)
        others = linear_part(fit.maps[:-1], pairs.inputs) if len(fit.maps) > 1 else 0
        residuals = pairs.targets - own - others - fit.offset.to(own)
        if pairs.weights is None:
            return pairs.with_targets(own + residuals)
        rows, shares = row_weights(view, pairs.weights)
        share = float(view.rows(shares).mean(dim=1) @ rows.flatten() / rows.sum().clamp(min=1e-30))
        stride = min(1 / max(share, 1e-30), settings.LONGEST_STEP)
        return pairs.with_targets(own + stride * shares * residuals)

    held_out = None if fold.held_out is None else filled(fold.held_out)
    return replace(fold, train=filled(fold.train), held_out=held_out)
