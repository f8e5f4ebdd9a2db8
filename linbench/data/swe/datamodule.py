"""Simulated shallow water as (input, target) pairs."""

from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from typing_extensions import override

from linbench.data.base import Split, SplitDataModule, require_memory
from linbench.data.noise import noise_level, sample_noise
from linbench.data.swe import initial, physics
from linbench.data.swe.solver import simulate
from linbench.data.swe.store import Configuration, Store
from linbench.errors import LinbenchError, whole_number
from linbench.storage import PathLike, data_folder

# The states that are each task's input and target.
_TASKS = {
    "inverse": ("final", "initial"),
    "forward": ("initial", "final"),
    "step": ("final", "later"),
}
_NOISE_CHUNK = 256  # samples whose noise is drawn at once
_PAPER_GRID_SIZE, _PAPER_STEPS = 64, 1500
# 21 intervals for the paper's 63, so that exactly 500 steps reach the same time.
_SMALL: dict[str, Any] = {
    "grid_size": 22,
    "n_train": 2000,
    "n_val": 400,
    "n_test": 400,
    "n_unseen": 200,
}


class ShallowWaterDataModule(SplitDataModule):
    """Initial states of a shallow basin, paired with a noisy view of it about 21 hours later.

    The defaults are the paper's experiment, with a validation split added. Inputs and targets are
    (3, N, N) float32 with channels η, u, v. Targets are always in physical units. The "unseen"
    split holds two families of initial state that the other splits lack.

    Args:
        task: "inverse" maps the noisy final state to the initial one, "forward" the reverse.
            "step" maps the final state to the state a tenth as many steps later.
        grid_size: N, the points along each side.
        steps: By default, as many as reach the paper's end time: 1,500 on its 64×64 grid.
        dt: Seconds per step; by default 0.1·dx/√(gH).
        n_train, n_val, n_test, n_unseen: Simulations in each split. 0 leaves a split out, except
            the training split.
        noise: The noise's standard deviation, as a fraction of half of each channel's range over
            the final training states. By default 0.1, and 0 for "step".
        scale_inputs: Divide each input channel by half its range over the training split. By
            default they are, except for "step", whose inputs and targets have the same units.
        data_dir: Where simulations are kept. If it cannot be written they stay in memory.
        device: Where to simulate; see `simulate`.
        progress: Show a bar on stderr while simulating.
        seed: Fixes the initial states, the noise and the shuffling.
    """

    channel_names = physics.CHANNELS

    def __init__(
        self,
        *,
        task: str = "inverse",
        grid_size: int = 64,
        steps: int | None = None,
        dt: float | None = None,
        n_train: int = 10_000,
        n_val: int = 1_000,
        n_test: int = 2_000,
        n_unseen: int = 1_000,
        noise: float | None = None,
        scale_inputs: bool | None = None,
        data_dir: PathLike | None = None,
        device: str = "auto",
        progress: bool = True,
        batch_size: int = 80,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        if task not in _TASKS:
            raise LinbenchError(f"Shallow water has no task {task!r}. Choose from {(*_TASKS,)}.")
        if noise is None:
            noise = 0.0 if task == "step" else 0.1
        self.task, self.noise = task, noise_level("noise", noise)
        self.scale_inputs = task != "step" if scale_inputs is None else scale_inputs
        self.grid_size = n = whole_number("grid_size", grid_size, physics.MIN_GRID_SIZE)
        self.dt = physics.time_step(n, dt, height=initial.MAX_HEIGHT, current=0)
        if steps is None:
            paper_dt = physics.time_step(_PAPER_GRID_SIZE, None, height=0, current=0)
            steps = round(_PAPER_STEPS * paper_dt / self.dt)
        self.steps = whole_number("steps", steps, 1)
        sizes = {
            "train": whole_number("n_train", n_train, 1),
            "val": whole_number("n_val", n_val, 0),
            "test": whole_number("n_test", n_test, 0),
            "unseen": whole_number("n_unseen", n_unseen, 0),
        }
        require_memory(
            sum(sizes.values()) * 2 * 3 * n * n * 4,  # two states of three float32 fields
            f"{sum(sizes.values()):,} simulations on a {n}×{n} grid",
            "Lower grid_size or n_train.",
        )
        self.split_names = tuple(name for name, size in sizes.items() if size)
        config = Configuration(n, self.steps, self.dt, self.seed, sizes)
        self._store = Store(data_folder(data_dir), config, device=device, progress=progress)
        self._ranges: dict[str, Tensor] = {}

    @classmethod
    def small(cls, **overrides: Any) -> Self:
        """`swe-small`: the same basin and end time on a 22×22 grid, simulated in seconds."""
        return cls(**(_SMALL | overrides))

    @property
    def folder(self) -> Path:
        """Where this configuration's NetCDF files are kept."""
        return self._store.folder

    @property
    def input_range(self) -> Tensor:
        """Each channel's (min, max) over the training inputs, before noise and scaling: (3, 2)."""
        return self._range(_TASKS[self.task][0])

    @property
    def target_range(self) -> Tensor:
        """Each channel's (min, max) over the training targets, before noise: (3, 2)."""
        return self._range(_TASKS[self.task][1])

    def families(self, name: str) -> list[str]:
        """The family of initial state of each sample in a split."""
        self._check_split(name)
        return initial.families(name, range(self._store.config.sizes[name]))

    @override
    def prepare_data(self) -> None:
        self._store.fill(self.split_names)

    @override
    def load_split(self, name: str) -> Split:
        start, end = map(torch.from_numpy, self._store.load(name))
        states = {"initial": start, "final": end}
        if self.task == "step":
            lead = max(1, self.steps // 10)
            states["later"] = simulate(end, lead, dt=self.dt, device=self._store.device)
        if name == "train":
            self._ranges = {when: _channel_range(state) for when, state in states.items()}
        noise_std = self._noise_std()
        for first in range(0, len(end), _NOISE_CHUNK):
            chunk = end[first : first + _NOISE_CHUNK]
            indices = range(first, first + len(chunk))
            chunk.addcmul_(sample_noise(self.seed, name, indices, end.shape[1:]), noise_std)
        inputs, targets = (states[when] for when in _TASKS[self.task])
        if self.scale_inputs:
            scale = _half_width(self.input_range)
            inputs /= torch.where(scale > 0, scale, 1.0)
        return Split(inputs, targets)

    @override
    def target_noise(self, name: str) -> Tensor | None:
        self._check_split(name)
        if self.task != "forward" or not self.noise:
            return None
        count, *shape = self.split(name).targets.shape
        return sample_noise(self.seed, name, range(count), shape).mul_(self._noise_std())

    def _noise_std(self) -> Tensor:
        """The standard deviation of the noise on a final state, by channel: (3, 1, 1)."""
        return self.noise * _half_width(self._range("final"))

    def _range(self, state: str) -> Tensor:
        if not self._ranges:
            self.split("train")
        return self._ranges[state].clone()


def _channel_range(states: Tensor) -> Tensor:
    return torch.stack([states.amin((0, 2, 3)), states.amax((0, 2, 3))], dim=1)


def _half_width(ranges: Tensor) -> Tensor:
    return ranges.diff().view(-1, 1, 1) / 2
