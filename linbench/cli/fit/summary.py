"""The errors of a fit, as text and as JSON."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch

from linbench.baseline import LinearBaseline, chunks
from linbench.cli.fit.splitting import Part, Splits
from linbench.files.messages import listed
from linbench.metrics.errors import relative_l2, tally

MAP = "linear map"

_MOST_RANKS_IN_FULL, _SPACED_RANKS = 30, 16  # a longer table shows only so many, on a log scale
_ROUNDING = 1e-6  # errors that differ by a smaller share are equal


@dataclasses.dataclass(frozen=True)
class Errors:
    """The errors of one predictor, over the targets that count.

    Attributes:
        relative_l2: The mean over samples of ‖error‖ / ‖target‖, without targets that are 0.
        by_step: The MSE at each place along a target's first axis, which is a forecast's lead time.
    """

    mse: float
    mae: float
    relative_l2: float | None
    by_step: np.ndarray

    @classmethod
    def of(cls, predict: Callable[[slice], np.ndarray], part: Part) -> Self:
        """The errors on `part`, where `predict` gives the predictions for a slice of it."""
        steps = part.targets.shape[1] if part.targets.ndim > 1 else 1
        counted = np.broadcast_to(True, part.targets.shape) if part.mask is None else part.mask
        errors, powers = [], []
        for chunk in chunks(len(part.targets), max(part.inputs[0].size, part.targets[0].size)):
            guess, truth, weights = (
                torch.from_numpy(values.astype(float)).reshape(len(values), steps, -1)
                for values in (predict(chunk), part.targets[chunk], counted[chunk])
            )
            errors.append(tally(guess, truth, weights, axes=[0]))
            powers.append(tally(torch.zeros_like(truth), truth, weights).squared)
        squared, power = np.concatenate([each.squared for each in errors]), np.concatenate(powers)
        counts = counted.sum(axis=0).reshape(steps, -1).sum(axis=1)
        return cls(
            mse=float(squared.sum() / counts.sum()),
            mae=float(sum(each.absolute.sum() for each in errors) / counts.sum()),
            relative_l2=relative_l2(squared, power) if power.any() else None,
            by_step=sum(each.by_axis[0] for each in errors) / np.where(counts, counts, np.nan),
        )


@dataclasses.dataclass(frozen=True)
class Summary:
    """A fitted map, its MSE by rank on each part, and its errors beside those of plain guesses."""

    baseline: LinearBaseline
    data: Splits
    curves: dict[str, np.ndarray]
    errors: dict[str, Errors]

    @classmethod
    def of(cls, baseline: LinearBaseline, data: Splits) -> Self:
        curves, errors = {"train": _curve(baseline, data.train, training=True)}, {}
        part = data.held_out or data.train
        if data.held_out:
            curves["holdout"] = _curve(baseline, part, training=False)
        if data.held_out or data.forecast:

            def fitted(chunk: slice) -> np.ndarray:
                predictions = baseline(part.inputs[chunk].astype(float)).numpy()
                return predictions.reshape(part.targets[chunk].shape)

            errors[MAP] = Errors.of(fitted, part)
            for name, guess in data.guesses.items():
                errors[name] = Errors.of(
                    np.broadcast_to(guess, part.targets.shape).__getitem__, part
                )
        return cls(baseline, data, curves, errors)

    @property
    def scored(self) -> str:
        """The samples on which `errors` were measured, in words."""
        count = len((self.data.held_out or self.data.train).inputs)
        return f"{count:,} {'held-out' if self.data.held_out else 'training'} {self._samples}"

    @property
    def _samples(self) -> str:
        return "windows" if self.data.forecast else "samples"

    def lines(self) -> list[str]:
        """What the command prints."""
        by_rank = [] if self.data.forecast else self._by_rank()
        return [*self._what_was_fitted(), *by_rank, *self._forms(), *self._measures()]

    def value(self) -> dict[str, Any]:
        """What the command gives with --json."""
        keys = ("rank", "ridge", "affine", "unique", "samples", "form", "forms")
        value = {key: getattr(self.baseline, key) for key in keys}
        value["forms"] = {form: mse for form, mse in value["forms"].items() if np.isfinite(mse)}
        for name, curve in self.curves.items():
            value |= {f"{name}_mse": float(curve[-1]), f"{name}_curve": curve.tolist()}
        if self.data.held_out:
            value["holdout_samples"] = len(self.data.held_out.inputs)
            for name, errors in self.errors.items():
                prefix = "holdout" if name == MAP else name.split()[-1]
                for measure in ("mse", "mae", "relative_l2"):
                    value.setdefault(f"{prefix}_{measure}", getattr(errors, measure))
                if self.data.forecast:
                    by_lead = [None if np.isnan(mse) else mse for mse in errors.by_step.tolist()]
                    value[f"{prefix}_mse_by_lead"] = by_lead
        return value

    def _what_was_fitted(self) -> list[str]:
        baseline = self.baseline
        ridge = "" if baseline.forms else f", ridge {baseline.ridge:.3g}"
        first = (
            f"{len(self.data.train.inputs):,} training {self._samples}, {baseline.input_shape} to "
            f"{baseline.output_shape}, {'affine' if baseline.affine else 'linear'}{ridge}."
        )
        if not self.data.forecast:
            first += f" Rank 0 predicts {'the training mean' if baseline.affine else 'zero'}."
        inputs, targets = self.data.columns
        sides = {"Columns": inputs} if inputs == targets else {"Inputs": inputs, "Targets": targets}
        named = [f"{side}: {listed(names)}." for side, names in sides.items() if names]
        lines = [first, " ".join(named)] if named else [first]
        if not self.data.order_checked:
            lines.append("No times were read, so the steps are taken as they stand, oldest first.")
        return lines

    def _by_rank(self) -> list[str]:
        rank, curves = self.baseline.rank, self.curves
        lines = ["Rank" + "".join(f"{name + ' MSE':>14}" for name in curves)]
        shown = list(range(rank + 1))
        if rank > _MOST_RANKS_IN_FULL:
            shown = sorted({0, *np.geomspace(1, rank, _SPACED_RANKS).round().astype(int).tolist()})
        for row in shown:
            lines.append(f"{row:4}" + "".join(f"{curve[row]:14.6e}" for curve in curves.values()))
        if not self.baseline.unique and not self.baseline.forms:
            lines.append("Another map of this rank is just as good: two directions tie at the cut.")
        return lines

    def _forms(self) -> list[str]:
        forms = self.baseline.forms
        if not forms:
            return []
        lines = [
            "",
            f"Best form: {self.baseline.form}.",
            f"The forms were compared on held-out parts of the training {self._samples}:",
            *(f"{mse:14.6e}  {form}" for form, mse in forms.items()),
        ]
        if forms.get(self.baseline.form, 0) > min(forms.values()) * (1 + _ROUNDING):
            lines.append("A form with a lower error was passed over, as its lead is within chance.")
        return lines

    def _measures(self) -> list[str]:
        if not (self.errors and (self.data.forecast or self.baseline.forms)):
            return []
        lines = ["", f"On {self.scored}:", f"{'':14}{'MSE':>14}{'MAE':>14}{'relative L2':>14}"]
        for name, errors in self.errors.items():
            relative = "" if errors.relative_l2 is None else f"{errors.relative_l2:14.4g}"
            lines.append(f"{name:14}{errors.mse:14.6e}{errors.mae:14.6e}{relative}")
        best = min(self.errors, key=lambda name: self.errors[name].mse)
        if self.errors[best].mse < self.errors[MAP].mse * (1 - _ROUNDING):
            lines.append(f"{best.capitalize()} does better than the map, so it is the one to beat.")
        return lines


def _curve(baseline: LinearBaseline, part: Part, *, training: bool) -> np.ndarray:
    """The MSE at each rank. With gaps the baseline only estimates it, so a dense one is scored."""
    if part.mask is None or baseline.forms or (training and (part.mask == part.mask[0]).all()):
        if training:
            return baseline.rank_curve()
        return baseline.rank_curve(part.inputs, part.targets, mask=part.mask)
    directions, mean = baseline.decoder.T.contiguous().numpy(), baseline.target_mean.numpy()
    squares = np.zeros(baseline.rank + 1)
    for chunk in chunks(len(part.targets), len(mean)):
        counted = part.mask[chunk].reshape(-1, len(mean))
        left = (part.targets[chunk].reshape(counted.shape) - mean) * counted
        squares[0] += np.vdot(left, left)
        for rank, codes in enumerate(baseline.encode(part.inputs[chunk]).numpy().T, 1):
            left -= np.outer(codes, directions[rank - 1]) * counted
            squares[rank] += np.vdot(left, left)
    return squares / part.mask.sum()
