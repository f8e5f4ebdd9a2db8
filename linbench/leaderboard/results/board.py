"""A board is a folder of result files, with the code that they name."""

import hashlib
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.result import Result, from_json, to_json
from linbench.storage import PathLike, atomic_path, write_text

_LARGEST = 2**20  # bytes of one result


class Contents(NamedTuple):
    results: dict[Path, Result]
    damaged: dict[Path, str]  # and why


class Board:
    """Each result has a file of its own that appears whole, so writers need no lock."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser()

    def create(self, code: list[Path]) -> None:
        """Find out before any training that results can be written, and copy in the code."""
        try:
            self._results.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._results).close()
            for path in code:
                if not (copy := self.folder / self.name_for(path)).exists():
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

    def namesakes(self, result: Result) -> dict[Path, Result]:
        """The results of the same task, name and requested rank."""
        paths = self._task_folder(result.task).glob(f"{_stem(result)}-*.json")
        return {
            path: it
            for path, it in _read(sorted(paths)).results.items()
            if it.name == result.name and it.task == result.task
        }

    def add(self, result: Result, *, replace: bool = False) -> Path:
        """A rerun with the very same outcome adds no second file."""
        earlier = self.namesakes(result)
        twins = [path for path, other in earlier.items() if _outcome(other) == _outcome(result)]
        text = to_json(result)
        suffix = hashlib.sha256(text.encode()).hexdigest()[:12]
        path = self._task_folder(result.task) / f"{_stem(result)}-{suffix}.json"
        if twins and not replace:
            return twins[0]
        write_text(path, text)
        for old in earlier if replace and result.status == "ok" else []:
            if old != path:
                old.unlink(missing_ok=True)
        return path

    def name_for(self, code: Path) -> str:
        """Where a Python file is, or will be, within the board."""
        inside, folder = code.resolve(), self.folder.resolve()
        if inside.is_relative_to(folder):
            return inside.relative_to(folder).as_posix()
        return f"code/{sources.digest(code)[:12]}/{code.name}"

    @property
    def _results(self) -> Path:
        return self.folder / "results"

    def _task_folder(self, task: str) -> Path:
        return self._results / _slug(task)


def _read(paths: list[Path]) -> Contents:
    contents = Contents({}, {})
    for path in paths:
        try:
            if not path.is_file() or path.stat().st_size > _LARGEST:
                raise LinbenchError("it is not a file of at most 1 MiB")
            contents.results[path] = from_json(path.read_bytes())
        except (LinbenchError, OSError) as error:
            contents.damaged[path] = str(error)
    return contents


def _outcome(result: Result) -> dict:
    timeless = {"created": True, "train_seconds": True, "references": {"__all__": {"seconds"}}}
    return result.model_dump(exclude=timeless)  # type: ignore[arg-type]


def _stem(result: Result) -> str:
    return f"{_slug(result.name)[:40]}-r{result.settings.rank}"


def _slug(text: str) -> str:
    return re.sub("[^a-z0-9]+", "-", text.lower()).strip("-") or "model"
