"""Fit a form to what earlier forms leave, with the loss's weights and a bias."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from linbench.baseline.evidence import clearly_better
from linbench.baseline.forms.axes import View
from linbench.baseline.forms.base import Data, Form, Map, Plan, row_weights
from linbench.baseline.pairs import in_chunks

_ROUNDS = 30  # of filling in what the loss does not count, at most

Search = Callable[[Data, Callable[[Plan], "Stack"]], None]


class Round(NamedTuple):
    setting: Any
    bias: str


class Step(NamedTuple):
    """What validation chose for one form, so that it can be done again on other pairs."""

    plan: Plan
    rounds: tuple[Round, ...]
    drops_first: bool


@dataclass(frozen=True, eq=False)
class Stack:
    """The sum of some maps and an offset. Without any, it predicts the training mean."""

    data: Data
    maps: tuple[Map, ...] = ()
    offset: Tensor | None = None
    steps: tuple[Step, ...] = ()

    @property
    def words(self) -> str:
        return ", then ".join(part.words for part in self.maps) or "the training mean"

    @cached_property
    def errors(self) -> Tensor:
        """Of each validation sample."""
        assert self.data.val is not None
        return self.data.val.errors(self.predictions(1))

    @property
    def error(self) -> float:
        return float(self.errors.mean())

    def predictions(self, split: int) -> Tensor:
        linear = self._linear(split)
        return linear if self.offset is None else linear + self.offset.to(linear)

    def predict(self, inputs: Tensor) -> Tensor:
        assert self.offset is not None
        offset = self.offset.to(inputs)
        return in_chunks(lambda rows: self._apply(rows) + offset, inputs)

    def extended(self, plan: Plan, *, drops_first: bool = False) -> "Stack":
        """With one more form. `drops_first` lets it take the place of the first."""
        return self._without_first(drops_first)._fitted(Step(plan, (), drops_first))

    def refitted(self, data: Data) -> "Stack":
        stack = Stack(data)
        for step in self.steps:
            stack = stack._without_first(step.drops_first)._fitted(step)
        return stack

    def forget(self) -> None:
        """Free the predictions that were kept."""
        self._known.clear()

    def _without_first(self, drop: bool) -> "Stack":
        if drop and "rest" not in self._known:
            self._known["rest"] = replace(self, maps=self.maps[1:], offset=None)
        return self._known["rest"] if drop else self

    @cached_property
    def _known(self) -> dict[Any, Any]:
        return {}

    def _linear(self, split: int) -> Tensor:
        if split not in self._known:
            pairs = self.data.splits[split]
            zero = pairs.targets.new_zeros(()).expand(pairs.targets.shape)
            self._known[split] = in_chunks(self._apply, pairs.inputs) if self.maps else zero
        return self._known[split]

    def _apply(self, inputs: Tensor) -> Tensor:
        first, *others = (part(inputs) for part in self.maps)
        return sum(others, first)

    def _remainders(self) -> list[Tensor]:
        """What is left to fit in each split; 0 where the loss does not count."""
        if not self.maps:
            return [pairs.targets for pairs in self.data.splits]
        if "remainders" not in self._known:
            bias, remainders = self.biases()[0], []
            for split, pairs in enumerate(self.data.splits):
                left = (pairs.targets - self._linear(split)).sub_(bias.to(pairs.targets))
                remainders.append(left if pairs.weights is None else left * (pairs.weights > 0))
            self.forget()
            self._known["remainders"] = remainders
        return self._known["remainders"]

    def _fitted(self, step: Step) -> "Stack":
        """Where weights differ within a form's rows, it is fitted by expectation-maximisation.

        Each round moves the targets towards the last predictions, as far as they lack weight.
        """
        form, chosen = step.plan(self.data), iter(step.rounds)
        best = self._round(form, self._remainders(), step._replace(rounds=()), next(chosen, None))
        weights = [pairs.weights for pairs in self.data.splits]
        if all(each is None for each in weights):
            return best
        shares = [1.0 if each is None else row_weights(form.sites, each)[1] for each in weights]
        # Steps of up to twice the plain ones converge, and much faster where much is left out.
        stride = min(1 / max(float(torch.as_tensor(shares[0]).mean()), 0.1), 1.7)
        left = best._training_error()
        for _ in range(1, len(step.rounds) or _ROUNDS):
            targets = []
            for split, (pairs, share) in enumerate(zip(self.data.splits, shares, strict=True)):
                own = best._linear(split) - self._linear(split)
                targets.append(own + stride * share * (pairs.targets - best.predictions(split)))
            again = self._round(form, targets, best.steps[-1], next(chosen, None))
            before, left = left, again._training_error()
            if not step.rounds and again.error > 0.995 * best.error:
                if again.error > 1.05 * best.error:
                    return best
                if left > 0.995 * before or again.error > 2 * left:
                    return again
            best = again
        return best

    def _training_error(self) -> float:
        return float(self.data.train.errors(self.predictions(0)).mean())

    def _round(
        self, form: Form, targets: list[Tensor], step: Step, chosen: Round | None
    ) -> "Stack":
        fitted, setting = form.fit(targets, chosen and chosen.setting)
        stack = replace(self, maps=(*self.maps, fitted), offset=None)
        offsets = stack._offsets()
        if chosen is not None:
            bias = chosen.bias
        elif form.has_bias or self.maps:
            bias = stack._best_offset(offsets)
        else:
            bias = "none"
        step = step._replace(rounds=(*step.rounds, Round(setting, bias)))
        result = replace(stack, offset=offsets[bias], steps=(*self.steps, step))
        result._known.update(stack._known)
        return result

    def biases(self) -> tuple[Tensor, Tensor]:
        """What the best bias for each output adds to the centred map, and that bias itself."""
        train = self.data.train
        centred = torch.zeros_like(self.data.target_mean)
        if train.weights is not None and self.data.affine:
            centred = train.target_mean(train.targets - self._linear(0))
        return centred, self.data.target_mean + centred - self._apply(self.data.input_mean[None])[0]

    def channel_bias(self, sites: View, bias: Tensor) -> Tensor:
        weights = sites.rows(self.data.train.output_weights[None])
        return (sites.rows(bias[None]) * weights).sum(dim=0) / weights.sum(dim=0).clamp(min=1e-300)

    def _offsets(self) -> dict[str, Tensor]:
        """A bias for every output costs as much as one sample, so fewer are tried too."""
        centred, bias = self.biases()
        offsets = {"each": centred}
        if views := [part.target for part in self.maps if hasattr(part, "target")]:
            channels = self.channel_bias(views[0], bias)
            varying = bias - views[0].unfold(channels.expand(1, *views[0].grid, -1))[0]
            offsets = {
                "none": centred - bias,
                "channel": centred - varying,
                "half": centred - varying / 2,
            } | offsets
        return offsets

    def _best_offset(self, offsets: dict[str, Tensor]) -> str:
        val = self.data.val
        assert val is not None
        if len(offsets) == 1:
            return next(iter(offsets))
        if self.data.in_time:
            # A bias is a drift here, which seldom lasts.
            errors = {
                n: val.errors(self._linear(1) + o.to(val.targets)) for n, o in offsets.items()
            }
            least = min(errors.values(), key=Tensor.mean)
            return next(name for name in errors if not clearly_better(least, errors[name]))
        wanted = val.target_mean(val.targets - self._linear(1))
        return min(offsets, key=lambda name: (offsets[name] - wanted).square() @ val.output_weights)


def best_of(search: Search, base: Stack, *, drops_first: bool = False) -> Stack | None:
    """`base` with the best form that `search` finds; None if it has none for these shapes."""
    best: Stack | None = None

    def attempt(plan: Plan) -> Stack:
        nonlocal best
        stack = base.extended(plan, drops_first=drops_first)
        # The searches try simpler forms first, so a later one must earn its place.
        if best is None or clearly_better(stack.errors, best.errors):
            best = stack
        _ = stack.errors
        stack.forget()
        return stack

    search(base.data, attempt)
    return best
