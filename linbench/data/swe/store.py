"""The cache of simulations: one folder per configuration, one NetCDF file per run of samples.

A file appears only when complete, so a killed run resumes at the first missing one.
"""

import dataclasses
import hashlib
import json
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from filelock import FileLock
from rich.progress import MofNCompleteColumn

from linbench.data.progress import progress_bar
from linbench.data.swe import physics
from linbench.data.swe.initial import families, initial_states
from linbench.data.swe.solver import simulate
from linbench.errors import LinbenchError
from linbench.storage import atomic_path

# Part of every folder's key: raise it when the layout, the solver or the initial states change.
FORMAT_VERSION = 1
_CELLS_PER_FILE = 2**20  # 25 MB: the allocator reuses blocks of this size


@dataclasses.dataclass(frozen=True)
class Configuration:
    """Everything that decides the simulations. Noise, scaling and the task come after them."""

    grid_size: int
    steps: int
    dt: float
    seed: int
    sizes: dict[str, int]

    def attributes(self) -> dict[str, int | float]:
        """The parameters that each file records."""
        return {
            "format_version": FORMAT_VERSION,
            "grid_size": self.grid_size,
            "steps": self.steps,
            "dt": self.dt,
            "seed": self.seed,
            "length": physics.LENGTH,
            "depth": physics.DEPTH,
            "gravity": physics.GRAVITY,
            "coriolis": physics.CORIOLIS,
            "coriolis_slope": physics.CORIOLIS_SLOPE,
        } | {f"n_{split}": size for split, size in self.sizes.items()}

    def key(self) -> str:
        """A folder name that no other configuration has."""
        digest = hashlib.sha256(json.dumps(self.attributes(), sort_keys=True).encode())
        return f"{self.grid_size}x{self.grid_size}-{digest.hexdigest()[:12]}"


class _Shard(NamedTuple):
    split: str
    samples: range
    path: Path


class Store:
    """Reads the simulations of one configuration, and runs those that are missing."""

    def __init__(
        self, root: Path, config: Configuration, *, device: str | torch.device, progress: bool
    ) -> None:
        self.config, self.device, self.progress = config, device, progress
        self.folder = root / "swe" / config.key()
        self._writable = True

    def fill(self, splits: Iterable[str]) -> None:
        """Simulate and write every missing file of these splits, if the folder can be written."""
        shards = [shard for split in splits for shard in self._shards(split)]
        if not self._writable:
            return
        try:
            if not _missing(shards):
                return
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / ".lock"):
                for abandoned in self.folder.glob(".*.partial"):
                    abandoned.unlink()
                self._write(_missing(shards))
        except OSError as error:
            self._writable = False
            warnings.warn(
                f"Cannot write to {self.folder} ({error.strerror or error}); simulating in memory. "
                "Pass a writable data_dir to keep the simulations.",
                stacklevel=2,
            )

    def load(self, split: str) -> tuple[np.ndarray, np.ndarray]:
        """The initial and final states of a split, each (samples, 3, N, N), free of noise."""
        self.fill([split])
        shards, n = self._shards(split), self.config.grid_size
        shape = (self.config.sizes[split], 3, n, n)
        initial, final = np.empty(shape, np.float32), np.empty(shape, np.float32)
        missing = _missing(shards)
        with progress_bar(MofNCompleteColumn(), show=self.progress and bool(missing)) as bar:
            task = bar.add_task(f"Simulating shallow water ({split})", total=len(initial))
            for shard in shards:
                rows = slice(shard.samples.start, shard.samples.stop)
                states = self._simulate(shard) if shard in missing else self._read(shard)
                initial[rows], final[rows] = states[:, 0], states[:, 1]
                bar.advance(task, len(states))
        return initial, final

    def _shards(self, split: str) -> list[_Shard]:
        samples = range(self.config.sizes[split])
        size = max(1, _CELLS_PER_FILE // self.config.grid_size**2)
        return [
            _Shard(split, samples[start : start + size], self.folder / f"{split}-{start:06d}.nc")
            for start in samples[::size]
        ]

    def _simulate(self, shard: _Shard) -> np.ndarray:
        """States indexed [sample, time, channel, x, y]."""
        config = self.config
        initial = initial_states(shard.split, shard.samples, config.grid_size, config.seed)
        final = simulate(initial, config.steps, dt=config.dt, device=self.device)
        return np.stack([initial, final], axis=1)

    def _write(self, shards: list[_Shard]) -> None:
        total = sum(len(shard.samples) for shard in shards)
        with (
            progress_bar(MofNCompleteColumn(), show=self.progress and total > 0) as bar,
            ThreadPoolExecutor(1) as writer,
        ):
            task = bar.add_task("Simulating shallow water", total=total)
            saving = writer.submit(lambda: None)
            for shard in shards:
                states = self._simulate(shard)  # while the previous file is written
                saving.result()
                saving = writer.submit(self._save, shard, states)
                bar.advance(task, len(shard.samples))
            saving.result()

    def _save(self, shard: _Shard, states: np.ndarray) -> None:
        dataset = self._labelled(shard, states)
        checksummed = {"fletcher32": True, "chunksizes": dataset["eta"].shape}
        encoding = dict.fromkeys(physics.CHANNELS, checksummed)
        # In memory first: HDF5 does not recover from a full disk.
        content = dataset.to_netcdf(engine="h5netcdf", encoding=encoding)
        with atomic_path(shard.path) as partial:
            partial.write_bytes(content)

    def _labelled(self, shard: _Shard, states: np.ndarray) -> xr.Dataset:
        config, points = self.config, physics.axis(self.config.grid_size)
        meanings = (
            "surface height above rest, at the cell's centre",
            "velocity along x, on the cell's east face",
            "velocity along y, on the cell's north face",
        )
        dims = ("sample", "time", "x", "y")
        return xr.Dataset(
            {
                name: (dims, states[:, :, c], {"units": physics.UNITS[c], "long_name": meanings[c]})
                for c, name in enumerate(physics.CHANNELS)
            },
            coords={
                "sample": np.array(shard.samples),
                "family": ("sample", families(shard.split, shard.samples)),
                "time": ("time", [0.0, config.steps * config.dt], {"units": "s"}),
                "x": ("x", points, {"units": "m"}),
                "y": ("y", points, {"units": "m"}),
            },
            attrs=config.attributes() | {"split": shard.split},
        )

    def _read(self, shard: _Shard) -> np.ndarray:
        expected = self.config.attributes() | {"split": shard.split}
        remedy = "Delete it and it will be simulated again."
        try:
            with shard.path.open("rb") as file:
                dataset = xr.load_dataset(file, engine="h5netcdf", decode_timedelta=False)
            samples = dataset["sample"].values.tolist()
            states = np.stack([dataset[name].values for name in physics.CHANNELS], axis=2)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise LinbenchError(f"{shard.path} is truncated or damaged. {remedy}") from error
        if dataset.attrs != expected or samples != list(shard.samples):
            raise LinbenchError(
                f"{shard.path} holds other simulations than its name says. {remedy}"
            )
        return states


def _missing(shards: list[_Shard]) -> list[_Shard]:
    return [shard for shard in shards if not shard.path.is_file()]
