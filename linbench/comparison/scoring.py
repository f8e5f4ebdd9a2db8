"""Score predictions beside a baseline's. The callback, `compare` and the leaderboard all use it."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from xxhash import xxh3_128_digest

from linbench.baseline import EPS64, Baselines, Resized, among, as_pair, fingerprints, same_layout
from linbench.comparison import cautions, rival
from linbench.comparison.breakdown import Axes, axes_of
from linbench.comparison.examples import ExamplePicker, Examples
from linbench.comparison.near_copies import HELD_OUT_ROWS, InputSample
from linbench.comparison.observation import Observation
from linbench.comparison.process_group import SINGLE_PROCESS, ProcessGroup
from linbench.comparison.report import Report
from linbench.comparison.subsample import Subsample
from linbench.comparison.wording import not_examined
from linbench.errors import LinbenchError, ProbeError
from linbench.metrics.errors import PairedErrors, Tally, relative_l2, tally

SOLVER_ROUNDING = 1e-12  # of the training mean's MSE: what a solve leaves of an exact map's
_CLEARLY_BETTER = 0.02  # a simpler map that gains this share of the baseline's error gets a caution


class _BySample(NamedTuple):
    """Weighted sums over each sample's elements. NaN stands for a rival that does not apply."""

    model: np.ndarray
    model_absolute: np.ndarray
    baseline: np.ndarray
    baseline_absolute: np.ndarray
    dense: np.ndarray
    identity: np.ndarray
    power: np.ndarray  # of the targets
    weight: np.ndarray
    in_training: np.ndarray
    group: np.ndarray  # its code


class _Known(NamedTuple):
    """What the model has no part in, for one batch."""

    baseline: Tally
    others: tuple[np.ndarray, ...]  # `_BySample` from `dense` to `in_training`
    curve_sum: np.ndarray
    note: str | None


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
        processes: ProcessGroup = SINGLE_PROCESS,
    ) -> None:
        self.baselines = baselines
        self._picker = ExamplePicker()
        self.inputs = InputSample(HELD_OUT_ROWS)  # to be compared with those of training
        self._errors = PairedErrors(sync_on_compute=processes.distributed)
        self._given_curve, self._processes = curve, processes
        self._axes: Axes | None = None
        self._sums: dict[str, np.ndarray] = {}  # over the samples: the curve, and errors by axis
        self._eps, self._decoded = EPS64, False
        self._notes: dict[str, None] = {}
        self._resized: dict[torch.Size, Resized | None] = {}
        self._subsample = Subsample(baselines.rank if self._bottleneck else 0)
        self._known: dict[tuple, _Known] = {}
        self._recalled: dict[tuple, _Known] = {}
        if earlier and earlier.baselines is baselines:
            self._recalled, self._axes = earlier._known, earlier._axes

    def update(self, inputs: Tensor, targets: Tensor, predictions: Tensor) -> None:
        self.add(Observation(inputs, targets, predictions))

    @torch.no_grad()
    def add(self, seen: Observation) -> None:
        seen = seen.on_cpu()
        assert seen.predictions is not None
        if self._axes is None:
            self._axes = axes_of(seen.inputs, seen.targets, seen.shapes)
        held = {
            id(t): t for t in (seen.inputs, seen.targets, seen.weights, seen.scale) if t is not None
        }
        key = tuple(map(_digest, held.values()))
        known = self._known[key] = self._recalled.get(key) or self._baseline_on(seen)
        model = self._tally(seen.predictions, seen)
        groups = np.full(len(seen.inputs), np.nan) if seen.groups is None else seen.groups.numpy()
        self._errors.update(*model[:2], *known.baseline[:2], *known.others, groups)
        self.inputs.add(seen)
        self._subsample.add(seen)
        self._accumulate("curve", known.curve_sum)
        for name, *sides in zip(Axes._fields, model.by_axis, known.baseline.by_axis, strict=True):
            if sides[0].size:
                self._accumulate(name, np.stack(sides))
        self._notes |= dict.fromkeys([*seen.notes, *filter(None, [known.note])])
        self._decoded |= seen.scale is not None
        for data in (seen.inputs, seen.targets):
            if data.is_floating_point():
                self._eps = max(self._eps, torch.finfo(data.dtype).eps)
        self._picker.add(seen, model.squared, known.baseline.squared)

    def _tally(self, predictions: Tensor, seen: Observation) -> Tally:
        return tally(predictions, seen.targets, seen.weights, seen.scale, self._axes or ())

    def _accumulate(self, name: str, values: np.ndarray) -> None:
        self._sums[name] = _added(self._sums[name], values) if name in self._sums else values

    def _baseline_on(self, seen: Observation) -> _Known:
        wide, dense = seen.inputs.double(), self.baselines.dense
        resized = self._resized_for(seen)
        if resized:
            level = self.baselines.held_out.target_mean.mean().expand(seen.targets.shape)
            curve_sum = self._tally(level, seen).squared.sum(keepdims=True)
            predictions = self._predict(seen)
        else:
            curve_sum, predictions = self._curve_sum_and_predictions(seen, wide)
        absent = np.full(len(wide), np.nan)
        weights = (
            None if seen.weights is None else seen.weights.double().reshape(len(wide), -1).numpy()
        )
        x, y = as_pair(seen.inputs, seen.targets)
        others = (
            absent if resized or dense is None else self._tally(dense(wide), seen).squared,
            self._tally(wide, seen).squared if x.rows.shape == y.rows.shape else absent,
            self._tally(torch.zeros_like(seen.targets), seen).squared,
            np.full(len(wide), y.rows.shape[1]) if weights is None else weights.sum(axis=1),
            among(fingerprints(x.rows, y.rows), self.baselines.fingerprints),
        )
        note = resized.note if resized else None
        return _Known(self._tally(predictions, seen), others, curve_sum, note)

    def _curve_sum_and_predictions(
        self, seen: Observation, wide: Tensor
    ) -> tuple[np.ndarray, Tensor]:
        """Both come from one pass through the baseline."""
        every_rank, mask = self.baselines.every_rank, seen.weights
        if seen.scale is not None:
            mask = seen.scale.double().square() * (1 if mask is None else mask)
        if mask is None and bool((every_rank.output_weights != 1).any()):
            mask = torch.ones_like(seen.targets)
        total = seen.targets.numel() if mask is None else float(mask.sum(dtype=torch.float64))
        if self._given_curve is not None or not total:
            return np.zeros(every_rank.rank + 1), self._predict(seen)
        wanted = wide if seen.targets is seen.inputs else seen.targets.double()
        curve, predictions = every_rank.curve_and_predictions(
            wide, wanted, self.baselines.rank, mask=mask
        )
        return total * curve, predictions

    def _predict(self, seen: Observation) -> Tensor:
        wide, resized = seen.inputs.double(), self._resized_for(seen)
        if resized is None:
            return self.baselines.held_out(wide)
        return torch.cat([resized.predict(sample.reshape(1, -1)) for sample in wide])

    def _resized_for(self, seen: Observation) -> Resized | None:
        """None for samples of the training size. A size's first batch settles how it is read."""
        baseline, shapes = self.baselines.held_out, seen.shapes
        if seen.inputs.shape[1:] not in self._resized:
            self._resized[seen.inputs.shape[1:]] = baseline.resized(seen.inputs)
        resized = self._resized[seen.inputs.shape[1:]]
        if resized:
            fits = resized.output_shape == shapes.targets
        else:
            fits = same_layout(shapes.inputs, baseline.input_shape)
            fits &= same_layout(shapes.targets, baseline.output_shape)
        if not fits:
            raise LinbenchError(
                f"These samples map {shapes.inputs} to {shapes.targets}, but the baseline maps "
                f"{baseline.input_shape} to {baseline.output_shape}. Only a convolution, a shared "
                "map or a map by modes can change size, and none under a bottleneck or with "
                "form='dense'. Evaluate on the sizes of training."
            )
        return resized

    @property
    def examples(self) -> Examples | None:
        return self._picker.examples(self._predict, self._axes, self._processes.size)

    def report(
        self, split: str, *, block_size: int | None = None, notes: tuple[str, ...] = ()
    ) -> Report | None:
        """None if nothing was scored. In a distributed run, call it in each process."""
        own_weight = self._own_rows().weight.sum()
        facts = np.array([self._eps, self._decoded, own_weight])
        states = self._processes.gather(self._sums | {"facts": facts})
        notes = self._processes.union([*notes, *self._notes, *self.baselines.held_out.notes])
        eps, decoded, _ = np.max([state["facts"] for state in states], axis=0)
        if not (weight := sum(state["facts"][2] for state in states)):
            return None
        rows = _BySample(*self._errors.compute())  # type: ignore[misc]
        repeated = np.flatnonzero(rows.in_training * rows.weight)
        groups = rows.group[rows.weight > 0]
        counted = np.stack(rows)[:, rows.weight > 0]
        rows = _BySample(*counted / rows.weight[rows.weight > 0].mean())
        curve = self._given_curve
        curve = _total(states, "curve") / weight if curve is None else curve
        rounding = eps**2 * rows.power.mean() + SOLVER_ROUNDING * curve[0]
        limit = (1 - _CLEARLY_BETTER) * rows.baseline.mean() - rounding
        notes += cautions.simpler_maps(self.baselines, curve, rows.identity.mean(), limit)
        notes += cautions.seen_in_training(repeated, len(rows.weight), split)
        notes += cautions.training_unknown(self.baselines, split)
        baseline, dense = self.baselines.held_out, float(rows.dense.mean())
        return Report(
            split=split,
            rank=self.baselines.rank,
            train_floor_mse=self.baselines.floor_mse,
            ridge=baseline.ridge,
            form=baseline.form,
            forms=dict(baseline.forms) or {baseline.form: float(rows.baseline.mean())},
            dense_mse=None if np.isnan(dense) else dense,
            curve=curve,
            model_errors=rows.model,
            baseline_errors=rows.baseline,
            measures=_measures(rows, relative=not decoded),
            gap_by_channel=_gaps(_total(states, "channel")),
            gap_by_lead_time=_gaps(_total(states, "lead_time")),
            notes=notes,
            _rounding=float(rounding),
            _block_size=block_size,
            _groups=None if np.isnan(groups).any() else groups,
        )

    def examined(self, report: Report) -> Report:
        """The report, with the nonlinear gap if the model would beat the baseline.

        In a distributed run, call it in each process.
        """
        if report.verdict == "beats":
            try:
                report = replace(report, _rival_errors=self.rival_errors())
            except ProbeError as error:
                report = replace(report, notes=(*report.notes, not_examined(error)))
        self.release()
        return report

    def rival_errors(self) -> np.ndarray:
        """Each sample's MSE under the blend of the baseline and the model's linear part."""
        own, failures = self._own_rows(), []
        terms = np.full((len(rival.Terms._fields), len(own.model)), np.nan)
        try:
            if self._subsample.probe is not None:
                seen, positions = self._subsample.kept()
                terms[:, positions] = rival.probe_terms(
                    self._subsample.probe, seen, self._predict(seen), self._bottleneck
                )
            elif len(own.model):
                raise ProbeError("linbench has no way to run the model on other inputs")
        except Exception as error:  # the other processes wait for this one
            failures.append(str(error) if isinstance(error, ProbeError) else "the check failed")
        if reasons := self._processes.union(failures):
            raise ProbeError(reasons[0])
        gathered = PairedErrors(sync_on_compute=self._processes.distributed)
        gathered.update(own.weight, own.model, own.baseline, *terms)
        rows = gathered.compute()
        assert rows is not None
        weight, model, baseline, *probed = rows[:, rows[0] > 0]
        return rival.rival_errors(model, baseline, rival.Terms(*probed)) / weight.mean()

    def release(self) -> None:
        """Free what `examined` needs."""
        self._subsample.release()

    def _own_rows(self) -> _BySample:
        """Of the samples that this process scored."""
        rows = self._errors.own()
        return _BySample(*(np.empty((len(_BySample._fields), 0)) if rows is None else rows))

    @property
    def _bottleneck(self) -> int | None:
        return self.baselines.rank if self.baselines.rank < self.baselines.max_rank else None


def _measures(rows: _BySample, *, relative: bool) -> dict[str, float]:
    """Relative errors need the targets in the units that were scored."""
    found = {"model_mae": rows.model_absolute.mean(), "baseline_mae": rows.baseline_absolute.mean()}
    if relative and rows.power.any():
        for side in ("model", "baseline"):
            found[f"{side}_relative_l2"] = relative_l2(getattr(rows, side), rows.power)
    return {name: float(value) for name, value in found.items()}


def _gaps(sums: np.ndarray) -> np.ndarray | None:
    if not sums.size:
        return None
    return np.divide(sums[0], sums[1], out=np.full(sums.shape[1], np.nan), where=sums[1] > 0) - 1


def _total(states: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    parts = [state[name] for state in states if name in state]
    return reduce(_added, parts) if parts else np.empty(0)


def _added(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where samples differ in size, only the entries that all of them have."""
    common = min(a.shape[-1], b.shape[-1])
    return a[..., :common] + b[..., :common]


def _digest(data: Tensor) -> tuple:
    content = data.flatten().contiguous().view(torch.uint8).numpy()
    return data.shape, data.dtype, xxh3_128_digest(content.data)
