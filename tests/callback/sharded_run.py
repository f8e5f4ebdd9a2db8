"""Run by test_ddp.py in two processes, with each layer sharded. The first writes what it found."""

import json
from pathlib import Path

import torch
from lightning.pytorch import strategies
from torch import nn

from linbench import OptimalBaselineCallback
from tests.callback.support import TRAIN, VAL, System, loader, trainer


class Sharded(System):
    def configure_model(self):
        from torch.distributed.fsdp import fully_shard  # the oldest torch lacks it

        for part in (*(layer for layer in self.net if isinstance(layer, nn.Linear)), self.net):
            fully_shard(part, mesh=self.device_mesh["data_parallel"])


def outcome(**arguments):
    callback = OptimalBaselineCallback(form="dense", **arguments)
    strategy = strategies.ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1)
    trainer(callback, devices=2, strategy=strategy).fit(Sharded(), loader(TRAIN), loader(VAL))
    report = callback.report
    return [report.rank, report.samples, report.baseline_mse, report.verdict]


if __name__ == "__main__":
    found = [outcome(), outcome(pair=lambda x: (x, x), predict=lambda module, x: module.net(x))]
    if torch.distributed.get_rank() == 0:
        Path("found.json").write_text(json.dumps(found))
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
