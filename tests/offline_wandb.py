"""Read back what an offline W&B run stored."""

import json
import struct
from pathlib import Path
from types import SimpleNamespace

from wandb.proto import wandb_internal_pb2


def stored_runs(folder="."):
    return [_read(path) for path in sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))]


def _read(path):
    run = SimpleNamespace(
        files=path.parent / "files", history=[], summary={}, config={}, artifacts=[]
    )
    for data in _records(path.read_bytes()):
        record = wandb_internal_pb2.Record.FromString(data)
        if record.HasField("history"):
            run.history.append(_values(record.history.item))
        if record.HasField("artifact"):
            run.artifacts.append(record.artifact)
        run.summary |= _values(record.summary.update)
        run.config |= _values([*record.run.config.update, *record.config.update])
    return run


def _records(log, block=32768):
    """LevelDB's log format: after a 7-byte header, fragments that never cross a block."""
    at, record = 7, b""
    while at + 7 <= len(log):
        _, size, kind = struct.unpack_from("<IHB", log, at)
        record, at = record + log[at + 7 : at + 7 + size], at + 7 + size
        if kind in (1, 4):  # whole, or the last fragment
            yield record
            record = b""
        if -at % block < 7:
            at += -at % block


def _values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def table(run, key):
    (path,) = [row[f"{key}.path"] for row in run.history if f"{key}.path" in row]
    stored = json.loads((run.files / path).read_text())
    return [dict(zip(stored["columns"], row, strict=True)) for row in stored["data"]]
