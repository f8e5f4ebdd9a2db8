"""The ecosystem's checks notice each kind of fault. They are run here on a model of our own."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

from ecosystem import checks, page
from ecosystem.case import Case, only_step
from ecosystem.common import System, fit, loaders, read_keys
from linbench import OptimalBaselineCallback

X, Y, OTHER = torch.randn(3, 48, 5, generator=torch.Generator().manual_seed(0))
READ = read_keys(["x"], "y")


def mse(network, batch):
    return nn.functional.mse_loss(network(batch["x"]), batch["y"])


def train(callbacks, loss=mse):
    network = nn.Sequential(nn.Linear(5, 2), nn.Tanh(), nn.Linear(2, 5))
    fit(System(network, loss), loaders(x=X, y=Y, other=OTHER), callbacks)


CASE = Case("toy", "", train, READ, 2, ["network.forward"])


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda it, batch: {"inputs": [3 * batch["x"].flip(1) + 1]}, None),
        (lambda it, batch: {"inputs": [batch["x"], batch["other"]]}, "lacks 5 of"),
        (lambda it, batch: {"inputs": [batch["x"][:, :3]]}, "gets 2 numbers"),
        (lambda it, batch: {"targets": batch["other"]}, "the targets are not"),
        (lambda it, batch: {"weights": batch["other"].abs()}, "the mask or the weights"),
        (lambda it, batch: {"weights": only_step(it.targets, -1)}, "the scored targets"),
        (lambda it, batch: {"scale": 1.001}, "The model's MSE"),
    ],
)
def test_a_different_reading_is_noticed(change, fault):
    def read(step):
        return [replace(it, **change(it, step.batch)) for it in READ(step)]

    verdict, detail = checks.judge(replace(CASE, read=read))
    assert verdict == (checks.WRONG if fault else checks.RIGHT)
    assert (fault or "") in detail


def test_a_wrong_rank_and_changed_weights_are_noticed():
    assert checks.judge(replace(CASE, rank=3)) == (checks.WRONG, "The rank is 2, not 3.")

    def disturbed(callbacks):
        torch.manual_seed(any(isinstance(it, OptimalBaselineCallback) for it in callbacks))
        train(callbacks)

    assert "changed the trained weights" in checks.judge(replace(CASE, train=disturbed)).detail


def test_a_refusal_is_retried_with_the_arguments():
    def classify(network, batch):
        return nn.functional.cross_entropy(network(batch["x"]), batch["y"].argmax(1))

    case = replace(CASE, train=lambda callbacks: train(callbacks, classify))
    assert checks.judge(case).verdict == checks.REFUSED
    arguments = {
        "pair": lambda batch: (batch["x"], batch["y"]),
        "predict": lambda module, inputs: module.network(inputs),
    }
    assert checks.judge(replace(case, arguments=arguments)).verdict == checks.NEEDS_ARGUMENTS


def test_any_gap_is_wrong_where_no_linear_map_fits():
    verdict, detail = checks.judge(replace(CASE, read=lambda step: [], rank=None))
    assert verdict == checks.WRONG
    assert "no linear map fits" in detail


def test_later_runs_keep_the_record_of_the_first_try(monkeypatch):
    path = Path("ecosystem.md")
    path.write_text("The first try has not been run.\n\n## Results\n")
    monkeypatch.setattr(page, "_PAGE", path)
    monkeypatch.setattr(page, "version", lambda package: "1.0")
    refused, right = checks.Outcome(checks.REFUSED, "Why."), checks.Outcome(checks.RIGHT)

    page.record_first_try([("ncps", CASE, refused)])
    page.record_first_try([("ncps", CASE, right)])
    page.write([("ncps", CASE, right), ("darts", CASE, right), ("monai", CASE, refused)])

    record, today = path.read_text(encoding="utf-8").split("## Results")
    assert record.startswith("Of 1 models, the callback is right on 0")
    assert "| ncps toy |  | 2 | **Refused.** Why. |" in record
    assert "run again.** Of 1 models, the callback is right on 1" in today
    assert "others.** Of 2 models, the callback is right on 1" in today
    assert "| darts 1.0 | toy |" in today
    assert "| monai toy |  | 2 | **Refused.** Why. |" in today
    assert "| monai 1.0 |" not in today
