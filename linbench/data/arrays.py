"""A user's own arrays as a DataModule."""

import math
import numbers
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from typing_extensions import override

from linbench.data.base import SlicedDataset, Split, SplitDataModule, float_type, held_out_shares
from linbench.errors import LinbenchError
from linbench.files import gaps
from linbench.files.labelled import Labelled


class ArrayDataModule(SplitDataModule):
    """Batches of (input, target) from NumPy arrays, tensors, data frames or xarray data.

    Samples lie along the first axis. The variables of an `xarray.Dataset` become channels, in
    order. Values are read, checked and copied when their split is first used.

    Args:
        inputs: One array, to be split by fractions; or the splits themselves, as in
            `{"train": ..., "val": ..., "test": ...}`. Only "train" is required, and other names
            are reached with `loader(name)`.
        targets: Laid out like `inputs`. None makes the inputs their own targets.
        val_fraction, test_fraction: The shares held out of one array, 0.1 each by default.
            0 leaves that split out.
        chronological: Split in order (training first, test last) instead of at random. Use it for
            time series, where a random split leaks each test sample's neighbours into training.
        sample_dim: The axis along which samples lie, by number or, in xarray data, by name.
        mask: Allow missing values, and add a third tensor to each batch that is true for the
            targets that count. A missing value is replaced by its cell's training mean.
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
        sample_dim: str | int | None = None,
        mask: bool = False,
        dtype: torch.dtype = torch.float32,
        batch_size: int = 64,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        self.dtype, self.mask = float_type(dtype), mask
        self._masks: dict[str, Tensor] = {}
        self._sources: dict[str, tuple[dict[str, Any], np.ndarray]] = {}
        if _is_splits(inputs) or _is_splits(targets):
            if val_fraction or test_fraction:
                raise LinbenchError("Pass fractions or explicit splits, not both.")
            for name in _split_names(inputs, targets):
                target = None if targets is None else targets[name]
                arrays, count = _paired(inputs[name], target, sample_dim, f"[{name!r}]")
                self._sources[name] = arrays, np.arange(count)
            _check_same_shapes([arrays for arrays, _ in self._sources.values()])
        else:
            arrays, count = _paired(inputs, targets, sample_dim, "")
            rng = np.random.default_rng(self.seed).spawn(1)[0]  # apart from the shuffling
            order = np.arange(count) if chronological else rng.permutation(count)
            for name, rows in _divide(order, val_fraction, test_fraction).items():
                self._sources[name] = arrays, np.sort(rows)
        self.split_names = tuple(self._sources)

    def indices(self, name: str) -> np.ndarray:
        """Where each sample of a split lies in the array that it came from."""
        self._check_split(name)
        return self._sources[name][1].copy()

    @override
    def load_split(self, name: str) -> Split:
        arrays, rows = self._sources[name]
        tensors = [
            _read(each, rows, self.dtype, label, self.mask) for label, each in arrays.items()
        ]
        if self.mask:
            for side, label in enumerate(arrays):
                tensors[side], self._masks[name] = self._filled(name, side, label, tensors[side])
        return Split(tensors[0], tensors[-1])

    def _filled(self, name: str, side: int, label: str, values: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs (side 0) or targets of a split without gaps, and where they had none."""
        arrays, rows = self._sources["train"]
        if name == "train":
            both = values
            gaps.report_gaps(Labelled(label, values.float().numpy(), origins=rows))
        else:
            training = _read(list(arrays.values())[side], rows, self.dtype, label, True)
            both = torch.cat([training, values])
        whole, present = gaps.filled(both.double().numpy(), slice(len(rows)))
        own = slice(-len(values), None)
        counted = np.ones(values.shape, bool) if present is None else present[own]
        return torch.tensor(whole[own], dtype=self.dtype), torch.tensor(counted)

    @override
    def _dataset(self, name: str) -> Dataset:
        split = self.split(name)
        return _Masked(split, self._masks[name]) if self.mask else SlicedDataset(split)


class _Masked(SlicedDataset):
    def __init__(self, split: Split, mask: Tensor) -> None:
        super().__init__(split)
        self.mask = mask

    @override
    def __getitem__(self, index: int | Tensor) -> Any:
        return *super().__getitem__(index), self.mask[index]


def is_xarray(value: Any, kind: str) -> bool:
    xarray = sys.modules.get("xarray")  # if it was never imported, nobody holds its data
    return xarray is not None and isinstance(value, getattr(xarray, kind))


def _is_splits(value: Any) -> bool:
    return isinstance(value, Mapping) and not is_xarray(value, "Dataset")


def _split_names(inputs: Any, targets: Any) -> list[str]:
    if not _is_splits(inputs) or not (
        targets is None or (_is_splits(targets) and set(targets) == set(inputs))
    ):
        raise LinbenchError("inputs and targets name different splits; give both the same keys.")
    if "train" not in inputs:
        raise LinbenchError(f"inputs has the splits {list(inputs)}; name one of them 'train'.")
    return list(inputs)


def _paired(
    inputs: Any, targets: Any, sample_dim: str | int | None, suffix: str
) -> tuple[dict[str, Any], int]:
    """The inputs, and the targets if there are any, by the names that messages use; their count."""
    given = {f"inputs{suffix}": inputs} | ({} if targets is None else {f"targets{suffix}": targets})
    arrays = {label: samples_first(value, sample_dim, label) for label, value in given.items()}
    if isinstance(sample_dim, str) and not any(is_xarray(a, "DataArray") for a in arrays.values()):
        raise LinbenchError("A name as sample_dim is for xarray data. Pass the axis's number.")
    if sample_dim is None and hasattr(inputs, "iloc") and hasattr(targets, "iloc"):
        _warn_of_order(inputs.index, targets.index)
    elif targets is not None and all(is_xarray(a, "DataArray") for a in arrays.values()):
        _warn_of_order(*(each.get_index(each.dims[0]) for each in arrays.values()))
    counts = {label: len(array) for label, array in arrays.items()}
    if len(set(counts.values())) > 1:
        found = " and ".join(f"{label} has {count} samples" for label, count in counts.items())
        raise LinbenchError(f"{found}. Pass one target per input, along the first axis.")
    return arrays, counts[f"inputs{suffix}"]


def _warn_of_order(ours: Any, theirs: Any) -> None:
    if not ours.equals(theirs) and len(ours) == len(theirs) and set(ours) == set(theirs):
        warnings.warn(
            "inputs and targets have the same labels in different orders, but are paired by "
            "position. Sort both alike.",
            stacklevel=4,
        )


def samples_first(value: Any, sample_dim: str | int | None, label: str) -> Any:
    """Something with a shape that can be indexed by sample; lazy xarray data stays lazy."""
    if is_xarray(value, "Dataset"):
        dims = {name: variable.dims for name, variable in value.data_vars.items()}
        if len({frozenset(each) for each in dims.values()}) != 1:
            raise LinbenchError(
                f"The variables of {label} have the dimensions {dims}. Select some that share "
                "theirs, as in dataset[['u', 'v']]."
            )
        order = next(iter(dims.values()))
        sample_dim = _dim_name(sample_dim, order)
        value = value.to_dataarray().transpose(*order[:1], "variable", *order[1:])
        if sample_dim in order:
            value = value.transpose(sample_dim, "variable", ...)
    if is_xarray(value, "DataArray"):
        sample_dim = _dim_name(sample_dim, value.dims)
        if sample_dim is not None and sample_dim not in value.dims:
            raise LinbenchError(f"{label} has no dimension {sample_dim!r}; it has {value.dims}.")
        value = value if sample_dim is None else value.transpose(sample_dim, ...)
    elif not isinstance(value, Tensor | np.ma.MaskedArray):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise LinbenchError(f"{label} is ragged; give every sample the same shape.") from error
    if value.is_complex() if isinstance(value, Tensor) else value.dtype.kind == "c":
        raise LinbenchError(f"{label} is complex; stack its real and imaginary parts as channels.")
    if not isinstance(value, Tensor) and value.dtype.kind not in "biuf":
        raise LinbenchError(
            f"{label} holds {value.dtype} values. Pass an array of numbers; for a data frame, "
            "select the numeric columns and call to_numpy(float)."
        )
    if value.ndim == 0 or not math.prod(value.shape):
        raise LinbenchError(
            f"{label} is empty, or a single number: its shape is {tuple(value.shape)}. "
            "Pass samples along the first axis."
        )
    if isinstance(sample_dim, numbers.Integral) and value.ndim > 1:
        if not -value.ndim <= int(sample_dim) < value.ndim:
            raise LinbenchError(f"{label} has no axis {sample_dim}; its shape is {value.shape}.")
        move: Any = torch.movedim if isinstance(value, Tensor) else np.moveaxis
        value = move(value, sample_dim, 0)
    return value


def _dim_name(sample_dim: Any, dims: tuple[Any, ...]) -> Any:
    numbered = isinstance(sample_dim, numbers.Integral) and sample_dim in range(
        -len(dims), len(dims)
    )
    return dims[sample_dim] if numbered else sample_dim


def _check_same_shapes(splits: list[dict[str, Any]]) -> None:
    for arrays in splits[1:]:
        for (label, array), (first, model) in zip(arrays.items(), splits[0].items(), strict=True):
            if tuple(array.shape[1:]) != tuple(model.shape[1:]):
                raise LinbenchError(
                    f"Samples of {label} have shape {tuple(array.shape[1:])} and those of {first} "
                    f"{tuple(model.shape[1:])}. Give every split the same shape."
                )


def _divide(
    order: np.ndarray, val_fraction: float | None, test_fraction: float | None
) -> dict[str, np.ndarray]:
    shares = held_out_shares(*(0.1 if it is None else it for it in (val_fraction, test_fraction)))
    held = {name: max(1, round(share * len(order))) for name, share in shares.items()}
    sizes = {"train": len(order) - sum(held.values())} | held
    if sizes["train"] < 1:
        raise LinbenchError(
            f"{len(order)} samples leave none for training. Pass more, or lower val_fraction and "
            "test_fraction."
        )
    return dict(zip(sizes, np.split(order, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def _read(array: Any, rows: np.ndarray, dtype: torch.dtype, label: str, gappy: bool) -> Tensor:
    values = array[rows]
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    if not isinstance(values, Tensor):
        values = np.asarray(values)
        exact = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
        values = torch.from_numpy(np.require(values, exact, ["C", "W"]))
    tensor = values.detach().cpu().to(dtype).contiguous()
    bad = (tensor.isinf() if gappy else ~tensor.isfinite()).reshape(len(rows), -1).any(dim=1)
    if bad.any():
        raise LinbenchError(
            f"Sample {rows[bad.numpy()][0]} of {label} holds NaN, infinity, a masked value or one "
            f"too large for {dtype}. Drop, fill or rescale such samples."
            + " For missing values, pass mask=True."
            * (not gappy)
        )
    return tensor
