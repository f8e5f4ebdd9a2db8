"""Score predictions beside a baseline's. The callback, `compare` and the leaderboard all use it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from linbench.baseline.samples import EPS64
from linbench.comparison.baselines import Baselines
from linbench.comparison.report import Report
from linbench.comparison.team import ALONE, Team
from linbench.errors import LinbenchError
from linbench.metrics.errors import PairedErrors, sample_errors

_EXAMPLES = 4


class Examples(NamedTuple):
    """The first few samples scored."""

    inputs: Tensor
    targets: Tensor
    baseline: Tensor
    model: Tensor


class _Known(NamedTuple):
    """What the model has no part in, for one batch."""

    errors: list[np.ndarray]  # of the baseline, of zero, and of the input if it has that size
    curve_sum: np.ndarray | float


class Scorer:
    """One pass over one held-out split.

    Batches that an `earlier` pass saw do not meet the same baseline again. A `curve` stands in for
    that of the baselines, which may then end at their own rank.
    """

    def __init__(
        self,
        baselines: Baselines,
        *,
        earlier: "Scorer | None" = None,
        curve: np.ndarray | None = None,
        team: Team = ALONE,
    ) -> None:
        self.baselines = baselines
        self.examples: Examples | None = None
        self._errors = PairedErrors(sync_on_compute=team.distributed)
        self._given_curve, self._team = curve, team
        self._curve_sum = np.zeros(baselines.every_rank.rank + 1)
        self._eps = EPS64
        self._known: dict[tuple, _Known] = {}
        self._recalled: dict[tuple, _Known] = (
            earlier._known if earlier and earlier.baselines is baselines else {}
        )

    @torch.no_grad()
    def update(self, inputs: Tensor, targets: Tensor, predictions: Tensor) -> None:
        same, inputs = targets is inputs, inputs.detach().cpu()
        targets = inputs if same else targets.detach().cpu()
        key = (_digest(inputs),) if same else (_digest(inputs), _digest(targets))
        known = self._known[key] = self._recalled.get(key) or self._baseline_on(inputs, targets)
        self._curve_sum += known.curve_sum
        self._errors.update(sample_errors(predictions, targets), *known.errors)
        for data in (inputs, targets):
            if data.is_floating_point():
                self._eps = max(self._eps, torch.finfo(data.dtype).eps)
        if self.examples is None:
            x, y, model = (
                t[:_EXAMPLES] for t in (inputs, targets, predictions.reshape(targets.shape))
            )
            shown = x, y, self.baselines.held_out(x).reshape(y.shape), model
            self.examples = Examples(*(t.detach().cpu().float().clone() for t in shown))

    def _baseline_on(self, inputs: Tensor, targets: Tensor) -> _Known:
        baseline = self.baselines.held_out
        sizes = len(baseline.input_mean), len(baseline.target_mean)
        if (inputs[0].numel(), targets[0].numel()) != sizes:
            raise LinbenchError(
                f"These samples map {tuple(inputs.shape[1:])} to {tuple(targets.shape[1:])}, but "
                f"the baseline maps {baseline.input_shape} to {baseline.output_shape}. "
                "A linear map needs the same sizes in training and evaluation."
            )
        wide = inputs.double()
        wanted = wide if targets is inputs else targets.double()
        rivals = [baseline(wide), torch.zeros_like(wanted)] + [wide] * (sizes[0] == sizes[1])
        errors = [sample_errors(rival, wanted) for rival in rivals]
        if self._given_curve is not None:
            return _Known(errors, 0.0)
        return _Known(errors, len(wide) * self.baselines.every_rank.rank_curve(wide, wanted))

    def report(
        self, split: str, *, block_size: int | None = None, notes: tuple[str, ...] = ()
    ) -> Report | None:
        """None if nothing was scored. In a distributed run, call it in each process."""
        own = {"curve": self._curve_sum, "count": np.array([self._errors.samples])}
        own["eps"] = np.array([self._eps])
        states = self._team.gather(own)
        errors = self._errors.compute() if sum(state["count"][0] for state in states) else None
        if errors is None:
            return None
        curve = self._given_curve
        if curve is None:
            curve = np.sum([s["curve"] for s in states], axis=0) / sum(
                s["count"][0] for s in states
            )
        eps = max(state["eps"][0] for state in states)
        _, linear, target_power, *identity = errors.mean(axis=1)
        rounding = eps**2 * target_power + 1e-12 * curve[0]
        rivals = {"the training mean": curve[0]}
        if lower := int(np.argmin(curve[: self.baselines.rank])):
            rivals[f"a linear map of rank {lower}"] = curve[lower]
        if identity and self.baselines.rank >= self.baselines.max_rank:
            rivals["the input itself"] = identity[0]
        notes += tuple(
            f"Caution: {rival} (MSE {mse:.4e}) beats the baseline, which had too few "
            "training samples or unlike ones. The gap flatters the model."
            for rival, mse in rivals.items()
            if mse + rounding < 0.98 * linear
        )
        return Report(
            split=split,
            rank=self.baselines.rank,
            train_floor_mse=self.baselines.floor_mse,
            ridge=self.baselines.held_out.ridge,
            curve=curve,
            model_errors=errors[0],
            baseline_errors=errors[1],
            notes=notes,
            _rounding=float(rounding),
            _block_size=block_size,
        )


def _digest(data: Tensor) -> tuple:
    content = data.flatten().contiguous().view(torch.uint8).numpy()
    return data.shape, data.dtype, xxh3_128_digest(content.data)
