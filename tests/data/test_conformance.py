"""The contract that every DataModule keeps. Run as a script, this file is the DDP job."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch

from linbench.data.arrays import ArrayDataModule
from linbench.data.finance import MarketDataModule, SyntheticMarketDataModule
from linbench.data.medmnist import MedMNISTDataModule
from linbench.data.series import SeriesDataModule
from linbench.data.swe import ShallowWaterDataModule
from linbench.errors import LinbenchError

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def arrays(**options):
    rng = np.random.default_rng(0)
    return ArrayDataModule(rng.normal(size=(60, 2, 3)), rng.normal(size=(60, 4)), **options)


def write_images():
    images = np.random.default_rng(0).integers(0, 256, (50, 28, 28), np.uint8)
    splits = {"train_images": images[:36], "val_images": images[36:42], "test_images": images[42:]}
    np.savez("breastmnist.npz", **splits)


def medmnist(**options):
    return MedMNISTDataModule(
        "breastmnist", task="inverse", data_dir=".", download=False, **options
    )


def shallow_water(**options):
    sizes = {"n_train": 36, "n_val": 6, "n_test": 8, "n_unseen": 4}
    return ShallowWaterDataModule(grid_size=16, progress=False, **sizes, **options)


def market(**options):
    prices = np.exp(np.random.default_rng(0).normal(0, 0.02, (61, 3)).cumsum(axis=0))
    days = pd.bdate_range("2024-01-02", periods=61)
    return MarketDataModule(pd.DataFrame(prices, days, ["KO", "PG", "XOM"]), **options)


def synthetic_market(**options):
    return SyntheticMarketDataModule(n_days=60, **options)


def series(**options):
    trajectories = list(np.random.default_rng(0).normal(size=(2, 31, 3)))
    return SeriesDataModule(trajectories, lookback=4, horizon=2, **options)


BUILDERS = [arrays, series, medmnist, shallow_water, market, synthetic_market]


@pytest.fixture(autouse=True)
def images(isolated):
    write_images()


@pytest.fixture(params=BUILDERS)
def build(request):
    return request.param


def rows(inputs, targets):
    return torch.cat([inputs.flatten(1), targets.flatten(1)], dim=1)


def one_pass(loader):
    return torch.cat([rows(*batch) for batch in loader])


def positions(seen, split):
    """Where each row that was seen lies in the split; fails on a row that is not in it."""
    index = {row.numpy().tobytes(): k for k, row in enumerate(rows(*split))}
    return [index[row.numpy().tobytes()] for row in seen]


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))
        self.seen = {}

    def record(self, key, batch):
        self.seen.setdefault(key, []).extend(rows(*batch))
        return (self.scale * batch[0]).square().mean()

    def training_step(self, batch, index):
        return self.record(f"train/{self.current_epoch}", batch)

    def validation_step(self, batch, index):
        self.record(f"val/{self.current_epoch}", batch)

    def test_step(self, batch, index):
        self.record("test/0", batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)

    def orders(self, data):
        return {k: positions(v, data.split(k.split("/")[0])) for k, v in self.seen.items()}


def fit(data, epochs, checkpoint=None, **options):
    model, trainer = Recorder(), lightning.Trainer(max_epochs=epochs, **QUIET, **options)
    trainer.fit(model, data, ckpt_path=checkpoint)
    return model, trainer


def test_construction_writes_nothing_and_no_global_randomness_is_used(build, tmp_path):
    state, numpy_state = torch.get_rng_state(), pickle.dumps(np.random.get_state())
    data = build()
    assert [path.name for path in tmp_path.iterdir()] == ["breastmnist.npz"]
    one_pass(data.train_dataloader())
    assert torch.equal(torch.get_rng_state(), state)
    assert pickle.dumps(np.random.get_state()) == numpy_state


def test_loaders_yield_each_pair_of_their_split_once(build):
    data = build(batch_size=5)
    assert {"train", "test"} <= set(data.split_names)
    for name in reversed(data.split_names):
        split, loader = data.split(name), data.loader(name)
        assert type(loader) is torch.utils.data.DataLoader
        for part, whole in zip(next(iter(loader)), split, strict=True):
            assert (part.dtype, part.shape) == (torch.float32, whole[:5].shape)
            assert whole.isfinite().all()
        order = positions(one_pass(loader), split)
        assert sorted(order) == list(range(len(split.inputs)))
        assert (order != sorted(order)) == (name == "train")


def test_a_batch_is_one_slice_and_a_copy(build, monkeypatch):
    data = build(batch_size=10_000)
    loader, before = data.test_dataloader(), rows(*data.split("test"))
    kind, calls = type(loader.dataset), []
    getitem = kind.__getitem__
    monkeypatch.setattr(kind, "__getitem__", lambda *args: calls.append(1) or getitem(*args))
    ((inputs, targets),) = loader
    assert len(calls) == 1
    inputs.zero_()
    assert targets.any()
    assert torch.equal(rows(*data.split("test")), before)


def test_the_seed_decides_whatever_the_batch_size_and_workers(build):
    plain, other = build(seed=3, batch_size=4), build(seed=3, batch_size=7, num_workers=2)
    for name in plain.split_names:
        assert torch.equal(one_pass(plain.loader(name)), one_pass(other.loader(name)))
    assert not torch.equal(*(one_pass(build(seed=seed).loader("train")) for seed in (3, 4)))


def test_each_pass_is_shuffled_anew_even_by_a_rebuilt_loader(build):
    kept, data = build().train_dataloader(), build()
    passes = [one_pass(data.train_dataloader()) for _ in range(3)]
    assert len(torch.stack(passes).unique(dim=0)) == 3
    assert all(torch.equal(one_pass(kept), expected) for expected in passes)


def test_a_trainer_sees_the_same_epochs_when_reloading_or_resuming(build):
    data = build(batch_size=16)
    expected = fit(data, 3)[0].orders(data)
    assert len({tuple(expected[f"train/{epoch}"]) for epoch in range(3)}) == 3
    assert fit(data, 3, reload_dataloaders_every_n_epochs=1)[0].orders(data) == expected

    fit(data, 2)[1].save_checkpoint("two.ckpt")
    data = build(batch_size=16, num_workers=1)
    model, trainer = fit(data, 3, "two.ckpt")
    trainer.test(model, data, verbose=False)
    assert model.orders(data)["train/2"] == expected["train/2"]
    assert model.orders(data)["test/0"] == list(range(len(data.split("test").inputs)))


def test_can_be_sent_to_a_spawned_process(build):
    data = build()
    loader = pickle.loads(pickle.dumps(data.train_dataloader()))
    copy = pickle.loads(pickle.dumps(data))
    assert torch.equal(one_pass(loader), one_pass(copy.train_dataloader()))


def test_bad_arguments_are_refused(build):
    for option, value in (("batch_size", 0), ("seed", -1), ("num_workers", 1.5)):
        with pytest.raises(LinbenchError, match=option):
            build(**{option: value})
    with pytest.raises(LinbenchError, match="No split named 'dev'"):
        build().loader("dev")


def test_two_ddp_processes_share_out_the_same_data():
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    job = subprocess.run(
        [sys.executable, __file__],
        env=os.environ | loopback | {"MASTER_ADDR": "127.0.0.1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert job.returncode == 0, job.stderr
    for builder in BUILDERS:
        data = builder()
        ranks = [json.loads(Path(f"{builder.__name__}-{r}.json").read_text()) for r in (0, 1)]
        for rank in ranks:
            assert rank["first"] == rows(*data.split("train"))[0].tolist()
            assert rank["train/0"] != rank["train/1"]
        for key in ranks[0].keys() - {"first"}:
            count = len(data.split(key.split("/")[0]).inputs)
            assert [len(rank[key]) for rank in ranks] == [(count + 1) // 2] * 2
            assert set(ranks[0][key] + ranks[1][key]) == set(range(count))


if __name__ == "__main__":
    for builder in BUILDERS:
        data = builder(batch_size=4)
        model, trainer = fit(data, 2, strategy="ddp", devices=2)
        trainer.test(model, data, verbose=False)
        report = model.orders(data) | {"first": rows(*data.split("train"))[0].tolist()}
        Path(f"{builder.__name__}-{trainer.global_rank}.json").write_text(json.dumps(report))
        trainer.strategy.barrier()
