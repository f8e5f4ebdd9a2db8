"""One entry of a sweep, as JSON that any process or machine can run. It needs no shared disk."""

import json
import subprocess
import sys
import tempfile
import threading
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from linbench.errors import LinbenchError
from linbench.leaderboard import sources
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.result import Source, to_json
from linbench.leaderboard.running.entry import Entry, make_entry

_ONE_AT_A_TIME = threading.Lock()  # training seeds generators that a worker's threads share


def job_for(entry: Entry, model: str, task: str, data_dir: Path | None) -> str:
    references = {"model": model, "task": task}
    paths = {key: path for key, it in references.items() if (path := sources.file_of(it))}
    code = {key: [str(p.resolve()), p.read_bytes().decode("latin-1")] for key, p in paths.items()}
    request = references | entry.settings.model_dump() | entry.about.model_dump()
    place = data_dir and str(data_dir.resolve())
    return json.dumps(
        {"request": request, "code": code, "source": entry.source.model_dump(), "data_dir": place}
    )


def run_job(job: str) -> str:
    """Run a job, and return its result as JSON."""
    from linbench.leaderboard.running import training

    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        folder = Path(name)
        if training.processes_for(json.loads(job)["request"]["trainer"]) == 1:
            return _run(json.loads(job), folder)
        # DDP starts its other processes by repeating the command line, so the job needs its own.
        (folder / "job.json").write_text(job)
        done = subprocess.run([sys.executable, "-m", __name__, folder], stdout=2)
        if not (folder / "result.json").exists():
            raise LinbenchError(f"Its processes ended with status {done.returncode}.")
        return (folder / "result.json").read_text("utf-8")


def fingerprint_job(job: str) -> str:
    """The fingerprint of the job's data, as JSON."""
    from linbench.leaderboard.running.splits import TaskData

    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        fields = json.loads(job)
        data = TaskData.load(_entry(fields, Path(folder)).task, fields["data_dir"])
        return data.fingerprint.model_dump_json()


def _run(job: dict[str, Any], folder: Path) -> str:
    from linbench.leaderboard.running import runner

    return to_json(runner.run(_entry(job, folder), job["data_dir"]).result)


def _entry(job: dict[str, Any], folder: Path) -> Entry:
    request = job["request"]
    for key, (place, text) in job["code"].items():
        path, content = Path(place), text.encode("latin-1")
        # The original is better where it exists, since it may import its neighbours.
        if not (path.is_file() and path.read_bytes() == content):
            path = Path(tempfile.mkdtemp(dir=folder)) / path.name
            path.write_bytes(content)
        request[key] = f"{path}:{request[key].rpartition(':')[2]}"
    return replace(make_entry(Board(folder), **request), source=Source(**job["source"]))


if __name__ == "__main__":
    from linbench.leaderboard.running.training import is_first_process

    shared = Path(sys.argv[1])
    given = json.loads((shared / "job.json").read_text())
    result = _run(given, shared)
    if is_first_process(given["request"]["trainer"]):
        (shared / "result.json").write_text(result, "utf-8")
