"""Find the places where a step compares a prediction with a target.

    prediction = self.net(x)
    errors = prediction - y
    loss = errors.cosh().log().mean()

Here `prediction` meets `y` in a difference whose size is penalised. Four kinds are known: torch's
own losses, a distribution's `log_prob`, a difference whose size is penalised, and failing those,
any formula that is least when one tensor equals another.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from linbench.tracing.graph import Likelihood, Node, Trace, between
from linbench.tracing.loss.reduction import LossReduction, is_binary
from linbench.tracing.operations import Op
from linbench.tracing.replay import differentiable, generic, replay, widened

_LINKS = {"": lambda x: x, "exp": torch.exp, "sigmoid": torch.sigmoid}
_INVERSE_LINKS = {"": lambda x: x, "exp": torch.log, "sigmoid": torch.logit}
_FORMULA = "a hand-written loss"

_ERROR_SIZES = 0.01, 1.0, 100.0  # at which a slope is sought: the larger ones clear a dead zone
_MAJORITY = 9  # to one: the elements whose slope must turn round with the error's sign
_EQUAL_SKEW = 1e-3  # quantiles whose skews differ by less are equally central
# A formula is tried on made-up targets from this value to twice it, which suit a probability.
_FORMULA_SCALE = 0.3
_NEAR_TARGET = 1 / 30  # of those values: how far from its target a formula's weights are read
_FLAT = 0.01  # of the slope at 30% from the target: a smaller one counts as zero

Memo = dict[Any, Any]  # what probing has shown, so that a step that repeats is not probed again


class Penalty(NamedTuple):
    """How a difference is penalised."""

    size: float = 1.0  # of an error at which the penalty has a slope
    skew: float = 0.0  # 0 if too high costs as much as too low, and more for an outer quantile
    central: Tensor | None = None  # of several predictions for each target, the least skewed


@dataclass(frozen=True)
class Loss:
    """One comparison of a prediction with a target."""

    name: str
    prediction: Node
    target: Node
    reduction: LossReduction
    link: str = ""  # what turns the prediction into the target's units
    penalty: Penalty = Penalty()  # noqa: RUF009
    weight: Node | None = None  # as passed to one of torch's losses

    @property
    def shape(self) -> torch.Size:
        """In which prediction and target meet."""
        if self.prediction.size == self.target.size:
            return self.target.shape
        return torch.broadcast_shapes(self.prediction.shape, self.target.shape)

    def spread(self, values: Tensor) -> Tensor:
        """Values in the prediction's shape, laid out as the two meet."""
        fits = values.numel() == self.shape.numel()
        return values.reshape(self.shape) if fits else values.expand(self.shape)

    def predictions(self) -> Tensor:
        return self.spread(self.linked(self.prediction.tensor))

    def linked(self, values: Tensor) -> Tensor:
        """The model's output in the target's units: a sigmoid of logits, for instance."""
        return _LINKS[self.link](widened(values)) if self.link else values

    def weights(self) -> Tensor | None:
        """How much each element counts once the two have met. None is all alike."""
        passed = None if self.weight is None else self.weight.value
        found = [self._reduction_weights(), self.penalty.central, passed]
        if self.reduction.skips_nan:
            found.append(self.target.tensor.isfinite())
        factors = [factor.expand(self.shape) for factor in found if factor is not None]
        return reduce(torch.mul, factors) * 1.0 if factors else None

    def _reduction_weights(self) -> Tensor | None:
        """The weights that the calls after the comparison give, or None if all count alike."""
        root = self.reduction.root
        # A likelihood may already be summed over the last axes.
        summed = self.shape[: len(root.shape)] == root.shape != self.shape
        by_element = root.size == self.shape.numel()
        if not root.shape or not self.reduction.selective or not (summed or by_element):
            return None
        at = generic(root) * self.penalty.size
        if root is self.prediction and not self.link:  # far from its target a formula may be flat
            at = self.target.tensor.reshape(root.shape).nan_to_num() + _NEAR_TARGET * at
        weights = self.reduction.weights(
            at, self.target.origin, constants=self.penalty.central is None
        )
        if weights is None:
            return None
        if not summed:
            return self.spread(weights)
        return weights.reshape(*root.shape, *[1] * (len(self.shape) - len(root.shape)))


def find_losses(trace: Trace, memo: Memo) -> list[Loss]:
    """The comparisons that make up the step's own loss or, if none does, all that there are."""
    found = [loss for loss in _explicit(trace, memo) if not _is_classification(loss)]
    if not found and not classifies(trace):
        found = [loss for loss in _implicit(trace, memo) if not _is_classification(loss)]
    found = [loss for loss in found if loss.reduction.root in trace.in_loss] or found
    found = [loss for loss in found if loss.target.data] or found
    return sorted(found, key=lambda loss: loss.reduction.root.index)


def classifies(trace: Trace) -> bool:
    return any(node.is_a(Op.CLASSIFICATION_LOSS) for node in trace.meetings)


def _explicit(trace: Trace, memo: Memo) -> list[Loss]:
    """The likelihoods, torch's own losses, and the differences whose size is penalised."""
    found = [_from_likelihood(it, trace) for it in trace.likelihoods if _is_regression(it)]
    # Going backwards, a difference that only leads to a prediction is known to be the model's.
    modelled = {node for loss in found for node in loss.prediction.ancestors()}
    for place, node in reversed(list(enumerate(trace.meetings))):
        if node in modelled or (sides := _sides(node)) is None:
            continue
        loss: Loss | None = None
        if node.is_a(Op.REGRESSION_LOSS):
            loss = _from_named(node, *sides, trace)
        elif node.is_a(Op.SUBTRACT):
            loss = Loss("a hand-written error", *sides, LossReduction.after(node, trace))
            loss = _with_penalty(loss, memo, place)
        if loss is not None:
            found.append(loss)
            modelled.update(loss.prediction.ancestors(lambda node: node not in modelled))
    whole = [loss for loss in found if loss.prediction.size == loss.target.size]
    return [
        loss for loss in found if loss in whole or not whole or loss.penalty.central is not None
    ]


def _sides(node: Node) -> tuple[Node, Node] | None:
    """The prediction and target, if the node's first two operands could be those."""
    if len(node.parents) < 2 or node.parents[0].learned == node.parents[1].learned:
        return None
    target, prediction = sorted(node.parents[:2], key=lambda parent: parent.learned)
    if prediction.value is None or prediction.size < target.size:
        return None
    # Noise is a target where the model was given it, as in diffusion, but not as a prior's draws.
    if not target.data and not (target.random and prediction.descends_from(target.origin)):
        return None
    return prediction, target


def _from_named(node: Node, prediction: Node, target: Node, trace: Trace) -> Loss:
    assert node.call is not None
    options, link = node.call.kwargs, ""
    if node.op.endswith("with_logits"):
        link = "sigmoid"
    elif node.op == "poisson_nll_loss" and options.get("log_input", True):
        link = "exp"
    weight = options.get("weight")
    weight = weight if isinstance(weight, Node) and weight.fixed else None
    return Loss(node.op, prediction, target, LossReduction.after(node, trace), link, weight=weight)


def _is_regression(likelihood: Likelihood) -> bool:
    centre, value = likelihood.centre, likelihood.value
    return centre.learned and centre.size == value.size and "Categorical" not in likelihood.family


def _from_likelihood(likelihood: Likelihood, trace: Trace) -> Loss:
    name = f"the likelihood of a {likelihood.family}"
    return Loss(
        name, likelihood.centre, likelihood.value, LossReduction.after(likelihood.result, trace)
    )


def _with_penalty(loss: Loss, memo: Memo, place: int) -> Loss | None:
    """The loss with only the ends that grow on both sides of zero; None if no end does."""
    root, ends = loss.reduction.root, loss.reduction.ends
    key = place, loss.shape[1:], *(node.op for node in loss.reduction.path)
    if key not in memo:
        slopes = [_slopes(LossReduction(root, [end])) for end in ends]
        if loss.reduction.sides and all(it is not None and not it.above.any() for it in slopes):
            return loss  # this batch is masked altogether
        penalties = {at: _penalty(loss, it) for at, it in enumerate(slopes) if it is not None}
        kept = [at for at, penalty in penalties.items() if penalty is not None]
        memo[key] = kept, penalties[kept[0]] if kept else None
    kept, penalty = memo[key]
    reduction = (
        loss.reduction if len(kept) == len(ends) else LossReduction(root, [ends[at] for at in kept])
    )
    return replace(loss, reduction=reduction, penalty=penalty) if kept else None


class _Slopes(NamedTuple):
    size: float
    above: Tensor
    below: Tensor


def _slopes(reduction: LossReduction) -> _Slopes | None:
    """The gradient at a positive and at a negative error: the smallest outside any dead zone."""
    found = None
    for size in _ERROR_SIZES:
        at = generic(reduction.root) * size
        above, below = reduction.gradient(at), reduction.gradient(-at)
        if above is None or below is None:
            return None
        found = _Slopes(size, above, below)
        if above.any() or below.any():
            break
    return found


def _penalty(loss: Loss, slopes: _Slopes) -> Penalty | None:
    """How these slopes penalise an error; None if they do not grow on both sides of zero."""
    size, above, below = slopes
    turns = (above.sgn() * below.sgn().conj()).real
    # The slope turns round with the error, and its sign is the same for most elements.
    turns_round = (turns < 0).sum() > _MAJORITY * (turns > 0).sum()
    one_sign = 2 * above.real.sign().sum().abs() >= (above != 0).sum()
    if not (turns_round and one_sign):
        return None
    # An axis along which the target is repeated holds quantiles, or the members of an ensemble.
    repeated = loss.target.tensor.expand(above.shape) if loss.shape == above.shape else above
    own = [axis for axis, step in enumerate(repeated.stride()) if step or above.shape[axis] == 1]
    up, down = (side.abs().sum(own, keepdim=True) for side in (above, below))
    skews = ((up - down).abs() / (up + down)).nan_to_num(1)
    central = skews <= skews.min() + _EQUAL_SKEW
    several = central.numel() > 1 and not central.all()
    return Penalty(size, round(float(skews.min()), 3), central if several else None)


def _implicit(trace: Trace, memo: Memo) -> list[Loss]:
    """The first formula, if any, that is least when one of its tensors equals another."""
    candidates = list(_candidates(trace))
    key = tuple((loss.prediction.op, loss.target.op) for loss in candidates)
    if key not in memo:
        passing = (at for at, loss in enumerate(candidates) if _is_least_at_target(loss))
        memo[key] = next(passing, None)
    return [] if memo[key] is None else [candidates[memo[key]]]


def _candidates(trace: Trace) -> Iterator[Loss]:
    """Tensors of one size that meet after the last layer, or nearly meet."""
    layers = [n for n in trace.nodes if any(p.op == "parameter" and p.size > 1 for p in n.parents)]
    last_layer = max((node.index for node in layers if node.data), default=0)
    for node in trace.meetings:
        if node.index < last_layer or (sides := _sides(node)) is None:
            continue
        operand, target = sides
        near = operand.ancestors(lambda node: node.learned and node.value is not None)
        for prediction in reversed(near):
            sized = prediction.size == target.size and prediction.value is not None
            if sized and prediction.learned and prediction.index >= last_layer:
                reduction = LossReduction.after(prediction, trace)
                penalty = Penalty(size=_FORMULA_SCALE)
                for link in _LINKS:
                    yield Loss(_FORMULA, prediction, target, reduction, link, penalty)


def _is_least_at_target(loss: Loss) -> bool:
    """Whether the gradient vanishes when the prediction is the target, and only then."""
    origin, reduction = loss.target.origin, loss.reduction
    following = between([origin], reduction.ends)
    plain = [node for node in following if node.known and node.dtype.is_floating_point]

    def slope(factor: float | Tensor) -> float:
        with differentiable():
            given = replay(plain, {origin: _FORMULA_SCALE * generic(origin)})
        at = given[loss.target].reshape(loss.prediction.shape) * factor
        found = reduction.gradient(_INVERSE_LINKS[loss.link](at), given)
        return 0.0 if found is None else float(found.abs().sum())

    try:
        return slope(1.0) < _FLAT * min(slope(0.7), slope(1.3))
    except (RuntimeError, KeyError):  # made-up values need not suit the formula
        return False


def _is_classification(loss: Loss) -> bool:
    """Cross-entropy against a few labels of 0 or 1 that are not the model's input."""
    binary = loss.name.startswith("binary") or loss.name.endswith("Bernoulli")
    if not (binary or loss.name == _FORMULA) or len(loss.target.origin.shape) > 2:
        return False
    sources = [node for node in loss.prediction.ancestors() if node.data and not node.parents]
    if any(source.size == loss.target.size for source in sources):
        return False
    return bool(is_binary(loss.target.tensor))
