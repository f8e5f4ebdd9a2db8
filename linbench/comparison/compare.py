"""The callback's comparison, for a model that is already trained and has no Trainer."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import FitOptions, FormName, Ridge, as_pair, check_finite, check_rank
from linbench.comparison import sandbox
from linbench.comparison.groups import Labeller
from linbench.comparison.near_copies import TRAINING_ROWS, InputSample, near_copies
from linbench.comparison.observation import Pair, checked_rank
from linbench.comparison.pairs import TrainingPairs
from linbench.comparison.report import Report
from linbench.comparison.scoring import Scorer
from linbench.comparison.subjects import subject_of
from linbench.comparison.user_pair import BatchContext, UserPair, call_pair
from linbench.errors import LinbenchError, whole_number
from linbench.metrics.blocks import checked_block_size
from linbench.tracing.rank import Predict
from linbench.tracing.remedies import PAIR


def compare(
    model: Any,
    train: Any,
    test: Any,
    val: Any = None,
    groups: Any = None,
    *,
    form: FormName = "auto",
    rank: int | None = None,
    pair: Pair | None = None,
    predict: Predict | None = None,
    operator: Any = None,
    task: str | None = None,
    noise_std: Any = None,
    affine: bool = True,
    ridge: Ridge = "auto",
    memory_gb: float | None = None,
    block_size: int | None = None,
    batch_size: int = 256,
) -> Report:
    """Fit the optimal linear map on `train`, and score it and `model` on `test`.

    The model is left as it was. The keyword arguments are those of `OptimalBaselineCallback`.

    Args:
        model: An `nn.Module`, a function of a batch, an estimator with `predict`, or an array of
            predictions for the test samples. Only a module's rank is measured: any other model
            has full rank unless `rank` is given.
        train, test: Each an array (to autoencode), a tuple (inputs, targets) of arrays, or a
            `DataLoader` or other iterable of batches in one of those two forms. A boolean mask
            of the targets that count may follow the targets. That of a `split()` is found unasked.
        val: Likewise. It chooses the baseline's form. Without it, parts of `train` do.
        groups: An id for each test sample, such as its trajectory or patient; or a function that
            gives them for a batch. The interval then resamples whole groups. The splits and
            loaders of linbench's DataModules bring their own.
        batch_size: How many samples of an array the model gets at once.

    Example:
        >>> from torch import nn
        >>> x = torch.randn(200, 8)
        >>> compare(nn.Sequential(nn.Linear(8, 2), nn.Linear(2, 8)), x[:150], x[150:]).rank
        2
    """
    if rank is not None:
        check_rank(rank)
    block_size = checked_block_size(block_size)
    batch_size = whole_number("batch_size", batch_size, 1)
    options = FitOptions.checked(affine, ridge, operator, task, noise_std, memory_gb, form)
    subject = subject_of(model, predict, test)
    if groups is not None and block_size is not None:
        raise LinbenchError("Pass groups= or block_size=, not both.")
    inputs = InputSample(TRAINING_ROWS)
    with sandbox.own_randomness(subject.module):
        batches = _batches(train, "train", pair, batch_size)
        first = subject.observe(next(batches), measure_rank=rank is None)
        rank = checked_rank(rank, first)
        pairs = TrainingPairs(options, rank)
        pairs.check(first, _length(train) or len(first.inputs))
        for seen in chain([first], map(subject.observe, batches)):
            pairs.add(seen)
            inputs.add(seen)
        for given in [] if val is None else _batches(val, "val", pair, batch_size):
            pairs.add_validation(subject.observe(given))
        scorer = Scorer(pairs.solve(rank))
        labels = Labeller(groups, test, unasked=block_size is None)
        for given in _batches(labels.data, "test", pair, batch_size):
            codes = labels.next(given.context.batch, len(given.seen.inputs))
            scorer.add(replace(subject.predict(given), groups=codes))
        subject.finish()
        labels.finish()
        notes = (*pairs.notes, *labels.notes, *near_copies(inputs, scorer.inputs, "test"))
        report = scorer.report("test", block_size=block_size, notes=notes)
        if report is None:
            raise LinbenchError(
                "The mask leaves no test target. Make it true where a target counts."
            )
        return scorer.examined(report)


def _batches(data: Any, name: str, pair: Pair | None, size: int) -> Iterator[UserPair]:
    whole = _is_array(data) or (isinstance(data, tuple) and all(map(_is_array, data)))
    if isinstance(data, torch.utils.data.Dataset) and hasattr(data, "__len__"):
        data = torch.utils.data.DataLoader(data, batch_size=size)
    if not whole and not isinstance(data, Iterable):
        raise LinbenchError(f"{name} is a {type(data).__name__}. Pass arrays or a DataLoader.")
    empty = True
    for batch in [data] if whole else data:
        given = call_pair(pair or _masked_pair, BatchContext(batch, name))
        if isinstance(batch, tuple) and hasattr(batch, "mask"):
            given = _with_mask_of_split(given, batch.mask)
        check_finite(*as_pair(given.seen.inputs, given.seen.targets))
        empty = False
        starts = range(0, len(given.seen.inputs), size)
        yield from (given.rows(slice(at, at + size)) for at in starts) if whole else [given]
    if empty:
        raise LinbenchError(f"{name} is empty. Pass at least one batch.")


def _length(data: Any) -> int:
    """The number of samples, where it can be told without reading them; else 0."""
    samples = data[0] if isinstance(data, tuple) else getattr(data, "dataset", data)
    return len(samples) if hasattr(samples, "__len__") else 0


def _is_array(data: Any) -> bool:
    return hasattr(data, "__array__")


def _masked_pair(batch: Any) -> tuple[Tensor, ...]:
    """(inputs, targets), and a third part if it is booleans in the targets' shape: their mask."""
    if isinstance(batch, tuple | list) and len(batch) == 3 and all(map(_is_array, batch)):
        inputs, targets, third = batch
        mask = third if isinstance(third, Tensor) else np.array(third)
        if str(mask.dtype) in ("bool", "torch.bool") and mask.shape == np.shape(targets):
            return *plain_pair((inputs, targets)), torch.as_tensor(mask)
    return plain_pair(batch)


def _with_mask_of_split(given: UserPair, mask: Tensor) -> UserPair:
    """A DataModule's split with missing values unpacks to a pair, and keeps its mask beside it."""
    if mask.shape == given.seen.targets.shape:
        return replace(given, seen=given.seen.weighted(mask.to(given.seen.targets.dtype)))
    if given.seen.weights is None and not mask.all():
        raise LinbenchError(
            "The split has missing values, and pair= reshapes its targets. Pass the DataModule's "
            "loaders, whose batches hold the mask, and have pair= return it after the targets."
        )
    return given


def plain_pair(batch: Any, remedy: str = f"Pass {PAIR}.") -> tuple[Tensor, Tensor]:
    parts = [batch] if _is_array(batch) else batch
    if not (
        isinstance(parts, tuple | list) and len(parts) in (1, 2) and all(map(_is_array, parts))
    ):
        raise LinbenchError(f"A batch is neither an array nor (inputs, targets). {remedy}")
    as_pair(parts[0], parts[-1])
    tensors = [p if isinstance(p, Tensor) else torch.from_numpy(np.array(p)) for p in parts]
    inputs, targets = tensors[0], tensors[-1]
    if not targets.is_floating_point() and targets[0].numel() == 1 < inputs[0].numel():
        raise LinbenchError(f"The targets look like class labels. {remedy}")
    return inputs, targets
