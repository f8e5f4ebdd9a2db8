"""Runs on_device.py in a process of its own, since a device cannot be taken out of torch again."""

from pathlib import Path

import pytest

from tests.processes import python
from tests.second_device import device


@pytest.mark.skipif(not device.is_supported(), reason="this torch cannot add a device from Python")
def test_the_callback_on_a_second_device():
    tests = Path(__file__).with_name("on_device.py")
    python("-m", "pytest", tests, "--tb=short", "-p", "no:cacheprovider", "--basetemp", "files")
