"""The closed forms that a task's models are compared with, and their cache."""

import json
import os
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import platformdirs
from xxhash import xxh3_128

import linbench
from linbench.baseline import Baselines, FitOptions, as_pair, fingerprints, load
from linbench.comparison.observation import Observation
from linbench.comparison.pairs import TrainingPairs
from linbench.comparison.scoring import Scorer
from linbench.data.base import Split
from linbench.leaderboard.running.splits import TaskData
from linbench.storage import PathLike, data_folder, write_text

_CACHE = "baselines-v3"
_NAME = "optimal linear"
_BATCH = 256


@dataclass(frozen=True)
class ClosedForm:
    name: str
    baselines: Baselines
    curve: np.ndarray  # the test MSE by rank
    seconds: float | None


def closed_forms(data: TaskData, rank: int, *, cache: bool = True) -> list[ClosedForm]:
    """The baseline, and after it the paper's dense map, if that fits the memory budget."""
    operator, task, noise = [data.physics.get(name) for name in ("operator", "task", "noise_std")]
    options = FitOptions.checked(True, "auto", operator, task, noise, None)
    path = cache_folder(data.data_dir) / f"{_key(data, options)}-r{rank}.safetensors"
    form = _read(path, rank) if cache else None
    if form is None:
        form = _fit(options, data, rank)
        if cache:
            _write(path, form)
    seen = [
        fingerprints(*(side.rows for side in as_pair(it.inputs, it.targets)))
        for it in _batches(data.splits["train"])
    ]
    form = replace(
        form, baselines=replace(form.baselines, fingerprints=np.unique(np.concatenate(seen)))
    )
    if (dense := form.baselines.dense) is None:
        return [form]
    return [form, ClosedForm("dense map", Baselines(dense, rank, None), form.curve, None)]


def _fit(options: FitOptions, data: TaskData, rank: int) -> ClosedForm:
    """Fit the baseline on the training split. Like a model, it is tuned on the validation split."""
    start, train = time.perf_counter(), _batches(data.splits["train"])
    pairs = TrainingPairs(options, rank)
    pairs.check(train[0], len(data.splits["train"].inputs))
    for batch in train:
        pairs.add(batch)
    for batch in _batches(data.splits["val"]) if "val" in data.splits else []:
        pairs.add_validation(batch)
    fitted = pairs.solve(rank)
    seconds, scorer = time.perf_counter() - start, Scorer(replace(fitted, dense=None))
    for batch in _batches(data.splits["val" if data.trajectories else "test"]):  # single steps
        scorer.add(replace(batch, predictions=batch.targets))
    report = scorer.report("test")
    assert report is not None
    return ClosedForm(_NAME, replace(fitted, every_rank=fitted.held_out), report.curve, seconds)


def _batches(split: Split) -> list[Observation]:
    """A split in batches that are views, so that overlapping windows are never copied whole."""
    parts = [side.split(_BATCH) for side in split]
    return [Observation(inputs, targets) for inputs, targets in zip(*parts, strict=True)]


def _key(data: TaskData, options: FitOptions) -> str:
    """The cache's key: a hash of every byte of the data, and all else that the fit depends on."""
    key = xxh3_128(repr([linbench.__version__, round(options.budget.gb)]).encode())
    for name, split in data.splits.items():
        for side in split:
            key.update(repr([name, side.shape, side.dtype]).encode())
            for part in side.split(_BATCH):
                key.update(part.contiguous().numpy().data)
    if options.physics is not None:
        key.update(
            options.physics.signature(*as_pair(*(side[:2] for side in data.splits["train"])))
        )
    return key.hexdigest()[:24]


def cache_folder(data_dir: PathLike | None) -> Path:
    """In the first writable one of: the given data folder, the default, the user's cache."""
    for folder in (data_folder(data_dir), data_folder()):
        if not folder.exists() or (os.access(folder, os.W_OK) and folder.stat().st_mode & 0o222):
            return folder / _CACHE
    return platformdirs.user_cache_path("linbench") / _CACHE


def _read(path: Path, rank: int) -> ClosedForm | None:
    try:
        facts = json.loads(path.with_suffix(".json").read_bytes())
        if facts.pop("seal") != _seal(path, facts):
            return None
        baseline, *dense = map(load, _files(path, facts))
        baselines = Baselines(baseline, rank, facts["floor_mse"], dense[0] if dense else None)
        return ClosedForm(_NAME, baselines, np.array(facts["curve"]), facts["seconds"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None


def _write(path: Path, form: ClosedForm) -> None:
    maps = [form.baselines.every_rank, form.baselines.dense]
    facts = {
        "floor_mse": form.baselines.floor_mse,
        "seconds": form.seconds,
        "curve": form.curve.tolist(),
        "has_dense": maps[1] is not None,
    }
    try:
        for fitted, file in zip(filter(None, maps), _files(path, facts), strict=True):
            fitted.save(file)
        write_text(path.with_suffix(".json"), json.dumps(facts | {"seal": _seal(path, facts)}))
    except OSError as error:
        warnings.warn(f"The baseline could not be cached ({error}).", stacklevel=2)


def _files(path: Path, facts: dict) -> list[Path]:
    """The baseline's file, and then the dense map's if there is one."""
    return [path, path.with_stem(f"{path.stem}-dense")] if facts["has_dense"] else [path]


def _seal(path: Path, facts: dict) -> str:
    """A hash of a cache entry. Without it, damage would silently give a wrong baseline."""
    seal = xxh3_128(json.dumps(facts).encode())
    for file in _files(path, facts):
        seal.update(file.read_bytes())
    return seal.hexdigest()
