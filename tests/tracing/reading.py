"""Read one step as the callback does, without the cost of a Trainer."""

import torch
from torch import nn

from linbench.comparison.observation import observed
from linbench.tracing.reader import Reader
from linbench.tracing.record.recorder import Recorder
from linbench.tracing.task import one_task


def draw(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed + sum(shape)))


class Wired(nn.Module):
    def __init__(self, wiring, **parts):
        super().__init__()
        self.wiring = wiring
        for name, part in parts.items():
            self.add_module(name, part)

    def forward(self, *inputs):
        return self.wiring(self, *inputs)


def task_of(step, net, *batch, training=None, reader=None):
    """`step(net, *batch)` runs under inference mode, as validation does."""
    with torch.inference_mode():
        batch = [part.clone() for part in batch]
        recorder = Recorder(batch, net)
        with recorder.recording():
            loss = step(net, *batch)
        trace = recorder.finish(loss)
        tasks = (reader or Reader()).read(trace, training=training, rank=True, predictions=True)
    return one_task(tasks)


def read(step, net, *batch, **options):
    return observed(task_of(step, net, *batch, **options), predictions=True)


def assert_close(found, expected):
    torch.testing.assert_close(found, expected.detach(), check_dtype=False, rtol=1e-4, atol=1e-5)
