"""Where linbench keeps files, and how it writes them."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

PathLike = str | os.PathLike[str]

DEFAULT_BOARD = Path("linbench-board")


def data_folder(data_dir: PathLike | None = None) -> Path:
    """`data_dir`, else `LINBENCH_DATA_DIR`, else the user's cache folder. It is not created."""
    chosen = data_dir or os.environ.get("LINBENCH_DATA_DIR")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("linbench")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path to write to; it replaces `path` only if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
