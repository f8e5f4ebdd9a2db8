"""A step that repeats is read from its signature, and gives what a full reading would."""

from dataclasses import fields

import pytest
import torch
from torch import distributions, nn
from torch.nn import functional as F

from linbench.comparison.observation import observed
from linbench.tracing import signature as signatures
from linbench.tracing.reader import Reader
from linbench.tracing.signature import SignatureChecker
from linbench.tracing.task import one_task
from tests.tracing.reading import Wired, draw, read


def follow(step, net, batch, signature):
    """What is read, whether the signature served, and the signature for the next step."""
    with torch.inference_mode():
        batch = [part.clone() for part in batch] if isinstance(batch, list) else batch
        checker = SignatureChecker(batch, net, signature)
        with checker.recording():
            loss = step(net, *batch)
        trace, task = checker.finish(loss), checker.repeated
        if task is None:
            task = one_task(Reader().read(trace, training=None, rank=False, predictions=True))
            signature = checker.signature(task)
    return observed(task, predictions=True), checker.repeated is not None, signature


def served(steps, net, batches=None):
    """Whether each step was read from a signature. Each is checked against a full reading."""
    batches = batches or [[draw(12, 6, seed=at), draw(12, 6, seed=at + 50)] for at in range(9)]
    signature, found = None, []
    for step, batch in zip(steps, batches, strict=False):
        torch.manual_seed(len(found))
        seen, repeated, signature = follow(step, net, batch, signature)
        torch.manual_seed(len(found))
        expected = read(step, net, *batch)
        for name in {field.name for field in fields(seen)} - {"rank", "probe"}:
            ours, theirs = getattr(seen, name), getattr(expected, name)
            assert ours.equal(theirs) if torch.is_tensor(theirs) else ours == theirs, name
        found.append(repeated)
    return found


def mlp():
    return nn.Sequential(nn.Linear(6, 3), nn.ReLU(inplace=True), nn.Linear(3, 6))


def supervised(net, x, y):
    return F.mse_loss(net(x), y)


def denoise(net, x, y):
    return (net(x + torch.rand(1).item() * torch.randn_like(x)) - x).abs().mean()


def cut(net, x, y):
    return {"loss": F.mse_loss(net(x).view(-1, 2, 3)[:, 0], y[:, 1:4])}


@pytest.mark.parametrize("step", [supervised, denoise, cut])
def test_a_step_that_repeats(step):
    assert served([step] * 3, mlp()) == [False, True, True]


def test_a_fused_layer_and_running_statistics():
    layer = nn.TransformerEncoderLayer(6, 2, 8, batch_first=True).eval()
    wiring = lambda m, x: m.norm(m.layer(x[:, None])[:, 0])  # noqa: E731
    net = Wired(wiring, layer=layer, norm=nn.BatchNorm1d(6))
    assert served([supervised] * 3, net) == [False, True, True]


def masked_late(net, x, y):
    return (F.mse_loss(net(x), y, reduction="none") * (y > 0)).mean()


def overwrites(net, x, y):
    loss = supervised(net, x, y)
    x.zero_()
    return loss


CHANGES = {
    "other target": lambda net, x, y: F.mse_loss(net(x), x),
    "swapped": lambda net, x, y: supervised(net, y, x),
    "noise": denoise,
    "a mask": masked_late,
    "a write": overwrites,
    "a likelihood": lambda net, x, y: -distributions.Normal(net(x), 1).log_prob(y).mean(),
}


@pytest.mark.parametrize("changed", CHANGES.values(), ids=CHANGES)
def test_a_step_that_changes_is_read_in_full(changed):
    assert served([supervised, supervised, changed, supervised], mlp()) == [0, 1, 0, 0]


def test_a_change_of_which_loss_is_returned():
    def returning(index):
        return lambda net, x, y: [F.mse_loss(own := net(x), y), F.mse_loss(own, x)][index]

    assert served([returning(0), returning(0), returning(1), returning(1)], mlp()) == [0, 1, 0, 1]


def test_a_change_of_the_slice_or_the_batch_size():
    def columns(start):
        return lambda net, x, y: F.mse_loss(net(x)[:, :2], y[:, start : start + 2])

    batches = [[draw(size, 6), draw(size, 6, seed=1)] for size in (12, 12, 12, 7)]
    assert served([columns(0), columns(0), columns(1), columns(1)], mlp(), batches) == [0, 1, 0, 0]


def test_catching_up_knows_what_the_model_did_and_the_lists_as_they_were():
    def wiring(m, x):
        features = [x.tanh()]
        features.append(m.first(torch.cat(features, 1)))
        return m.last(torch.cat(features, 1))

    net = Wired(wiring, first=nn.Linear(6, 2), last=nn.Linear(8, 6))
    steps = [supervised, masked_late, supervised, CHANGES["other target"], masked_late]
    assert not any(served(steps, net))


def test_tensors_that_were_one_by_chance():
    net, series = mlp(), draw(24, 6)
    *_, signature = follow(supervised, net, (series[:12], series[:12]), None)
    seen, repeated, _ = follow(supervised, net, (series[:12], series[12:]), signature)
    assert signature is not None
    assert not repeated
    assert seen.targets.equal(series[12:])


def gated(net, x, y):
    return F.mse_loss(net(x) * x.abs().clamp(max=1), y)


def reshapes_in_place(net, x, y):
    return F.mse_loss(net(x).unsqueeze_(1), y[:, None])


def frees_memory(net, x, y):
    """As a sharded layer does with its weights."""
    gathered = torch.ones(6)
    loss = supervised(net, x, y) + 0 * gathered.sum()
    gathered.untyped_storage().resize_(0)
    return loss


@pytest.mark.parametrize(
    "step",
    [masked_late, overwrites, CHANGES["a likelihood"], gated, reshapes_in_place, frees_memory],
)
def test_steps_that_make_no_signature(step):
    assert not any(served([step] * 2, mlp()))


def test_a_large_step_is_not_held(monkeypatch):
    monkeypatch.setattr(signatures, "_MOST_HELD", 200)
    assert not any(served([supervised] * 2, mlp()))
