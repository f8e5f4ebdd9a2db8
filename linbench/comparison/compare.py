"""The callback's comparison, for a model that is already trained and has no Trainer."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linbench.axis_labels import TrainingLabels, check_sample_order
from linbench.baseline import FitOptions, FormName, Ridge, as_pair, check_finite, check_rank
from linbench.comparison import sandbox
from linbench.comparison.adapters import adapt
from linbench.comparison.groups import Labeller
from linbench.comparison.near_copies import TRAINING_ROWS, InputSample, near_copies
from linbench.comparison.observation import Pair, checked_rank
from linbench.comparison.pairs import TrainingPairs
from linbench.comparison.report import Report
from linbench.comparison.scoring import Scorer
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
            Data frames and xarray data are refused if their labels are in different orders.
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
    test_parts = _parts(test) if pair is None and _is_whole(test) else {}
    adapter = adapt(model, predict, test, test_parts.get("targets"))
    if groups is not None and block_size is not None:
        raise LinbenchError("Pass groups= or block_size=, not both.")
    check_sample_order(groups, "the groups", test_parts.get("inputs"), "the test inputs")
    reader, inputs = _BatchReader(pair, batch_size), InputSample(TRAINING_ROWS)
    with sandbox.own_randomness(adapter.module):
        batches = reader.batches(train, "train")
        first = adapter.observe(next(batches), measure_rank=rank is None)
        rank = checked_rank(rank, first)
        pairs = TrainingPairs(options, rank)
        pairs.check(first, _length(train) or len(first.inputs))
        for seen in chain([first], map(adapter.observe, batches)):
            pairs.add(seen)
            inputs.add(seen)
        if val is not None:
            for given in reader.batches(val, "val"):
                pairs.add_validation(adapter.observe(given))

        scorer = Scorer(pairs.solve(rank))
        labels = Labeller(groups, test, unasked=block_size is None)
        for given in reader.batches(labels.data, "test"):
            seen = adapter.predict(given)
            scorer.add(replace(seen, groups=labels.next(given.context.batch, len(seen.inputs))))
        adapter.finish()
        labels.finish()

        copies = near_copies(inputs, scorer.inputs, "test")
        notes = (*reader.notes, *pairs.notes, *labels.notes, *copies)
        report = scorer.report("test", block_size=block_size, notes=notes)
        if report is None:
            raise LinbenchError(
                "The mask leaves no test target. Make it true where a target counts."
            )
        if report.verdict != "trails":  # reading other samples can only help the model
            report = replace(report, notes=report.notes + adapter.check_samples_apart())
        return scorer.examined(report)


class _BatchReader:
    """Turns the user's splits into checked batches.

    Args:
        size: The most samples in a batch, where a split is given as whole arrays.

    Attributes:
        notes: Cautions on how the splits were read.
    """

    def __init__(self, pair: Pair | None, size: int) -> None:
        self.notes: list[str] = []
        self._pair, self._size = pair, size
        self._labels: TrainingLabels | None = None  # of the first training batch

    def batches(self, data: Any, split: str) -> Iterator[UserPair]:
        if _is_whole(data):
            whole = self._checked(data, split)
            for start in range(0, len(whole.seen.inputs), self._size):
                yield whole.rows(slice(start, start + self._size))
            return
        if isinstance(data, torch.utils.data.Dataset) and hasattr(data, "__len__"):
            data = torch.utils.data.DataLoader(data, batch_size=self._size)
        if not isinstance(data, Iterable):
            raise LinbenchError(f"{split} is a {type(data).__name__}. Pass arrays or a DataLoader.")
        if self._pair is None and _may_be_a_pair(data):
            self.notes.append(
                f"Caution: {split} is a list of two arrays, and was read as two batches to "
                "autoencode. If they are inputs and targets, pass a tuple."
            )
        empty = True
        for batch in data:
            empty = False
            yield self._checked(batch, split)
        if empty:
            raise LinbenchError(f"{split} is empty. Pass at least one batch.")

    def _checked(self, batch: Any, split: str) -> UserPair:
        given = call_pair(self._pair or _masked_pair, BatchContext(batch, split))
        if isinstance(batch, tuple) and hasattr(batch, "mask"):
            given = _with_mask_of_split(given, batch.mask)
        check_finite(*as_pair(given.seen.inputs, given.seen.targets))
        # The user's `pair` may pick columns by name, so only what it gives is checked.
        parts = list(_parts(batch).values()) if self._pair is None else [given.inputs]
        if self._labels is None:
            self._labels = TrainingLabels.of(*parts[:2])
        self._labels.check(f"the {split}", *parts)
        return given


def _parts(batch: Any) -> dict[str, Any]:
    """A batch's "inputs", "targets" and any "mask", as the user gave them."""
    parts = [batch] if _is_array(batch) else batch
    if len(parts) == 1:
        return {"inputs": parts[0], "targets": parts[0]}
    return dict(zip(("inputs", "targets", "mask"), parts, strict=False))


def _may_be_a_pair(data: Any) -> bool:
    """Whether a list of batches could as well be [inputs, targets], as a DataLoader yields them."""
    if not isinstance(data, list) or len(data) != 2 or not all(map(_is_array, data)):
        return False
    return np.shape(data[0]) == np.shape(data[1])


def _length(data: Any) -> int:
    """The number of samples, where it can be told without reading them; else 0."""
    samples = data[0] if isinstance(data, tuple) else getattr(data, "dataset", data)
    return len(samples) if hasattr(samples, "__len__") else 0


def _is_array(data: Any) -> bool:
    return hasattr(data, "__array__")


def _is_whole(data: Any) -> bool:
    """Whether a split is given as arrays, and not as batches."""
    return _is_array(data) or (isinstance(data, tuple) and all(map(_is_array, data)))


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
    """The inputs and targets of a batch that is (inputs, targets), or one array to autoencode."""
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
