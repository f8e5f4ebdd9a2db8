"""A model's predictions and its rank. No prediction may depend on another held-out sample."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from linbench.baseline import EPS32, as_samples
from linbench.comparison import sandbox
from linbench.data.base import Split
from linbench.errors import LinbenchError
from linbench.tracing.probes.probe import Inputs, Probe
from linbench.tracing.rank import traced_call

_BATCH = 61  # a prime, so that no layer's width is mistaken for the batch's
_PROBES = 6  # both halves of the first, the middle and the last batch
# For a random model. A fair coin shows heads 22 times of 24 in about one run of 50,000.
_NOISY_PROBES, _TOO_OFTEN = 24, 22
# A prediction has not moved if the move is float32 rounding, or too small to change a score.
_ROUNDING = 16 * EPS32  # relative to the prediction
_NEGLIGIBLE_SHARE = 1e-8  # of the model's squared error

MIXES_SAMPLES = "Its prediction for a sample depends on the other samples in the batch"


class Predicted(NamedTuple):
    values: Tensor
    rank: int | None  # None where it could not be measured
    alone: bool = False  # each sample had to be a batch of its own


def rehearse(model: nn.Module, train: Split) -> int | None:
    """The rank on one training batch. A model that cannot be scored fails here, before training."""
    batch = Split(*(side[:_BATCH] for side in train))
    with sandbox.evaluating(model), sandbox.eagerly(sandbox.is_compiled(model)):
        model(_copy_for(model, batch.inputs))  # lazy layers take their shapes, and keep them
    return predict(model, batch, train).rank


def predict(model: nn.Module, split: Split, train: Split) -> Predicted:
    """Predict a whole split. Every call is traced, and the widest gives the rank."""
    if not mixes_samples(model, split, train):
        return _in_batches(model, split, _BATCH)
    try:
        return _in_batches(model, split, 1)._replace(alone=True)
    except Exception as error:
        raise LinbenchError(
            f"{MIXES_SAMPLES}, which may hold its target, and it fails on one sample alone "
            f"({error}). Use statistics of the training data instead of the batch's."
        ) from error


def call(model: nn.Module, inputs: Tensor, shape: Sequence[int], seed: int = 0) -> Tensor:
    """Predictions for one batch, in the given shape."""
    with _forgetting(model, seed):
        return _output(model(_copy_for(model, inputs)), shape)


def probe_of(model: nn.Module, device: torch.device, split: Split, alone: bool) -> Probe:
    """A probe of the model. It moves to `device` only when probed, so seeds can wait on the CPU."""

    def probe(inputs: Inputs) -> Tensor:
        (batch,) = inputs
        return call(model.to(device), batch, (len(batch), *split.targets.shape[1:]))

    return Probe(probe, 1 if alone else _BATCH)


def widest(ranks: Sequence[int | None]) -> int | None:
    """The highest of several measured ranks, or None if any could not be measured."""
    return max(filter(None, ranks)) if all(ranks) else None


def shaped(values: Any, shape: Sequence[int], what: str) -> Tensor:
    """Finite predictions of that shape, or an error."""
    return _finite(_reshaped(values, tuple(shape), what), what)


def _in_batches(model: nn.Module, split: Split, size: int) -> Predicted:
    outputs, ranks = [], []
    for seed, (inputs, targets) in enumerate(zip(*(s.split(size) for s in split), strict=True)):
        with _forgetting(model, seed):
            output, rank = traced_call(forward, model, _copy_for(model, inputs))
        outputs.append(_finite(_output(output, targets.shape), "The model's predictions"))
        ranks.append(rank)
    return Predicted(torch.cat(outputs), widest(ranks))


@contextmanager
def _forgetting(model: nn.Module, seed: int) -> Iterator[None]:
    """What the model stores during a call is dropped, so that no batch can inform the next."""
    run = torch.initial_seed()
    with (
        sandbox.eagerly(sandbox.is_compiled(model)),
        sandbox.evaluating(model),
        sandbox.scratch_state(model),
        sandbox.seeded(hash((run, seed)) % 2**32),
    ):
        yield


def mixes_samples(model: nn.Module, split: Split, train: Split) -> bool:
    """Whether predictions move when their neighbours in the batch are swapped for others.

    Both calls get the same seed. Where the model is random even so, a swap must move it further
    than a mere repeat does, nearly every time.
    """
    others = train.inputs if train.inputs.shape[1:] == split.inputs.shape[1:] else split.inputs
    found = [_probe(model, split, others, number) for number in range(_PROBES)]
    if not any(repeat for _, repeat in found):
        return any(swap for swap, _ in found)
    found += [_probe(model, split, others, number) for number in range(_PROBES, _NOISY_PROBES)]
    return sum(swap > repeat for swap, repeat in found) >= _TOO_OFTEN


def _probe(model: nn.Module, split: Split, others: Tensor, number: int) -> tuple[float, float]:
    """How far a swap and a repeat move the predictions for half of a batch; 0 for rounding."""
    pair, half = divmod(number, 2)
    rng, last = np.random.default_rng(pair), max(len(split.inputs) - _BATCH, 0)
    start = last * (pair % 3) // 2
    inputs, targets = (side[start : start + _BATCH] for side in split)
    kept = torch.from_numpy(rng.permutation(len(inputs)) % 2 == half)
    swapped = others[rng.integers(len(others), size=len(inputs))].to(inputs.dtype)
    swapped[kept] = inputs[kept]
    first, *again = (
        call(model, batch, targets.shape)[kept].double() for batch in (inputs, swapped, inputs)
    )
    error = (first - targets[kept]).square().mean()
    rounding = _ROUNDING**2 * first.square().mean() + _NEGLIGIBLE_SHARE * error
    moves = [(other - first).square().mean() for other in again]
    swap, repeat = (float(move) if move > rounding else 0.0 for move in moves)
    return swap, repeat


def forward(module: nn.Module, inputs: Tensor) -> Tensor:
    return module(inputs)


def _copy_for(model: nn.Module, inputs: Tensor) -> Tensor:
    return sandbox.like_weights(model, inputs).clone(memory_format=torch.contiguous_format)


def _output(output: Any, shape: Sequence[int]) -> Tensor:
    if not isinstance(output, Tensor):
        raise LinbenchError(
            f"forward returns a {type(output).__name__}; it must return one tensor."
        )
    if shape[0] == 1 and output.shape[:1] != (1,):
        output = output[None]  # squeeze() also drops the axis of a lone sample
    return _reshaped(output, tuple(shape), "The model's predictions")


def _reshaped(values: Any, shape: tuple[int, ...], what: str) -> Tensor:
    """Reshape samples that may be flat or lack axes of length 1. Refuse transposed ones."""
    rows, sample, _ = as_samples(values, what.lower().removeprefix("the "))
    axes = [[size for size in sizes if size > 1] for sizes in (sample, shape[1:])]
    if rows.shape != (shape[0], np.prod(shape[1:])) or (len(axes[0]) > 1 and axes[0] != axes[1]):
        raise LinbenchError(
            f"{what} have shape {(len(rows), *sample)}; they must have shape {shape}."
        )
    return torch.from_numpy(np.array(rows, np.promote_types(rows.dtype, np.float32))).view(shape)


def _finite(values: Tensor, what: str) -> Tensor:
    if not values.isfinite().all():
        raise LinbenchError(f"{what} hold NaN or infinite values.")
    return values
