"""Small synthetic data, and a LightningModule for the libraries that bring none."""

import lightning
import numpy as np
import pandas as pd
import scipy.ndimage
import torch
from torch.utils.data import DataLoader

from ecosystem.case import Reading

LOOKBACK, HORIZON = 12, 4
CARDINALITIES = [3, 4]
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
TRAINER = QUIET | {"enable_checkpointing": False}


def waves(count, length, seed=0):
    """(count, length) noisy seasonal series, each with a level and a size of its own."""
    rng, time = np.random.default_rng(seed), np.arange(length)
    period, phase, size = rng.uniform([5, 0, 1], [12, 6, 4], (count, 3)).T[..., None]
    shape = 3 + np.sin(2 * np.pi * time / period + phase) + 0.3 * rng.normal(size=(count, length))
    return (size * shape).astype(np.float32)


def long_table(count=4, length=90):
    """A row for each series and day: the target `y`, and a covariate of each kind."""
    series, time = np.divmod(np.arange(count * length), length)
    columns = {"y": 0, "past": 1, "known": 2}
    values = {name: waves(count, length, seed).ravel() for name, seed in columns.items()}
    return pd.DataFrame({"series": series.astype(str), "time": time, **values})


def mixed_table(count=72):
    """Five numbers, two categories and a target `y` for each row."""
    rng = np.random.default_rng(0)
    numbers = torch.from_numpy(rng.normal(size=(count, 5))).float()
    categories = torch.from_numpy(rng.integers(CARDINALITIES, size=(count, 2)))
    y = numbers[:, 0] * categories[:, 0] + numbers[:, 1].sin() + categories[:, 1]
    return {"numbers": numbers, "categories": categories, "y": y}


def indicators(categories):
    """The one-hot form of each category of `mixed_table`."""
    columns = zip(categories.T, CARDINALITIES, strict=True)
    return [torch.nn.functional.one_hot(column, size) for column, size in columns]


def fields(*shape, seed=0):
    """Smooth random fields of unit variance, shaped (samples, channels, *grid)."""
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = scipy.ndimage.gaussian_filter(noise, 1.0, axes=range(2, len(shape)), mode="wrap")
    return torch.from_numpy(smooth / smooth.std()).float()


def response(inputs):
    """A target that depends on its input, though not linearly and not exactly."""
    return torch.tanh(inputs.roll(1, -1)) + 0.1 * fields(*inputs.shape, seed=9)


def loaders(batch_size=16, **columns):
    """Training and validation loaders of dictionaries; the last third is for validation."""
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    cut = 2 * len(rows) // 3
    return DataLoader(rows[:cut], batch_size, shuffle=True), DataLoader(rows[cut:], batch_size)


class System(lightning.LightningModule):
    """Trains `network` on `loss(network, batch)`, and validates on that or on `validate`."""

    def __init__(self, network, loss, validate=None):
        super().__init__()
        self.network, self.steps = network, (loss, validate or loss)

    def training_step(self, batch, batch_idx):
        return self.steps[0](self.network, batch)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.steps[1](self.network, batch), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def fit(module, data, callbacks):
    lightning.Trainer(max_epochs=2, callbacks=callbacks, **TRAINER).fit(module, *data)


def in_lightning(network, loss, validate=None, **columns):
    """A case's `train`, which fits a new `network()` on batches of these columns."""
    return lambda callbacks: fit(System(network(), loss, validate), loaders(**columns), callbacks)


def read_keys(inputs, target, method="network.forward"):
    """Reads a step whose batch holds the pair as it is, and which calls its network once."""
    return lambda step: [
        Reading([step.batch[key] for key in inputs], step.batch[target], step.result(method))
    ]
