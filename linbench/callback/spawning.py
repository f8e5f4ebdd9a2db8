"""Bring the callback's findings back from the processes of `ddp_spawn` and `ddp_notebook`.

No hook runs in the parent. But the launcher unpickles the "extra results" of its first child, and
a `_Parcel` among them delivers itself then.
"""

import pickle
import shutil
import tempfile
import uuid
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from linbench.callback.internals import add_to_results, has_parent_process

_RECIPIENTS: WeakValueDictionary[str, Any] = WeakValueDictionary()


def new_address(recipient: Any) -> str:
    """What a child sends there is passed to `recipient.adopt`."""
    _RECIPIENTS[address := uuid.uuid4().hex] = recipient
    return address


def is_starting_a_child() -> bool:
    return get_spawning_popen() is not None


def send_to_parent(trainer: Any, address: str, findings: Any) -> None:
    """Does nothing unless this process was spawned or forked by the Trainer."""
    if not has_parent_process(trainer):
        return
    # The launcher's queue is read only after the child has ended, so it takes only a few bytes.
    path = Path(tempfile.mkdtemp(), "findings")
    path.write_bytes(pickle.dumps(findings))
    add_to_results(trainer, {address: _Parcel(address, path)})


class _Parcel:
    def __init__(self, address: str, path: Path) -> None:
        self._label = address, path

    def __reduce__(self) -> tuple:
        return _deliver, self._label


def _deliver(address: str, path: Path) -> None:
    try:
        if (recipient := _RECIPIENTS.get(address)) is not None:
            recipient.adopt(pickle.loads(path.read_bytes()))
    finally:
        shutil.rmtree(path.parent)
