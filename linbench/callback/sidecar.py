"""Baselines in files beside the checkpoints: large ones, and those of weights-only checkpoints.

A folder may be any address that fsspec knows, as it may for `ModelCheckpoint`.
"""

# A Path would spoil the // of an address.
# ruff: noqa: PTH118, PTH119, PTH120

import json
import os
from contextlib import suppress
from typing import Any

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem
from xxhash import xxh3_64_hexdigest

from linbench.callback.checkpoint import ALWAYS_INLINE, State, as_bytes, as_tensor
from linbench.callback.internals import last_save
from linbench.storage import atomic_path

_TAIL = 2**20  # a checkpoint is a zip file, which ends with a checksum of each tensor


class SidecarFiles:
    """The files of one fit. It removes those that it wrote, once no checkpoint needs them."""

    def __init__(self) -> None:
        self._removable: set[str] = set()
        self._needs: dict[str, str] = {}  # by checkpoint
        self._saving: tuple[str, list[tuple[str, int]]] | None = None
        self._weights_only: set[str] = set()

    def slimmed(self, state: State, trainer: Any) -> State:
        """For the checkpoint being saved. A baseline larger than the weights becomes a file."""
        self.tidy(trainer)
        weights = sum(p.numel() * p.element_size() for p in trainer.lightning_module.parameters())
        if len(state["content"]) <= max(weights, ALWAYS_INLINE):
            return state
        folder = getattr(trainer.checkpoint_callback, "dirpath", None) or trainer.default_root_dir
        slim = _naming_file(state, str(folder))
        if trainer.is_global_zero and not _exists(slim["file"]):
            _write(slim["file"], as_bytes(state["content"]))
            self._removable.add(slim["file"])
        self._saving = slim["file"], _last_saves(trainer)
        return slim

    def tidy(self, trainer: Any) -> None:
        """Call it between saves."""
        saves = _last_saves(trainer)
        if self._saving is not None:
            # Lightning tells a callback that a checkpoint is being saved, but not where.
            (file, before), self._saving = self._saving, None
            paths = [now[0] for now, then in zip(saves, before, strict=False) if now != then]
            self._needs |= dict.fromkeys(paths, file)
            if not paths:  # the user saved it, and may keep it for ever
                self._removable.discard(file)
        latest = {path for path, _ in saves}  # these may still be on their way to the disk
        if len(self._removable) > 1:
            self._needs = {p: file for p, file in self._needs.items() if p in latest or _exists(p)}
            for file in self._removable - set(self._needs.values()):
                self._removable.remove(file)
                if _exists(file):
                    url_to_fs(file)[0].rm_file(file)

    def notice_weights_only(self, trainer: Any) -> bool:
        """Whether there are such checkpoints. Lightning saves them without telling a callback."""
        for saver in trainer.checkpoint_callbacks:
            if getattr(saver, "save_weights_only", False):
                self._weights_only |= {saver.best_model_path, saver.last_model_path} - {""}
        return bool(self._weights_only)

    def accompany_weights_only(self, state: State, key: str) -> None:
        """Write what each would have held, under a name that follows from its content."""
        for checkpoint in filter(_exists, self._weights_only):
            if not _exists(record := _record_path(checkpoint, key)):
                slim = _naming_file(state, os.path.dirname(checkpoint))
                if not _exists(slim["file"]):
                    _write(slim["file"], as_bytes(state["content"]))
                self._removable.discard(slim["file"])
                _write(record, json.dumps(slim).encode())


def not_handed_over(trainer: Any, key: str) -> State | None:
    """The callback's part of the Trainer's checkpoint, where Lightning gave it none."""
    checkpoint = str(trainer.ckpt_path)
    if _exists(checkpoint) and _exists(record := _record_path(checkpoint, key)):
        return with_content(json.loads(_read(record)), checkpoint)
    # Early releases of Lightning restore callbacks only for a fit.
    with suppress(Exception):
        stored = trainer.strategy.checkpoint_io.load_checkpoint(checkpoint)
        return with_content(stored["callbacks"][key], checkpoint)
    return None


def with_content(state: State, checkpoint: str | None) -> State:
    """Read the file that `state` names: beside the checkpoint, or else where it was written."""
    if "file" not in state or "content" in state:
        return state
    folder, name = os.path.dirname(checkpoint or state["file"]), os.path.basename(state["file"])
    found = next(filter(_exists, [os.path.join(folder, name), state["file"]]), None)
    return state if found is None else state | {"content": as_tensor(_read(found))}


def _naming_file(state: State, folder: str) -> State:
    file = os.path.join(folder, f"linbench-{state['digest']}.safetensors")
    return {name: value for name, value in state.items() if name != "content"} | {"file": file}


def _record_path(checkpoint: str, key: str) -> str:
    filesystem, path = url_to_fs(checkpoint)
    tail = filesystem.cat_file(path, start=max(filesystem.size(path) - _TAIL, 0))
    name = f"linbench-{xxh3_64_hexdigest(key.encode() + tail)}.json"
    return os.path.join(os.path.dirname(checkpoint), name)


def _last_saves(trainer: Any) -> list[tuple[str, int]]:
    return [
        last_save(saver)
        for saver in trainer.checkpoint_callbacks
        if not getattr(saver, "save_weights_only", False)
    ]


def _exists(address: str) -> bool:
    filesystem, path = url_to_fs(address)
    return filesystem.isfile(path)


def _read(address: str) -> bytes:
    filesystem, path = url_to_fs(address)
    return filesystem.cat_file(path)


def _write(address: str, content: bytes) -> None:
    filesystem, path = url_to_fs(address)
    if isinstance(filesystem, LocalFileSystem):
        with atomic_path(path) as partial:
            partial.write_bytes(content)
    else:  # an object store shows a file only once it is whole
        filesystem.makedirs(os.path.dirname(path), exist_ok=True)
        filesystem.pipe_file(path, content)
