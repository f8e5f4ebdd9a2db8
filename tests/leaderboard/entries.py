"""A user's file: a small task of their own, and models for it."""

import os
import sys
import time
from pathlib import Path

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from linbench.leaderboard import register_task


def curve(count, seed):
    """Points near a closed curve in 12 dimensions, seen through noise."""
    generator = torch.Generator().manual_seed(seed)
    angles = 6.28 * torch.rand(count, 1, generator=generator)
    targets = torch.sin(angles * (1 + torch.arange(12) // 4) + torch.arange(12)).view(-1, 3, 4)
    return targets + 0.1 * torch.randn(targets.shape, generator=generator), targets


class Curves(lightning.LightningDataModule):
    def __init__(self, seed=0, change=lambda samples: samples):
        super().__init__()
        self.pairs = [[*map(change, curve(n, seed + n))] for n in (256, 40, 70)]

    def train_dataloader(self):
        return DataLoader(TensorDataset(*self.pairs[0]), 32, shuffle=True)

    def val_dataloader(self):
        return DataLoader(TensorDataset(*self.pairs[1]), 32)

    def test_dataloader(self):
        return DataLoader(TensorDataset(*self.pairs[2]), 32)


task = register_task("curve/denoise", Curves(), rank=2, epochs=2)


class Net(nn.Module):
    def __init__(self, spec, finish=lambda outputs, inputs: outputs):
        super().__init__()
        self.down, self.up, self.finish = nn.Linear(12, spec.rank), nn.Linear(spec.rank, 12), finish

    def forward(self, inputs):
        return self.finish(self.up(self.down(inputs.flatten(1))).view_as(inputs), inputs)


class OwnTraining(lightning.LightningModule):
    def __init__(self, spec):
        super().__init__()
        self.net = Net(spec)

    def forward(self, inputs):
        return self.net(inputs)

    def training_step(self, batch, batch_idx):
        return nn.functional.l1_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.5)


def skip(spec):
    return Net(spec, lambda outputs, inputs: outputs + inputs)


def late_skip(spec):
    """Only the test split's last batch takes the shortcut."""
    return Net(spec, lambda outputs, inputs: inputs + 0 * outputs if len(inputs) == 9 else outputs)


def chatty(spec):
    print("hello"), os.write(1, b"from C\n")
    return Net(spec)


def raises(spec):
    return Net(spec, lambda outputs, inputs: Path("/home/someone/my work/absent.txt").read_text())


def exits(spec):
    sys.exit(3)


def dies(spec):
    os._exit(9)


def nan(spec):
    return Net(spec, lambda outputs, inputs: outputs * torch.nan)


def narrow(spec):
    return Net(spec, lambda outputs, inputs: outputs[:, 0])


def transposed(spec):
    return Net(spec, lambda outputs, inputs: outputs.mT)


def pair(spec):
    return Net(spec, lambda outputs, inputs: (outputs, inputs))


def nothing(spec):
    return None


def hangs_once(spec):
    """Tells a test which process to kill."""
    if not (note := Path(os.environ["HANGING"])).exists():
        note.with_suffix(".new").write_text(str(os.getpid()))
        note.with_suffix(".new").rename(note)
        time.sleep(600)
    return Net(spec)
