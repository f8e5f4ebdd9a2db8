"""A task's data, in memory."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from linbench.baseline import as_pair, check_finite
from linbench.comparison import sandbox
from linbench.comparison.compare import plain_pair
from linbench.comparison.groups import Labeller
from linbench.data.base import Split, SplitDataModule
from linbench.errors import LinbenchError
from linbench.leaderboard.results.result import SKETCH_SIZE, Fingerprint
from linbench.leaderboard.tasks import Task, find_task
from linbench.storage import PathLike

OPEN_SPLITS = ("train", "val")  # those whose targets a model may see

# Two sets of data are the same if they differ by less than this share of their spread.
_TOLERANCE = 1e-3  # machines round differently
_PRICE_TOLERANCE = 1e-2  # adjusted prices are rounded anew after each dividend
_CHUNK_ELEMENTS = 2**22


@dataclass(frozen=True)
class TaskData:
    """A task's splits. `physics` holds the `operator`, `task` and `noise_std`, if known."""

    task: Task
    splits: dict[str, Split]
    batch_size: int
    physics: dict[str, Any]
    data_dir: PathLike | None
    groups: dict[str, np.ndarray] = field(default_factory=dict)  # by split, a code for each sample
    notes: tuple[str, ...] = ()  # on the test split
    # Of a rollout task, by split. Its test split then pairs each first state with all later ones.
    trajectories: dict[str, Tensor] = field(default_factory=dict)
    # By scored split, the targets without their noise, where the DataModule knows that noise.
    noise_free_targets: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def load(cls, task: Task, data_dir: PathLike | None) -> "TaskData":
        module = task.data(data_dir=data_dir)
        notes: tuple[str, ...]
        if isinstance(module, SplitDataModule):
            module.prepare_data()
            splits, batch_size = {n: module.split(n) for n in module.split_names}, module.batch_size
            groups, notes = _groups_of_splits(task, splits), ()
            noise_free = _noise_free_targets(module)
        else:
            splits, batch_size, groups, notes = _read_loaders(module, task)
            noise_free = {}
        if missing := [name for name in ("train", "test") if name not in splits]:
            raise LinbenchError(f"{task.id} has no {missing[0]} samples. Give its DataModule some.")
        physics = task.physics
        if task.family == "images" and module.task != "autoencode":
            physics = {name: getattr(module, name) for name in ("operator", "task", "noise_std")}
        if task.family != "rollout":
            return cls(
                task,
                splits,
                batch_size,
                physics,
                data_dir,
                groups,
                notes,
                noise_free_targets=noise_free,
            )
        trajectories = {name: module.trajectories(name) for name in splits}
        splits["test"] = Split(trajectories["test"][:, 0], trajectories["test"][:, 1:])
        return cls(task, splits, batch_size, physics, data_dir, trajectories=trajectories)

    @property
    def open(self) -> dict[str, Split]:
        return {name: split for name, split in self.splits.items() if name in OPEN_SPLITS}

    @property
    def scored(self) -> dict[str, Split]:
        return {name: split for name, split in self.splits.items() if name not in OPEN_SPLITS}

    @property
    def max_rank(self) -> int:
        return min(side[0].numel() for side in self.splits["train"])

    @property
    def has_bottleneck(self) -> bool:
        return self.task.rank < self.max_rank

    @cached_property
    def target_mean(self) -> Tensor:
        """The mean of the training targets: flat, in float64."""
        return torch.from_numpy(self.arrays["train_targets"].mean(0, np.float64).ravel())

    def has_training_size(self, name: str) -> bool:
        sides = zip(self.splits[name], self.splits["train"], strict=True)
        return all(side.shape[1:] == trained.shape[1:] for side, trained in sides)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Each split's sides as NumPy views. Not cached: ddp_spawn frees the tensors' memory."""
        return {
            f"{name}_{side}": values.numpy()
            for name, split in self.splits.items()
            for side, values in split._asdict().items()
        }

    @cached_property
    def fingerprint(self) -> Fingerprint:
        sketches = {name: _sketch(array) for name, array in self.arrays.items()}
        return Fingerprint(
            shapes={name: list(array.shape) for name, array in self.arrays.items()},
            spreads={name: spread for name, (spread, _) in sketches.items()},
            sketches={name: sketch for name, (_, sketch) in sketches.items()},
            tolerance=_PRICE_TOLERANCE if self.task.id == "market/autoencode" else _TOLERANCE,
        )


def task_data(task: str | Task, *, data_dir: PathLike | None = None) -> dict[str, np.ndarray]:
    """A task's arrays for any framework: `train_inputs`, `train_targets`, `val_inputs`, ...

    The scored splits, such as "test", have inputs only.
    """
    data = TaskData.load(find_task(task), data_dir)
    hidden = {f"{name}_targets" for name in data.scored}
    return {name: array.copy() for name, array in data.arrays.items() if name not in hidden}


def _sketch(array: np.ndarray) -> tuple[float, list[float]]:
    """The spread of X, and uᵀXv/√size for random signs u and v.

    For two arrays, the latter's mean square difference estimates their own.
    """
    count, width = len(array), array[0].size
    # One byte for each row and column: its eight bits are the signs of the eight projections.
    bits = np.frombuffer(hashlib.shake_128(b"linbench").digest(count + width), np.uint8)
    left, right = np.split(2.0 * np.unpackbits(bits).reshape(-1, SKETCH_SIZE) - 1, [count])
    mean, step = array.mean(axis=0, dtype=np.float64).ravel(), max(_CHUNK_ELEMENTS // width, 1)
    sketch, squares = np.zeros(SKETCH_SIZE), 0.0
    for at in range(0, count, step):  # in parts, since windows of a series are views
        part = array[at : at + step].astype(np.float64, order="C").reshape(-1, width)
        sketch += (left[at : at + step] * (part @ right)).sum(axis=0)
        part -= mean
        squares += float(np.vdot(part, part))
    return math.sqrt(squares / array.size), (sketch / math.sqrt(array.size)).tolist()


def _noise_free_targets(module: SplitDataModule) -> dict[str, Tensor]:
    found = {}
    for name in module.split_names:
        if name not in OPEN_SPLITS and (noise := module.target_noise(name)) is not None:
            found[name] = module.split(name).targets - noise
    return found


def _groups_of_splits(task: Task, splits: dict[str, Split]) -> dict[str, np.ndarray]:
    groups = {}
    for name, split in splits.items():
        given = task.groups if name == "test" else None
        labels = Labeller(given, split, unasked=name not in OPEN_SPLITS and not task.block_size)
        if (codes := labels.next(split, len(split.inputs))) is not None:
            groups[name] = codes.numpy()
        labels.finish()
    return groups


def _read_loaders(
    module: Any, task: Task
) -> tuple[dict[str, Split], int, dict[str, np.ndarray], tuple[str, ...]]:
    """The splits, the batch size, the test split's groups, and notes on those."""
    splits, batch_size = {}, 0
    groups: dict[str, np.ndarray] = {}
    with sandbox.seeded(0):
        module.prepare_data()
        for stage, names in [("fit", OPEN_SPLITS), ("test", ["test"])]:
            module.setup(stage)
            for name in names:
                given = task.groups if name == "test" else None
                unasked = name == "test" and not task.block_size
                labels = Labeller(given, _loader(module, name), unasked=unasked)
                pairs, codes = [], []
                for batch in labels.data:
                    has_ids = callable(task.groups) and isinstance(batch, tuple | list)
                    pairs.append(_copied_pair(batch[:2] if has_ids else batch))
                    codes.append(labels.next(batch, len(pairs[-1][0])))
                labels.finish()
                if pairs and all(each is not None for each in codes):
                    groups[name] = np.concatenate(codes)  # type: ignore[arg-type]
                if pairs:
                    splits[name] = Split(*(torch.cat(side) for side in zip(*pairs, strict=True)))
                    check_finite(*as_pair(*splits[name]))
                    batch_size = batch_size or len(pairs[0][0])
    return splits, batch_size, groups, labels.notes


def _loader(module: Any, name: str) -> Any:
    try:
        loader = getattr(module, f"{name}_dataloader")()
    except MisconfigurationException:
        return []
    loaders = list(loader.values()) if isinstance(loader, dict) else loader
    if isinstance(loaders, list | tuple) and any(hasattr(item, "dataset") for item in loaders):
        if len(loaders) > 1:
            raise LinbenchError(f"A task has one {name} loader; register a task for each.")
        return loaders[0]
    return [] if loader is None else loader


def _copied_pair(batch: Any) -> list[Tensor]:
    pair = plain_pair(batch, "Make the task's loaders yield (input, target) floats.")
    wide = [torch.promote_types(side.dtype, torch.float32) for side in pair]
    return [
        side.detach().to("cpu", dtype, copy=True) for side, dtype in zip(pair, wide, strict=True)
    ]
