"""Run by test_ddp.py: a fit and a test in child processes, then a test of the saved parent."""

import json
import sys
from pathlib import Path

from linbench import OptimalBaselineCallback
from tests.callback.support import TEST, TRAIN, VAL, System, loader, trainer

if __name__ == "__main__":
    module, callback = System(), OptimalBaselineCallback(pair=lambda x: (x, x))
    fitter = trainer(callback, strategy=sys.argv[1], devices=int(sys.argv[2]), max_epochs=1)
    fitter.fit(module, loader(TRAIN), loader(VAL))
    reports = [callback.report]
    fitter.test(module, loader(TEST))
    reports.append(callback.report)
    fitter.save_checkpoint("fit.ckpt")
    trainer(fresh := OptimalBaselineCallback()).test(System(), loader(TEST), "fit.ckpt")
    errors = [report.baseline_mse for report in (*reports, fresh.report)]
    Path("found.json").write_text(json.dumps(errors))
