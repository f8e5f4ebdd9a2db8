"""Score predictions beside a baseline's. The callback, `compare` and the leaderboard all use it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from linbench.baseline.gather import gather
from linbench.baseline.samples import EPS64
from linbench.callback.baselines import Baselines
from linbench.callback.report import Report
from linbench.errors import LinbenchError
from linbench.metrics.errors import PairedErrors

_EXAMPLES = 4


class Examples(NamedTuple):
    """The first few samples scored."""

    inputs: Tensor
    targets: Tensor
    baseline: Tensor
    model: Tensor


class Scorer:
    """One pass over one held-out split.

    The error by rank costs more than all else, so `curve` can hand over an earlier pass's.
    """

    def __init__(
        self,
        baselines: Baselines,
        *,
        curve: np.ndarray | None = None,
        distributed: bool = False,
    ) -> None:
        self.baselines = baselines
        self.examples: Examples | None = None
        self._errors = PairedErrors(sync_on_compute=distributed)
        self._earlier_curve, self._distributed = curve, distributed
        self._curve_sum = np.zeros(baselines.every_rank.rank + 1)
        self._eps = EPS64

    @torch.no_grad()
    def update(self, inputs: Tensor, targets: Tensor, predictions: Tensor) -> None:
        baseline = self.baselines.held_out
        sizes = len(baseline.input_mean), len(baseline.target_mean)
        if (inputs[0].numel(), targets[0].numel()) != sizes:
            raise LinbenchError(
                f"These samples map {tuple(inputs.shape[1:])} to {tuple(targets.shape[1:])}, but "
                f"the baseline maps {baseline.input_shape} to {baseline.output_shape}. "
                "A linear map needs the same sizes in training and evaluation."
            )
        for data in (inputs, targets):
            if data.is_floating_point():
                self._eps = max(self._eps, torch.finfo(data.dtype).eps)
        wide = inputs.cpu().double()
        wanted = wide if targets is inputs else targets.cpu().double()
        linear = baseline(wide)
        rivals = [wide] if sizes[0] == sizes[1] else []
        if self._earlier_curve is None:
            self._curve_sum += len(wide) * self.baselines.every_rank.rank_curve(wide, wanted)
        self._errors.update(wanted, predictions, linear, *rivals)
        if self.examples is None:
            shown = (
                wide,
                wanted,
                linear.reshape(targets.shape),
                predictions.reshape(targets.shape),
            )
            self.examples = Examples(*(t[:_EXAMPLES].detach().cpu().float().clone() for t in shown))

    def report(
        self, split: str, *, block_size: int = 1, notes: tuple[str, ...] = ()
    ) -> Report | None:
        """None if nothing was scored. In a distributed run, call it in each process."""
        own = {"curve": self._curve_sum, "count": np.array([self._errors.samples])}
        own["eps"] = np.array([self._eps])
        states = gather(own) if self._distributed else [own]
        errors = self._errors.compute() if sum(state["count"][0] for state in states) else None
        if errors is None:
            return None
        curve = self._earlier_curve
        if curve is None:
            curve = np.sum([s["curve"] for s in states], axis=0) / sum(
                s["count"][0] for s in states
            )
        eps = max(state["eps"][0] for state in states)
        rounding = eps**2 * errors.target_power + 1e-12 * curve[0]
        _, linear, *identity = errors.mse
        for rival, mse in zip(
            ["the training mean", "the input itself"], [curve[0], *identity], strict=False
        ):
            full = self.baselines.rank >= self.baselines.max_rank
            if mse + rounding < 0.98 * linear and (full or rival == "the training mean"):
                notes += (
                    f"Caution: {rival} (MSE {mse:.4e}) beats the baseline, which had too few "
                    "training samples or unlike ones. The gap flatters the model.",
                )
        return Report(
            split=split,
            rank=self.baselines.rank,
            train_floor_mse=self.baselines.floor_mse,
            ridge=self.baselines.held_out.ridge,
            curve=curve,
            model_errors=errors.by_sample[0],
            baseline_errors=errors.by_sample[1],
            notes=notes,
            _rounding=float(rounding),
            _block_size=block_size,
        )
