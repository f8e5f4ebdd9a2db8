"""A board is a folder of result files, with the code that they name."""

import hashlib
import re
import tempfile
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.result import Result, from_json, same_outcome, same_run, to_json
from linbench.storage import PathLike, atomic_path, write_text

_MAX_RESULT_BYTES = 2**20
_REMOVED = ".removed"


class Contents(NamedTuple):
    results: dict[Path, Result]
    damaged: dict[Path, str]  # and why


class Board:
    """A folder of results. Each has a file of its own that appears whole, so none needs a lock."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser()

    def create(self, code: list[Path]) -> None:
        """Find out before any training that results can be written, and keep a copy of the code."""
        try:
            self._results.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._results).close()
            for path in code:
                if not (copy := self.folder / _copy_name(path.name, sources.digest(path))).exists():
                    with atomic_path(copy) as partial:
                        partial.write_bytes(path.read_bytes())
        except OSError as error:
            raise LinbenchError(
                f"Cannot write to the board {self.folder} ({error.strerror}). Choose another."
            ) from error

    def read(self, task: str | None = None) -> Contents:
        if not self.folder.is_dir():
            raise LinbenchError(f"There is no board at {self.folder}. Pass its folder as --board.")
        contents = _read(
            sorted((self._task_folder(task) if task else self._results).rglob("*.json"))
        )
        kept = {path: it for path, it in contents.results.items() if task in (None, it.task)}
        return contents._replace(results=kept)

    def removed(self) -> list[Result]:
        """Results that were removed or replaced. They still count as tries."""
        return list(_read(sorted(self._results.rglob(f"*{_REMOVED}"))).results.values())

    def remove(self, path: Path) -> Path:
        with suppress(FileNotFoundError):  # another writer was first
            path.replace(path.with_suffix(_REMOVED))
        return path.with_suffix(_REMOVED)

    def namesakes(self, result: Result) -> dict[Path, Result]:
        """The results of the same task, name and requested rank."""
        paths = self._task_folder(result.task).glob(f"{_stem(result)}-*.json")
        return {
            path: it
            for path, it in _read(sorted(paths)).results.items()
            if it.name == result.name and it.task == result.task
        }

    def add(self, result: Result, *, replace: bool = False) -> Path:
        """Write a result, and return its file.

        A rerun with the very same outcome adds no second file. One that repeats a row which was
        only judged again takes that row's place, since it was judged with the model at hand.
        """
        earlier = self.namesakes(result)
        twins = [path for path, other in earlier.items() if same_outcome(other, result)]
        text = to_json(result)
        suffix = hashlib.sha256(text.encode()).hexdigest()[:12]
        path = self._task_folder(result.task) / f"{_stem(result)}-{suffix}.json"
        if twins and not replace:
            return twins[0]
        write_text(path, text)
        for old_path, old in earlier.items():
            replaced = replace and result.status == "ok"
            if old_path != path and (replaced or _repeats_rejudged(result, old)):
                self.remove(old_path)
        return path

    def name_for(self, code: Path) -> str:
        """Where a Python file is, or will be, within the board."""
        inside, folder = code.resolve(), self.folder.resolve()
        if inside.is_relative_to(folder):
            return inside.relative_to(folder).as_posix()
        return _copy_name(code.name, sources.digest(code))

    def code(self, result: Result, name: str) -> Path | None:
        """A Python file as it was submitted: in its place, or else the copy made at the time."""
        digest = result.source.files.get(name, "")
        for place in (name, _copy_name(PurePosixPath(name).name, digest)):
            if (path := within(self.folder, place)) and sources.digest(path) == digest:
                return path
        return None

    @property
    def _results(self) -> Path:
        return self.folder / "results"

    def _task_folder(self, task: str) -> Path:
        return self._results / slug(task)


def within(folder: Path, name: str) -> Path | None:
    """The file of that name in the folder, or None if it is missing or lies outside."""
    path = (folder / name).resolve()
    return path if path.is_relative_to(folder.resolve()) and path.is_file() else None


def _repeats_rejudged(new: Result, old: Result) -> bool:
    return (
        old.rejudged is not None
        and new.rejudged is None
        and new.task_version == old.task_version
        and same_run(new, old)
    )


def _copy_name(file: str, digest: str) -> str:
    return f"code/{digest[:12]}/{file}"


def _read(paths: list[Path]) -> Contents:
    contents = Contents({}, {})
    for path in paths:
        try:
            if not path.is_file() or path.stat().st_size > _MAX_RESULT_BYTES:
                raise LinbenchError("it is not a file of at most 1 MiB")
            contents.results[path] = from_json(path.read_bytes())
        except (LinbenchError, OSError) as error:
            contents.damaged[path] = str(error)
    return contents


def _stem(result: Result) -> str:
    return f"{slug(result.name)[:40]}-r{result.settings.rank}"


def slug(text: str) -> str:
    return re.sub("[^a-z0-9]+", "-", text.lower()).strip("-") or "model"
