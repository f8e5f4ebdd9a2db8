import os
import sys
import warnings
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("LINBENCH_TEST_DATA")
    if not folder:
        pytest.skip("set LINBENCH_TEST_DATA to a folder that holds medmnist/ and finance/")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """No test writes to the checkout or to the user's cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LINBENCH_DATA_DIR", str(tmp_path / "data-dir"))


@pytest.fixture
def offline_wandb(tmp_path, monkeypatch):
    import wandb

    for name in ("DIR", "CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    yield wandb
    wandb.teardown()


@pytest.fixture
def cli(capfd, monkeypatch):
    """Runs `linbench` in this process, and checks its exit status."""
    from linbench.cli import main

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["linbench", *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings(action="default"):
            main()
        said = capfd.readouterr()
        assert stop.value.code == status, said.out + said.err
        return said

    return run
