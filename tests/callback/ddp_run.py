"""Run by test_ddp.py in two processes; each writes what it found."""

import json
import sys
from pathlib import Path

import torch
from torch.nn import functional as F

from linbench import OptimalBaselineCallback
from tests.callback.support import TEST, TRAIN, VAL, System, autoencode, loader, trainer


def rolled(x):
    return x + 0.3 * (40 * x.roll(1, 3)).sin()


def supervised(module, batch):
    return F.mse_loss(module.net(batch[0]), batch[1])


def loses_its_loss(module, x):
    lost = module.global_rank == 1 and module.training and module.global_step == 2
    return module.net(x).mean() if lost else autoencode(module, x)


def outcome(step, *loaders, **options):
    """The weights never move, so that one process and two score the same model."""
    torch.manual_seed(0)
    module, callback = System(step=step, lr=0), OptimalBaselineCallback()
    fitter = trainer(callback, **options)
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
        "padding is a whole batch": (autoencode, *(loader(x[:33]) for x in (TRAIN, VAL, TEST))),
        "fault in one process": (loses_its_loss, loader(TRAIN), loader(VAL), loader(TEST)),
    }
    return {name: outcome(*case, **options) for name, case in cases.items()}


if __name__ == "__main__":
    found = outcomes(devices=2, strategy="ddp")
    Path(sys.argv[1], f"{torch.distributed.get_rank()}.json").write_text(json.dumps(found))
