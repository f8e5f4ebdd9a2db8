import shutil
from pathlib import Path

import pytest

from linbench.leaderboard import submit


@pytest.fixture(autouse=True)
def users_file(isolated):
    shutil.copy(Path(__file__).with_name("entries.py"), "entries.py")


@pytest.fixture
def enter():
    def enter(model=None, **options):
        return submit(model, **{"task": "entries.py:task", "board": "board", **options})

    return enter
