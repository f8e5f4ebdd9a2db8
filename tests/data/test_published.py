"""The published series and fields, and their downloads."""

import gzip
import hashlib
import io
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch

from linbench.data import DarcyDataModule, ForecastDataModule, published
from linbench.data.downloads import PublishedFile
from linbench.errors import LinbenchError
from linbench.leaderboard.tasks import TASKS
from tests.loopback import serving

RATES = np.random.default_rng(0).normal(size=(203, 8)).cumsum(axis=0)


def packed(rates):
    return gzip.compress("\n".join(",".join(map(repr, row)) for row in rates.tolist()).encode())


@pytest.fixture
def publish(monkeypatch):
    """Gives a server of `content`, and the record of its file."""
    with ExitStack() as stack:

        def start(name, content, subfolder):
            server = stack.enter_context(serving(content, monkeypatch))
            digest = hashlib.sha256(content).hexdigest()
            return server, PublishedFile(f"{server.url}/{name}", digest, subfolder)

        yield start


@pytest.fixture
def server(publish, monkeypatch):
    server, file = publish("exchange_rate.txt.gz", packed(RATES), "forecast")
    series = published.SERIES["exchange"]._replace(file=file)
    monkeypatch.setitem(published.SERIES, "exchange", series)
    return server


def exchange(**options):
    return ForecastDataModule(
        "Exchange", **{"lookback": 9, "horizon": 4, "data_dir": "."} | options
    )


@pytest.mark.parametrize(
    ("name", "first", "end"), [("train", 9, 142), ("val", 142, 163), ("test", 163, 203)]
)
def test_targets_stay_in_their_split_and_the_scale_is_that_of_training(server, name, first, end):
    scaled = (RATES - RATES[:142].mean(0)) / RATES[:142].std(0)
    inputs, targets = exchange().split(name)
    starts = range(first, end - 4 + 1)
    np.testing.assert_allclose(inputs, [scaled[at - 9 : at] for at in starts], rtol=1e-6)
    np.testing.assert_allclose(targets, [scaled[at : at + 4] for at in starts], rtol=1e-6)
    assert inputs.untyped_storage().nbytes() == RATES.size * 4


def test_loaders_copy_their_batches_and_can_be_sent_to_a_process(server):
    data = exchange(batch_size=1000)
    expected = data.split("test").inputs.clone()
    next(iter(data.test_dataloader()))[0].zero_()
    ((inputs, _),) = pickle.loads(pickle.dumps(data)).test_dataloader()
    assert torch.equal(inputs, expected)


@pytest.mark.parametrize("options", [{"horizon": 22}, {"lookback": 139}])
def test_windows_longer_than_a_split_are_refused(server, options):
    with pytest.raises(LinbenchError, match="142 train, 21 val, 40 test rows, too few"):
        exchange(**options).split("test")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ForecastDataModule("ettm1"), "no series 'ettm1'.*etth1"),
        (lambda: exchange(horizon=0), "horizon is 0"),
        (lambda: exchange(lookback=1.5), "lookback is 1.5"),
        (lambda: DarcyDataModule(n_val=-1), "n_val is -1"),
    ],
)
def test_bad_settings_are_refused_at_once(build, message):
    with pytest.raises(LinbenchError, match=message):
        build()


def test_several_callers_share_one_download(server):
    modules = [exchange(data_dir="new/folder", progress=False) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(ForecastDataModule.prepare_data, modules))
    assert server.requests == 1
    assert Path("new/folder/exchange_rate.txt.gz").read_bytes() == server.body


@pytest.mark.parametrize("fault", ["busy", "rate limit", "hang-up", "truncated", "garbled"])
def test_a_passing_fault_is_retried(server, fault):
    replies = {
        "busy": (503, b""),
        "rate limit": (429, b""),
        "hang-up": (None, b""),
        "truncated": (200, server.body[:100]),
        "garbled": (200, server.body[::-1]),
    }
    server.first = [replies[fault]] * 2
    assert len(exchange().split("val").inputs) == 18
    assert server.requests == 3


@pytest.mark.parametrize(("status", "fault", "tries"), [(404, "404", 1), (200, "SHA-256", 3)])
def test_a_lasting_fault_leaves_nothing_and_says_what_to_do(server, tmp_path, status, fault, tries):
    server.status, server.body = status, server.body[::-1]
    with pytest.raises(FileNotFoundError, match=rf"failed: .*{fault}.*Get it from {server.url}"):
        exchange().prepare_data()
    assert server.requests == tries
    assert {path.suffix for path in tmp_path.iterdir()} <= {".lock"}


def test_nothing_is_fetched_when_download_is_off(server):
    with pytest.raises(FileNotFoundError, match="download is off"):
        exchange(download=False).split("train")
    assert server.requests == 0


@pytest.mark.parametrize("place", ["exchange_rate.txt.gz", "forecast/exchange_rate.txt.gz"])
def test_a_file_in_the_data_folder_is_used_only_if_it_is_the_published_one(server, cli, place):
    path = Path(place)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(server.body)
    exchange().split("train")
    assert list(json.loads(cli("data", "--data-dir", ".", "--json").out)["bytes"]) == [place]
    path.write_bytes(edited := packed(RATES[1:]))
    with pytest.raises(LinbenchError, match="damaged or has been edited: its SHA-256"):
        exchange().split("train")
    assert (server.requests, path.read_bytes()) == (0, edited)


def test_darcy_validates_on_the_end_of_the_training_file(publish, monkeypatch):
    stored, servers = {}, {}
    for name, shape in {
        "train_16": (9, 16, 16),
        "test_16": (3, 16, 16),
        "test_32": (3, 32, 32),
    }.items():
        stored[name] = {"x": torch.rand(shape) > 0.5, "y": torch.rand(shape)}
        torch.save(stored[name], content := io.BytesIO())
        servers[name], file = publish(f"darcy_{name}.pt", content.getvalue(), "fields")
        monkeypatch.setitem(published.DARCY, name, file)

    def check(split, name, rows=slice(None)):
        expected = [stored[name][key][rows, None].float() for key in "xy"]
        torch.testing.assert_close(list(split), expected, rtol=0, atol=0)

    data = DarcyDataModule(n_val=2)
    data.prepare_data()
    assert [server.requests for server in servers.values()] == [1, 1, 1]
    check(data.split("train"), "train_16", slice(7))
    check(data.split("val"), "train_16", slice(7, 9))
    check(data.split("test"), "test_16")
    check(data.split("fine"), "test_32")
    assert DarcyDataModule(n_val=0).val_dataloader() == []
    with pytest.raises(LinbenchError, match="Leave some for training"):
        DarcyDataModule(n_val=9).split("train")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("etth1", [1.294, 1.325, 1.330, 1.335]),
        ("etth2", [0.432, 0.534, 0.597, 0.5945]),  # the last is also quoted rounded up, as 0.595
        ("exchange", [0.081, 0.167, 0.306, 0.810]),
    ],
)
def test_persistence_has_its_published_error(real_data, name, expected):
    for horizon, value in zip((96, 192, 336, 720), expected, strict=True):
        task = TASKS[f"{name}/forecast-{horizon}"]
        data = task.data(data_dir=real_data)
        data.download = False
        inputs, targets = data.split("test")
        assert (inputs.shape[1], targets.shape[1], targets[0].numel()) == (720, horizon, task.rank)
        error = (targets - inputs[:, -1:]).square().mean(dtype=torch.float64)
        assert float(error) == pytest.approx(value, abs=5e-4)


def test_the_mean_of_the_real_darcy_fields_has_its_known_error(real_data):
    options = {"n_val": 0, "data_dir": real_data, "download": False}
    train, test = (
        DarcyDataModule(**options).split(s).targets.flatten(1) for s in ("train", "test")
    )
    assert (len(train), len(test), test.shape[1]) == (1000, 50, TASKS["darcy-small/forward"].rank)
    relative = (test - train.mean(0)).norm(dim=1) / test.norm(dim=1)
    assert float(relative.mean()) == pytest.approx(0.487, abs=5e-4)
    assert DarcyDataModule(**options).split("fine").inputs.shape == (50, 1, 32, 32)
