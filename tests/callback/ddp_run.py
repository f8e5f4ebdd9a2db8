"""Run by test_ddp.py in two processes; each writes what it found."""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.nn import functional as F

from linbench import OptimalBaselineCallback, processes
from tests.callback.support import TEST, TRAIN, VAL, System, autoencode, images, loader, trainer
from tests.callback.test_trajectories import Logistic, single_steps, stacked
from tests.comparison.hidden import Knows, splits
from tests.comparison.test_rollout import logistic, simulated


def rolled(x):
    return x + 0.3 * (40 * x.roll(1, 3)).sin()


def supervised(module, batch):
    return F.mse_loss(module.net(batch[0]), batch[1])


def filtered(module, x):
    """At full rank, with a mask that differs from sample to sample."""
    targets, mask = F.avg_pool2d(x, 3, 1, 1) + 0.05 * (99 * x).sin(), (77 * x).sin() > -0.8
    return ((module.net(x) + x - targets).square() * mask).mean()


def loses_its_loss(module, x):
    lost = module.global_rank == 1 and module.training and module.global_step == 2
    return module.net(x).mean() if lost else autoencode(module, x)


def narrower_in_one_process(module, x):
    width = 2 if module.training and module.global_rank == 1 else 3
    _, encode, decode, _ = module.net
    code = encode(x.flatten(1))[:, :width]
    return F.mse_loss(F.linear(code, decode.weight[:, :width], decode.bias), x.flatten(1))


def first_of_two(module, batch):
    return autoencode(module, batch["used"])


def joined(module, batch):
    return autoencode(module, torch.cat(list(batch.values())))


def combined(x, count, mode="max_size_cycle"):
    return CombinedLoader({"used": loader(x), "other": loader(images(count, 9 + len(x)))}, mode)


def outcome(step, *loaders, **options):
    """The weights never move, so that one process and two score the same model."""
    torch.manual_seed(0)
    module, callback = System(step=step, lr=0), OptimalBaselineCallback()
    fitter = trainer(callback, num_sanity_val_steps=0, **options)
    fitter.fit(module, *loaders[:2])
    logged = {key: float(value) for key, value in fitter.callback_metrics.items()}
    if callback.report is None:
        return {"epochs": fitter.current_epoch, "logged": logged}
    found = {"val": callback.report.to_dict(), "samples": callback.baseline.samples}
    fitter.test(module, loaders[2], verbose=False)
    return found | {"logged": logged, "test": callback.report.to_dict()}


def outcomes(**options):
    cases = {
        "autoencode": (autoencode, *(loader(x, shuffle=x is TRAIN) for x in (TRAIN, VAL, TEST))),
        "pairs": (supervised, *(loader(rolled(x), x) for x in (TRAIN, VAL, TEST))),
        "a masked convolution": (filtered, loader(TRAIN), loader(VAL), loader(TEST)),
        "padding is a whole batch": (autoencode, *(loader(x[:33]) for x in (TRAIN, VAL, TEST))),
        "ranks differ": (narrower_in_one_process, loader(TRAIN), loader(VAL), loader(TEST)),
        "one of two loaders": (
            first_of_two,
            *(combined(x, len(x) + 1) for x in (TRAIN, VAL, TEST)),
        ),
        "two loaders joined": (
            joined,
            *(combined(x, len(x), "min_size") for x in (TRAIN, VAL, TEST)),
        ),
        "fault in one process": (loses_its_loss, loader(TRAIN), loader(VAL), loader(TEST)),
    }
    return {name: outcome(*case, **options) for name, case in cases.items()}


def wins(**options):
    """The verdicts on a model that wins by a linear map, and on one that wins by a square."""
    verdicts = []
    for bend in (0, 1):
        callback, module = OptimalBaselineCallback(), System(Knows(bend=bend), supervised, lr=0)
        loaders = [loader(*pair) for pair in splits(module.net, 151)]
        trainer(callback, max_epochs=1, **options).fit(module, *loaders)
        verdicts.append([callback.report.verdict, callback.report.nonlinear_gap])
    return verdicts


def trajectories(**options):
    """A rollout with groups, whose training steps are chained again from both processes."""
    train, val = simulated(logistic, 30, 3, 0), simulated(logistic, 21, 3, 1)
    callback = OptimalBaselineCallback(groups=lambda batch: batch[1])
    module = System(Logistic(), lambda module, batch: stacked(module, batch[0]), lr=0)
    steps = single_steps(train).dataset
    loaders = loader(steps, steps), loader(val, torch.arange(21) // 3)
    trainer(callback, max_epochs=1, **options).fit(module, *loaders)
    report = callback.report
    return [report.samples, report.groups, report.ahead_until, len(report.notes), report.gap]


def exchanged():
    """A short message and a long one, which travels in pieces, under inference mode."""
    rank = torch.distributed.get_rank()
    processes._PIECE = 7000
    with torch.inference_mode():
        parts = processes.gather({f"from {rank}": np.arange(3 + 5000 * rank)})
    return [{name: int(array.sum()) for name, array in part.items()} for part in parts]


if __name__ == "__main__":
    found = outcomes(devices=2, strategy="ddp")
    found |= {"wins": wins(devices=2, strategy="ddp"), "exchanged": exchanged()}
    found["trajectories"] = trajectories(devices=2, strategy="ddp")
    Path(sys.argv[1], f"{torch.distributed.get_rank()}.json").write_text(json.dumps(found))
    # Left to Python's exit, gloo's threads can outlive the interpreter and abort the process.
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
