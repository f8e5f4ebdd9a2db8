"""A user's own arrays as a DataModule."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from typing_extensions import override

from linbench.comparison.groups import group_codes
from linbench.data.base import MaskedSplit, Split, SplitDataModule, float_type, held_out_shares
from linbench.data.containers import samples_first
from linbench.errors import LinbenchError
from linbench.files import alignment, cells, gaps, labels, ordering
from linbench.files.alignment import is_xarray
from linbench.files.columns import pandas_column
from linbench.files.labelled import Labelled
from linbench.files.messages import shown
from linbench.files.names import RUN_AXIS_NAMES, TIME_AXIS_NAMES

_DEFAULT_FRACTION = 0.1  # held out for validation, and again for testing


class _Side(NamedTuple):
    """The inputs or the targets of a split: `array[rows]`. Messages call them `label`."""

    label: str
    array: Any
    rows: np.ndarray


class ArrayDataModule(SplitDataModule):
    """Batches of (input, target) from NumPy arrays, tensors, data frames or xarray data.

    Samples lie along the first axis. The variables of an `xarray.Dataset` become channels, in
    order. Values are read, checked and copied when their split is first used.

    Labels decide what belongs together. Targets with the inputs' labels in another order are
    paired by label, and every split takes the training split's order of columns and coordinates.

    Args:
        inputs: One array, to be split by fractions; or the splits themselves, as in
            `{"train": ..., "val": ..., "test": ...}`. Only "train" is required, and other names
            are reached with `loader(name)`.
        targets: Laid out like `inputs`. None makes the inputs their own targets.
        val_fraction, test_fraction: The shares held out of one array, 0.1 each by default.
            0 leaves that split out.
        chronological: Split in order (training first, test last) instead of at random. Use it for
            time series, where a random split leaks each test sample's neighbours into training.
            Samples with dates are sorted by them.
        groups: An id for each input, such as its trajectory or patient; for explicit splits, a
            dictionary of them. The fractions then hold out whole groups (the last to begin, if
            `chronological`), and a comparison's interval resamples whole groups.
        sample_dim: The axis along which samples lie, by number or, in xarray data, by name.
        mask: Allow missing values, and add a third tensor to each batch that is true for the
            targets that count. A missing value is replaced by its cell's training mean, or by
            its last known value if the split is `chronological`.
        dtype: The floating-point type of the batches.
        seed: Fixes the random split and the shuffling.

    Example:
        >>> data = ArrayDataModule(np.ones((100, 8)), np.ones((100, 3)))
        >>> [len(data.split(name).inputs) for name in data.split_names]
        [80, 10, 10]
    """

    def __init__(
        self,
        inputs: Any,
        targets: Any = None,
        *,
        val_fraction: float | None = None,
        test_fraction: float | None = None,
        chronological: bool = False,
        groups: Any = None,
        sample_dim: str | int | None = None,
        mask: bool = False,
        dtype: torch.dtype = torch.float32,
        batch_size: int = 64,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        self.dtype, self.mask = float_type(dtype), mask
        self._chronological = chronological
        self._sides: dict[str, list[_Side]] = {}  # for each split, the inputs and any targets
        self._groups: dict[str, np.ndarray] = {}
        if _is_splits(inputs) or _is_splits(targets):
            if val_fraction or test_fraction:
                raise LinbenchError("Pass fractions or explicit splits, not both.")
            self._sides = _given_splits(inputs, targets, sample_dim)
            self._groups = {} if groups is None else _given_groups(groups, self._sides)
        else:
            sides = _paired(inputs, targets, sample_dim, "")
            rng = np.random.default_rng(self.seed).spawn(1)[0]  # apart from the shuffling
            if chronological:
                order = _time_order(alignment.sample_labels(inputs, sample_dim), sides[0].rows)
            else:
                order = rng.permutation(sides[0].rows)
            if groups is None:
                parts = _divide(order, val_fraction, test_fraction, "samples")
            else:
                codes = group_codes(groups, len(order)).numpy()
                if chronological:
                    group_order = pd.unique(codes[order])  # by each group's first sample
                else:
                    group_order = rng.permutation(pd.unique(codes))
                parts = _divide_groups(order, codes, group_order, val_fraction, test_fraction)
            for name, rows in parts.items():
                rows = rows if chronological else np.sort(rows)
                self._sides[name] = [side._replace(rows=side.rows[rows]) for side in sides]
                if groups is not None:
                    self._groups[name] = _ids(groups)[rows]
        self.split_names = tuple(self._sides)
        self._one_series = chronological and not _is_splits(inputs) and groups is None

    def indices(self, name: str) -> np.ndarray:
        """Where each sample of a split lies in the array of inputs that it came from."""
        self._check_split(name)
        return self._sides[name][0].rows.copy()

    @override
    def groups(self, name: str) -> np.ndarray | None:
        """The id of each sample of a split, if `groups` was given."""
        self._check_split(name)
        return self._groups.get(name)

    @override
    def load_split(self, name: str) -> Split:
        sides = self._sides[name]
        if not self.mask:
            tensors = [_read(side, self.dtype, allow_nan=False) for side in sides]
            return Split(tensors[0], tensors[-1])
        filled = [self._filled(name, place) for place in range(len(sides))]
        (inputs, _), (targets, mask) = filled[0], filled[-1]
        return MaskedSplit.of(inputs, targets, mask)

    def _filled(self, name: str, place: int) -> tuple[Tensor, Tensor]:
        """The inputs (place 0) or targets of a split without gaps, and where they had none."""
        needed = list(dict.fromkeys(["train", name]))
        if self._one_series:  # a gap may reach back through every earlier split
            needed = list(self.split_names[: self.split_names.index(name) + 1])
        parts = [_read(self._sides[each][place], self.dtype, allow_nan=True) for each in needed]
        values = torch.cat(parts).double().numpy()
        if name == "train":
            label, _, rows = self._sides[name][place]
            gaps.report_gaps(Labelled(label, values, origins=rows), series=self._chronological)

        runs = None
        if self._one_series:
            runs = np.zeros(len(values), int)
        elif self._chronological:  # each of the user's own splits is a series
            runs = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
            if all(each in self._groups for each in needed):  # and so is each group
                codes = np.concatenate([group_codes(self._groups[each]) for each in needed])
                runs = runs + np.cumsum(np.r_[False, codes[1:] != codes[:-1]])
        whole, present = gaps.filled(values, slice(len(parts[0])), runs)
        own = slice(-len(parts[-1]), None)
        counted = np.ones(parts[-1].shape, bool) if present is None else present[own]
        return torch.tensor(whole[own], dtype=self.dtype), torch.tensor(counted)


def _is_splits(value: Any) -> bool:
    return isinstance(value, Mapping) and not is_xarray(value, "Dataset")


def _given_splits(
    inputs: Any, targets: Any, sample_dim: str | int | None
) -> dict[str, list[_Side]]:
    """The user's own splits, each laid out like the training split."""
    same_splits = targets is None or (_is_splits(targets) and set(targets) == set(inputs))
    if not _is_splits(inputs) or not same_splits:
        raise LinbenchError("inputs and targets name different splits; give both the same keys.")
    if "train" not in inputs:
        raise LinbenchError(f"inputs has the splits {list(inputs)}; name one of them 'train'.")

    def like_training(splits: Any, name: str, label: str) -> Any:
        model, sample_axis = splits["train"], 1 if sample_dim in (1, -1) else 0
        if is_xarray(model) and (dims := alignment.dims_of(model)):
            sample_axis = alignment.dim_name(sample_dim or 0, dims)
        return alignment.laid_out_like(splits[name], model, f"{label}[{name!r}]", [sample_axis])

    splits = {}
    for name in inputs:
        target = None if targets is None else like_training(targets, name, "targets")
        splits[name] = _paired(
            like_training(inputs, name, "inputs"), target, sample_dim, f"[{name!r}]"
        )
    for sides in splits.values():
        for side, model in zip(sides, splits["train"], strict=True):
            shape, expected = tuple(side.array.shape[1:]), tuple(model.array.shape[1:])
            if shape != expected:
                raise LinbenchError(
                    f"Samples of {side.label} have shape {shape} and those of {model.label} "
                    f"{expected}. Give every split the same shape."
                )
    return splits


def _paired(inputs: Any, targets: Any, sample_dim: str | int | None, suffix: str) -> list[_Side]:
    """The inputs, and the targets if there are any, with their rows in pairs."""
    if isinstance(sample_dim, str) and not (is_xarray(inputs) or is_xarray(targets)):
        raise LinbenchError("A name as sample_dim is for xarray data. Pass the axis's number.")
    array = samples_first(inputs, sample_dim, f"inputs{suffix}")
    rows = np.arange(len(array))
    sides = [_Side(f"inputs{suffix}", array, rows)]
    if sample_dim is None and is_xarray(array):
        _warn_of_time_elsewhere(array, f"inputs{suffix}")
    if targets is None:
        return sides

    target_dim = sample_dim
    if is_xarray(array) and is_xarray(targets) and array.dims[0] in targets.dims:
        target_dim = array.dims[0]
    target_array = samples_first(targets, target_dim, f"targets{suffix}")
    if len(target_array) != len(array):
        raise LinbenchError(
            f"inputs{suffix} has {len(array)} samples and targets{suffix} has {len(target_array)} "
            "samples. Pass one target per input, along the first axis."
        )
    by_label = alignment.target_rows(
        alignment.sample_labels(inputs, sample_dim), alignment.sample_labels(targets, target_dim)
    )
    return [*sides, _Side(f"targets{suffix}", target_array, rows if by_label is None else by_label)]


def _warn_of_time_elsewhere(array: Any, label: str) -> None:
    """Warn of dimensions such as (lat, lon, time), whose first is unlikely to be the samples."""
    first, *others = array.dims
    times = [dim for dim in others if cells.word(dim) in TIME_AXIS_NAMES]
    if times and cells.word(first) not in RUN_AXIS_NAMES | TIME_AXIS_NAMES:
        warnings.warn(
            f"The samples of {label} are taken along {first!r}, but may lie along {times[0]!r}. "
            "Pass sample_dim= to choose.",
            stacklevel=4,
        )


def _time_order(index: pd.Index | None, rows: np.ndarray) -> np.ndarray:
    """`rows` in the order of the times in `index`, or as they stand if it holds none."""
    if index is None:
        return rows
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    found = [
        labels.from_index(str(it.name or "index"), pandas_column("inputs", it)) for it in levels
    ]
    times = labels.times_of_rows(found, {})
    if times is None:
        if texts := [
            repr(shown(each.values[0])) for each in found if each.values.dtype.kind == "U"
        ]:
            ordering.warn_of_unchecked_order("inputs", [f"labels such as {texts[0]}"])
        return rows
    order = ordering.forwards(times, sort=times.dtype.kind == "M")
    if not np.array_equal(order, rows):
        warnings.warn("inputs was not in time order, and was sorted.", stacklevel=3)
    return order


def _ids(groups: Any) -> np.ndarray:
    return np.array(groups.tolist() if isinstance(groups, Tensor) else groups)


def _given_groups(groups: Any, splits: dict[str, list[_Side]]) -> dict[str, np.ndarray]:
    if not isinstance(groups, Mapping) or groups.keys() - splits.keys():
        raise LinbenchError(f"Give groups as a dictionary, with keys from {list(splits)}.")
    for name, ids in groups.items():
        group_codes(ids, len(splits[name][0].rows))  # which refuses bad ones
    return {name: _ids(ids) for name, ids in groups.items()}


def _divide_groups(
    order: np.ndarray,
    codes: np.ndarray,
    group_order: np.ndarray,
    val_fraction: float | None,
    test_fraction: float | None,
) -> dict[str, np.ndarray]:
    """Each split's rows, with whole groups taken in `group_order`. In each, rows keep `order`."""
    places = pd.Index(group_order).get_indexer(codes[order])
    order, places = order[np.argsort(places, kind="stable")], np.sort(places)
    parts = _divide(np.arange(len(group_order)), val_fraction, test_fraction, "groups")
    return {name: order[np.isin(places, own)] for name, own in parts.items()}


def _divide(
    order: np.ndarray, val_fraction: float | None, test_fraction: float | None, what: str
) -> dict[str, np.ndarray]:
    """Cut `order` into consecutive parts for training, validation and testing."""
    shares = held_out_shares(
        _DEFAULT_FRACTION if val_fraction is None else val_fraction,
        _DEFAULT_FRACTION if test_fraction is None else test_fraction,
    )
    held = {name: max(1, round(share * len(order))) for name, share in shares.items()}
    sizes = {"train": len(order) - sum(held.values())} | held
    if sizes["train"] < 1:
        raise LinbenchError(
            f"{len(order)} {what} leave none for training. Pass more, or lower val_fraction and "
            "test_fraction."
        )
    return dict(zip(sizes, np.split(order, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def _read(side: _Side, dtype: torch.dtype, *, allow_nan: bool) -> Tensor:
    """A copy of the values, which must be finite. If `allow_nan`, they may also be NaN."""
    label, array, rows = side
    values = array[rows]
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    if not isinstance(values, Tensor):
        values = np.asarray(values)
        exact = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
        values = torch.from_numpy(np.require(values, exact, ["C", "W"]))
    tensor = values.detach().cpu().to(dtype).contiguous()
    bad = (tensor.isinf() if allow_nan else ~tensor.isfinite()).reshape(len(rows), -1).any(dim=1)
    if bad.any():
        hint = "" if allow_nan else " For missing values, pass mask=True."
        raise LinbenchError(
            f"Sample {rows[bad.numpy()][0]} of {label} holds NaN, infinity, a masked value or one "
            f"too large for {dtype}. Drop, fill or rescale such samples.{hint}"
        )
    return tensor
