"""Two real processes, on sample counts that do not divide evenly."""

import json
from pathlib import Path

import pytest

from tests.callback import ddp_run, spawn_run
from tests.callback.support import TEST, TRAIN, VAL, assert_same, pca_mse
from tests.processes import free_port, python

# The run's backend stands in for NCCL. A gloo group of linbench's own could not connect.
OWN_BACKEND = """
import numpy as np
from torch import distributed
from linbench.processes import gather

def backend(store, rank, size, timeout):
    options = distributed.ProcessGroupGloo._Options()
    options._devices = [distributed.ProcessGroupGloo.create_device(hostname="127.0.0.1")]
    return distributed.ProcessGroupGloo(store, rank, size, options)

distributed.Backend.register_backend("own", backend, devices=["cpu"])
distributed.init_process_group("own", store=distributed.HashStore(), rank=0, world_size=1)
assert gather({"sent": np.arange(9000)})[0]["sent"].sum() == sum(range(9000))
distributed.destroy_process_group()
"""


def test_two_processes_agree_with_one(tmp_path):
    address = "--master-addr=127.0.0.1", f"--master-port={free_port()}"
    python(
        "-m", "torch.distributed.run", "--nproc-per-node=2", *address, ddp_run.__file__, tmp_path
    )
    first, second = (json.loads(Path(f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    assert first.pop("fault in one process") == {"epochs": 2, "logged": {}}
    assert first.pop("exchanged") == [{"from 0": 3}, {"from 1": sum(range(5003))}]
    assert first.pop("wins") == [
        ["ties", pytest.approx(0, abs=0.01)],
        ["beats", pytest.approx(-0.99, abs=0.01)],
    ]
    assert first.pop("trajectories") == [21, 7, 3, 0, pytest.approx(-1, abs=0.01)]
    assert "convolution" in first["a masked convolution"]["test"]["form"]
    alone = ddp_run.outcomes()
    for case, found in first.items():
        if case == "two loaders joined":  # the samples come in another order
            for values in (found["val"], found["test"], alone[case]["val"], alone[case]["test"]):
                del values["gap_low"], values["gap_high"]
        assert found.pop("samples") == alone[case]["samples"]
        for part, values in found.items():
            assert_same(values, alone[case][part])


@pytest.mark.parametrize(("strategy", "devices"), [("ddp_spawn", 1), ("ddp_fork", 2)])
def test_the_findings_of_child_processes_come_back(strategy, devices):
    python(spawn_run.__file__, strategy, devices)
    expected = [pca_mse(TRAIN, held_out, 3) for held_out in (VAL, TEST, TEST)]
    assert json.loads(Path("found.json").read_text()) == pytest.approx(expected)


def test_sharded_layers():
    """Their weights are freed, so the step cannot be replayed. With arguments it need not be."""
    pytest.importorskip("torch.distributed.fsdp._fully_shard", reason="needs torch 2.6 or later")
    address = "--master-addr=127.0.0.1", f"--master-port={free_port()}"
    script = Path(ddp_run.__file__).with_name("sharded_run.py")
    python("-m", "torch.distributed.run", "--nproc-per-node=2", *address, script)
    compared = [3, len(VAL), pytest.approx(pca_mse(TRAIN, VAL, 3))]
    assert json.loads(Path("found.json").read_text()) == [[*compared, None], [*compared, "trails"]]


def test_an_exchange_needs_no_network_but_the_runs_own():
    python("-c", OWN_BACKEND, GLOO_SOCKET_IFNAME="absent")
