import os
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
