"""Real processes, as a user would start them."""

import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def environment(**extra):
    quiet = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "COLUMNS": "200"}
    return os.environ | quiet | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"} | extra


def python(*arguments, status=0, **extra):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment(**extra), timeout=600
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
