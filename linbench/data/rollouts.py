"""Simulated trajectories, for models that learn one step and are judged on many."""

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from linbench.data import dynamics
from linbench.data.base import Split, SplitDataModule, require_memory
from linbench.errors import LinbenchError, whole_number

_BYTES_PER_POINT = 24  # in float64: the modes, their stacked copy, and the states


class RolloutDataModule(SplitDataModule):
    """Burgers' or the Kuramoto-Sivashinsky equation, by the protocol of APEBench.

    A batch pairs states with the next ones, each (1, 160) in float32. `trajectories(split)` gives
    what `compare_rollout` takes. The data is simulated when first used, in about a second.

    Args:
        name: "burgers" or "kuramoto-sivashinsky".
        n_train, n_val, n_test: The trajectories in each split. APEBench has no validation split.
        train_steps: The length of a training trajectory, after its first state.
        steps: That of the others.
        seed: Fixes the initial states and the shuffling.

    Example:
        >>> tuple(RolloutDataModule("burgers").trajectories("test").shape)
        (30, 101, 1, 160)
    """

    name: str
    names = tuple(dynamics.EQUATIONS)

    def __init__(
        self,
        name: str,
        *,
        n_train: int = 50,
        n_val: int = 20,
        n_test: int = 30,
        train_steps: int = 50,
        steps: int = 100,
        batch_size: int = 20,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        self.name = str(name).lower()
        if self.name not in self.names:
            raise LinbenchError(f"There is no equation {name!r}. Choose from {self.names}.")
        steps = whole_number("steps", steps, 1)
        self._sizes = {
            "train": (
                whole_number("n_train", n_train, 1),
                whole_number("train_steps", train_steps, 1),
            ),
            "val": (whole_number("n_val", n_val, 1), steps),
            "test": (whole_number("n_test", n_test, 1), steps),
        }
        warm_up = dynamics.EQUATIONS[self.name].warm_up
        states = sum(count * (length + warm_up) for count, length in self._sizes.values())
        require_memory(
            states * dynamics.POINTS * _BYTES_PER_POINT, f"{states:,} states", "Ask for fewer."
        )
        self._trajectories: dict[str, Tensor] = {}

    def trajectories(self, name: str) -> Tensor:
        """A whole split, as (trajectories, time, 1, 160)."""
        self._check_split(name)
        if name not in self._trajectories:
            (count, steps), equation = self._sizes[name], dynamics.EQUATIONS[self.name]
            rng = np.random.default_rng([self.seed, self.split_names.index(name), dynamics.POINTS])
            start = dynamics.initial_states(count, rng)
            states = dynamics.evolve(equation, start, equation.warm_up + steps)
            self._trajectories[name] = torch.tensor(states[:, -steps - 1 :, None]).float()
        return self._trajectories[name]

    @override
    def load_split(self, name: str) -> Split:
        states = self.trajectories(name)
        return Split(states[:, :-1].flatten(0, 1), states[:, 1:].flatten(0, 1))

    @override
    def groups(self, name: str) -> np.ndarray:
        """The trajectory of each pair of a split."""
        self._check_split(name)
        count, steps = self._sizes[name]
        return np.repeat(np.arange(count), steps)
