"""Evaluation in decoded units is brought back to training's."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench import LinbenchError
from linbench.tracing.loss.units import Units
from tests.tracing.reading import assert_close, draw, read, task_of

X, Y, NET = draw(12, 3), draw(12, 3, seed=1), nn.Linear(3, 3)
MEAN, STD = torch.tensor([5.0, -300, 0]), torch.tensor([2.0, 40, 0.1])
FROZEN_STD = nn.Parameter(STD, requires_grad=False)


def plain(net, x, y):
    return F.mse_loss(net(x), y)


def decoded(net, x, y):
    return F.mse_loss(net(x) * STD + MEAN, y)


@pytest.mark.parametrize(
    ("training", "evaluation", "given", "scale"),
    [
        (lambda net, x, y: plain(net, x, (y - MEAN) / STD), decoded, Y * STD + MEAN, STD),
        (plain, decoded, Y * STD + MEAN, STD),
        (
            lambda net, x, y: plain(net, x, y / FROZEN_STD),
            lambda net, x, y: F.mse_loss(net(x) * FROZEN_STD, y),
            Y * STD,
            STD,
        ),
        (plain, lambda net, x, y: decoded(net, x, y * STD + MEAN), Y, STD),
        (
            lambda net, x, y: plain(net, x, y - x),
            lambda net, x, y: F.mse_loss(x + net(x), y),
            Y + X,
            torch.ones(3),
        ),
    ],
    ids=["in the step", "in the loader", "by a frozen parameter", "both sides", "increments"],
)
def test_decoding(training, evaluation, given, scale):
    units = Units.parse(str(task_of(training, NET, X, Y).units))
    seen = read(evaluation, NET, X, given, training=units)
    assert_close(seen.inputs, X)
    assert_close(seen.targets, Y)
    assert_close(seen.predictions, NET(X))
    assert_close(seen.scale, scale.expand(12, 3))


def test_decoding_after_chunks_and_before_a_clamp():
    def step(net, x, y):
        output = torch.cat([net(chunk) for chunk in x.split(5)])
        return F.mse_loss((output * STD + MEAN).clamp(max=5), y)

    seen = read(step, NET, X, Y * STD + MEAN, training=task_of(plain, NET, X, Y).units)
    assert_close(seen.targets, Y)
    assert_close(seen.predictions * seen.scale + MEAN, (NET(X) * STD + MEAN).clamp(max=5))


def test_decoding_that_cannot_be_undone_is_refused():
    def step(net, x, y):
        return F.mse_loss(torch.cat([net(chunk) * STD for chunk in x.split(5)]), y)

    with pytest.raises(LinbenchError, match="in pieces"):
        read(step, NET, X, Y, training=task_of(plain, NET, X, Y).units)


def test_decoding_in_both_stages_is_part_of_the_model():
    seen = read(decoded, NET, X, Y, training=task_of(decoded, NET, X, Y).units)
    assert seen.scale is None
    assert_close(seen.targets, Y)


def test_units_stored_without_the_predictions_side_convert_nothing():
    assert read(decoded, NET, X, Y, training=Units.parse("")).scale is None


def test_a_rollout_is_another_task():
    one_step = task_of(plain, NET, X, Y).units
    two_steps = task_of(lambda net, x, y: F.mse_loss(net(net(x)), y), NET, X, Y).units
    assert "its own predictions" in str(two_steps.objection(one_step))
    assert two_steps.objection(two_steps) is None
