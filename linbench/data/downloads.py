"""Finding published files in the data folder, and downloading those that are missing."""

import hashlib
import http.client
import time
import urllib.error
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock
from rich.progress import DownloadColumn

from linbench.data.progress import progress_bar
from linbench.errors import LinbenchError
from linbench.storage import PathLike, atomic_path, data_folder

_PAUSES_SECONDS = (1, 4)  # before the second and the third attempt
_TIMEOUT_SECONDS = 30
_BLOCK_BYTES = 2**20
_ALGORITHMS = {"sha256": "SHA-256", "md5": "MD5"}


@dataclass(frozen=True)
class PublishedFile:
    """A file at a fixed address. In the data folder it may also lie in `subfolder`."""

    url: str
    sha256: str
    subfolder: str

    def path(self, data_dir: PathLike | None) -> Path:
        """Where the file is, or where a download would put it."""
        return locate(self.url.rpartition("/")[2], data_dir, self.subfolder)

    def ensure(self, data_dir: PathLike | None, *, download: bool, progress: bool) -> Path:
        """The path of the file, which is there and is the published one, byte for byte."""
        path = self.path(data_dir)
        if not path.is_file():
            if not download:
                raise missing(path, "download is off", self.url)
            fetch(self.url, path, checksum=self.sha256, home=self.url, progress=progress)
        if fault := _mismatch(path, self.sha256, "sha256"):
            raise LinbenchError(
                f"{path} is damaged or has been edited: {fault}. Move it away to download it "
                f"again, or replace it with the one at {self.url}"
            )
        return path


def locate(name: str, data_dir: PathLike | None, subfolder: str) -> Path:
    """A file's place directly in the data folder, unless only `subfolder` holds it."""
    direct = data_folder(data_dir) / name
    nested = direct.parent / subfolder / name
    return nested if nested.is_file() and not direct.is_file() else direct


def missing(path: Path, cause: str, home: str) -> FileNotFoundError:
    """The error for a file that is absent, with the way to get it by hand."""
    return FileNotFoundError(
        f"{path.name} is not in {path.parent}, and {cause}. "
        f"Get it from {home} and save it as {path}, or point data_dir at the folder that has it."
    )


def fetch(
    url: str, path: Path, *, checksum: str, algorithm: str = "sha256", home: str, progress: bool
) -> None:
    """Download to `path`, which appears only once it is whole and has the checksum.

    A second process waits for the first. On failure the user is sent to `home`.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.name}.lock")):
            pauses = list(_PAUSES_SECONDS)
            while not path.is_file():
                try:
                    _attempt(url, path, checksum, algorithm, progress)
                except (LinbenchError, OSError, http.client.HTTPException) as error:
                    if not pauses or _is_final(error):
                        raise
                    time.sleep(pauses.pop(0))
    except (LinbenchError, OSError, http.client.HTTPException) as error:
        raise missing(path, f"its download failed: {error}", home) from error


def _is_final(error: Exception) -> bool:
    """Whether the server gave an answer that asking again will not change."""
    if not isinstance(error, urllib.error.HTTPError):
        return False
    return error.code < 500 and error.code not in (408, 429)  # a timeout, and too many requests


def _attempt(url: str, path: Path, checksum: str, algorithm: str, progress: bool) -> None:
    with atomic_path(path) as partial:
        with (
            partial.open("wb") as file,
            urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as reply,
            progress_bar(DownloadColumn(), show=progress) as bar,
        ):
            promised = reply.length
            task = bar.add_task(f"Downloading {path.name}", total=promised)
            while block := reply.read(_BLOCK_BYTES):
                bar.advance(task, file.write(block))
            if promised is not None and file.tell() < promised:
                raise LinbenchError(f"it was truncated at {file.tell():,} of {promised:,} bytes")
        if fault := _mismatch(partial, checksum, algorithm):
            raise LinbenchError(fault)


def _mismatch(path: Path, checksum: str, algorithm: str) -> str | None:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False))
    if digest.hexdigest() == checksum:
        return None
    return f"its {_ALGORITHMS[algorithm]} is {digest.hexdigest()}, not the published {checksum}"
