"""The closed forms that a task's models are compared with, and their cache."""

import hashlib
import json
import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import platformdirs
import torch

import linbench
from linbench.baseline.model import load
from linbench.baseline.samples import as_pair
from linbench.comparison.baselines import Baselines, Recipe
from linbench.comparison.pairs import TrainingPairs
from linbench.data.base import Split
from linbench.leaderboard.running.splits import TaskData
from linbench.storage import PathLike, data_folder, write_text

_CACHE = "baselines-v1"


@dataclass(frozen=True)
class ClosedForm:
    name: str
    baselines: Baselines
    curve: np.ndarray  # the test MSE by rank
    seconds: float


def closed_forms(data: TaskData, rank: int, *, cache: bool = True) -> list[ClosedForm]:
    """The reference, and after it the map from data alone if the reference knows the physics."""
    recipes = {"optimal linear": Recipe()}
    if physics := data.physics:
        known = Recipe.checked(
            True,
            "auto",
            physics.get("operator"),
            physics.get("task"),
            physics.get("noise_std"),
            None,
        )
        recipes = {"optimal linear, known operator": known, "optimal linear, from data": Recipe()}
    if not cache:
        return [_fit(name, recipe, data, rank) for name, recipe in recipes.items()]
    key = hashlib.sha256(repr([linbench.__version__, data.task.family]).encode())
    for name, array in data.arrays.items():
        key.update(repr([name, array.shape, array.dtype]).encode())
        key.update(np.ascontiguousarray(array).data)
    forms = []
    for name, recipe in recipes.items():
        if recipe.physics is not None:
            key.update(
                recipe.physics.signature(*as_pair(*(side[:2] for side in data.splits["train"])))
            )
        key.update(name.encode())
        path = _cache_folder(data.data_dir) / f"{key.hexdigest()[:24]}-r{rank}.safetensors"
        forms.append(_read(path, name, rank) or _write(path, _fit(name, recipe, data, rank)))
    return forms


def _fit(name: str, recipe: Recipe, data: TaskData, rank: int) -> ClosedForm:
    train = data.splits["train"]
    if data.task.family == "market":  # there, validation is carved out of the training days
        train = Split(*map(torch.cat, zip(*data.open.values(), strict=True)))
    start, pairs = time.perf_counter(), TrainingPairs(recipe)
    pairs.check(train.inputs[:256], train.targets[:256], rank, len(train.inputs))
    pairs.add(*train)
    fitted = recipe.solve(*pairs.problems(), rank)
    seconds = time.perf_counter() - start
    curve = fitted.every_rank.rank_curve(*data.splits["test"])
    return ClosedForm(name, Baselines(fitted.held_out, rank, fitted.floor_mse), curve, seconds)


def _cache_folder(data_dir: PathLike | None) -> Path:
    for folder in (data_folder(data_dir), data_folder()):
        if not folder.exists() or (os.access(folder, os.W_OK) and folder.stat().st_mode & 0o222):
            return folder / _CACHE
    return platformdirs.user_cache_path("linbench") / _CACHE


def _read(path: Path, name: str, rank: int) -> ClosedForm | None:
    try:
        facts = json.loads(path.with_suffix(".json").read_bytes())
        if facts.pop("seal") != _seal(path, facts):
            return None
        baselines = Baselines(load(path), rank, facts["floor_mse"])
        return ClosedForm(name, baselines, np.array(facts["curve"]), facts["seconds"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None


def _write(path: Path, form: ClosedForm) -> ClosedForm:
    facts = {
        "floor_mse": form.baselines.floor_mse,
        "seconds": form.seconds,
        "curve": form.curve.tolist(),
    }
    try:
        form.baselines.every_rank.save(path)
        write_text(path.with_suffix(".json"), json.dumps(facts | {"seal": _seal(path, facts)}))
    except OSError as error:
        warnings.warn(f"The baseline could not be cached ({error}).", stacklevel=2)
    return form


def _seal(path: Path, facts: dict) -> str:
    """A damaged cache would give a wrong baseline without a word."""
    return hashlib.sha256(path.read_bytes() + json.dumps(facts).encode()).hexdigest()
