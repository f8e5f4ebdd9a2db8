"""Check a reading of a step against the step's own loss.

    errors = (self.net(x)[:, :, None] - y[:, None]) ** 2  # each output against each source
    by_order = torch.einsum("bijt,pij->bp", errors, orders)
    loss = by_order.min(dim=1).values.mean()

Here no one prediction belongs to each target. A reading that claims one does not give this loss,
and is refused.
"""

import math

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import Node, Trace, between
from linbench.tracing.loss.losses import Loss
from linbench.tracing.loss.targets import Target
from linbench.tracing.operations import Op
from linbench.tracing.remedies import PAIR, PREDICT
from linbench.tracing.replay import replay, widened

_TOLERANCE = 0.01  # of the loss. It allows for half precision


def check_reading(trace: Trace, target: Target, form: Node) -> None:
    """Where the loss is quadratic, our predictions and mask must give the step's own value."""
    if any(_takes_best(term.loss, trace) for term in target.terms):
        raise LinbenchError(
            "The loss takes the best of several matches between predictions and targets. "
            f"Pass {PAIR} and {PREDICT}, with the predictions in the targets' order."
        )
    scored = target.scored(form)
    for term in target.terms:
        loss = term.loss
        if loss.reduction.root.op != "mse_loss" and not loss.reduction.root.is_a(Op.SUBTRACT):
            continue
        targets = widened(loss.target.tensor)
        errors = (widened(loss.prediction.tensor) - targets).nan_to_num(0, 0, 0)
        own = _value(loss, errors)
        if not own or not math.isclose(_value(loss, 2 * errors), 4 * own, rel_tol=_TOLERANCE):
            continue
        if errors.numel() != loss.shape.numel():
            raise LinbenchError(
                f"The loss broadcasts predictions of shape {tuple(loss.prediction.shape)} against "
                f"targets of shape {tuple(loss.target.shape)}, so each meets several targets. Give "
                f"them one shape, or pass {PAIR} and {PREDICT}."
            )
        errors = errors.reshape(loss.shape)
        ours = (term.forward(form, widened(scored.predictions)) - targets).nan_to_num(0, 0, 0)
        if (weights := term.weights()) is not None:
            # A prediction that the step blanks still meets its target, and adds a constant.
            ours = torch.where(weights > 0, ours, errors if term.gate else 0)
        if not math.isclose(read := _value(loss, ours), own, rel_tol=_TOLERANCE):
            raise LinbenchError(
                f"With one prediction for each target, the loss would be {read / own:.3g} times "
                f"the step's own, so linbench has not understood it. Pass {PAIR} and {PREDICT}."
            )


def _value(loss: Loss, errors: Tensor) -> float:
    """What the step makes of these errors, up to a factor."""
    root = loss.reduction.root
    if root.op == "mse_loss":
        errors = errors.abs().square()
        if root.size != errors.numel():
            return float(errors.sum())
    values = replay(loss.reduction.path, {root: errors.reshape(root.shape)})
    return float(sum(values[end].real.nansum() for end in loss.reduction.ends))


def _takes_best(loss: Loss, trace: Trace) -> bool:
    """Whether a minimum chooses among errors. One against a constant only caps them."""
    after = between([loss.reduction.root], trace.losses or loss.reduction.ends)
    for node in after:
        if node.is_a(Op.MINIMUM) and all(parent.learned for parent in node.parents):
            # Huber's loss may be written as the lesser of two penalties on the same error.
            one_error = len(node.parents) == 2 and all(
                parent.descends_from(loss.reduction.root) for parent in node.parents
            )
            if not one_error:
                return True
    return False
