"""Small training runs, written without regard to linbench."""

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from linbench import OptimalBaselineCallback

QUIET = {
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
    "accelerator": "cpu",
}


def images(count, seed):
    """(count, 1, 4, 4) in (0, 1), with a decaying spectrum."""
    mixing = torch.randn(16, 16, generator=torch.Generator().manual_seed(0))
    codes = torch.randn(count, 16, generator=torch.Generator().manual_seed(seed))
    return ((codes * 0.7 ** torch.arange(16)) @ mixing).sigmoid().view(-1, 1, 4, 4)


TRAIN, VAL, TEST = images(101, 1), images(45, 2), images(37, 3)


def loader(*tensors, **options):
    dataset = tensors[0] if len(tensors) == 1 else TensorDataset(*tensors)
    return DataLoader(dataset, **{"batch_size": 16, **options})


def network(rank=3, *middle):
    return nn.Sequential(
        nn.Flatten(), nn.Linear(16, rank), *middle, nn.Linear(rank, 16), nn.Unflatten(1, (1, 4, 4))
    )


def autoencode(module, x):
    return F.mse_loss(module.net(x), x)


class Steps:
    """One `step(module, batch)` serves every stage. There is no `forward`."""

    def __init__(self, net=None, step=autoencode, lr=1e-2):
        super().__init__()
        self.net, self.step, self.lr = network() if net is None else net, step, lr

    def training_step(self, batch, batch_idx):
        return self.step(self, batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return self.step(self, batch)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        return self.step(self, batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.lr)


class System(Steps, lightning.LightningModule):
    pass


def trainer(*callbacks, **options):
    return lightning.Trainer(**{**QUIET, "max_epochs": 2, **options}, callbacks=list(callbacks))


def run(module=None, train=None, val=None, *, arguments=None, **options):
    """Fit with the callback; return it and the logged values."""
    callback = OptimalBaselineCallback(**arguments or {})
    fitter = trainer(callback, **options)
    train, val = loader(TRAIN) if train is None else train, loader(VAL) if val is None else val
    fitter.fit(System() if module is None else module, train, val)
    return callback, {key: float(value) for key, value in fitter.callback_metrics.items()}


def mse(predictions, targets):
    return float(
        (predictions.detach().double().flatten() - targets.double().flatten()).square().mean()
    )


def pca_mse(train, held_out, rank):
    """By a plain SVD."""
    train, held_out = (x.flatten(1).double().numpy() for x in (train, held_out))
    basis = np.linalg.svd(train - train.mean(0), full_matrices=False)[2][:rank]
    centred = held_out - train.mean(0)
    return float(np.mean((centred - centred @ basis.T @ basis) ** 2))


def assert_autoencoded(logged, predictions, rank=3, train=TRAIN, held_out=VAL, split="val"):
    model, linear = mse(predictions, held_out), pca_mse(train, held_out, rank)
    expected = {
        "rank": rank,
        "train_floor_mse": pca_mse(train, train, rank),
        f"{split}_model_mse": model,
        f"{split}_baseline_mse": linear,
        f"{split}_gap": model / linear - 1,
    }
    assert {key: logged[f"linbench/{key}"] for key in expected} == pytest.approx(expected, rel=1e-4)


def assert_same(found, expected):
    """Two flat mappings, whose floats may differ by rounding."""
    near = {k: pytest.approx(v, rel=1e-5) for k, v in expected.items() if isinstance(v, float)}
    assert found == expected | near
