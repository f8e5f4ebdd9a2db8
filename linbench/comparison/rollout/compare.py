"""`compare_rollout`: unroll a trained model on held-out trajectories."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from linbench.axis_labels import check_feature_order
from linbench.baseline import among, as_samples, pair_hashes
from linbench.comparison import cautions, sandbox
from linbench.comparison.adapters import adapt
from linbench.comparison.rollout.linear import linear_rollout
from linbench.comparison.rollout.report import RolloutReport
from linbench.comparison.rollout.scoring import RolloutScorer
from linbench.comparison.rollout.unrolling import as_inputs, scale_of, unroll
from linbench.errors import LinbenchError, whole_number
from linbench.tracing.probes.probe import Inputs, Probe
from linbench.tracing.rank import Predict


def compare_rollout(
    model: Any,
    train: Any,
    test: Any,
    val: Any = None,
    *,
    lookback: int = 1,
    steps: int | None = None,
    predict: Predict | None = None,
    memory_gb: float | None = None,
    batch_size: int = 256,
) -> RolloutReport:
    """Unroll `model` from the start of each test trajectory, beside the best linear prediction.

    At each lead time the baseline is the best, on validation data, of the iterated one-step map,
    a direct map for that lead, and the training mean. It has full rank. The model is unchanged.

    Args:
        model: Maps a batch of states to the next ones, or (batch, lookback, *state) if the
            look-back is over 1. An `nn.Module`, a function, or an estimator with `predict`. Or an
            array of finished rollouts, (trajectories, steps, *state).
        train, test: Arrays of (trajectories, time, *state). Their lengths in time may differ.
        val: Likewise. Without it, the last fifth of `train` chooses, and all of it is then fitted.
        lookback: How many states the model sees.
        steps: How far to unroll. By default, to the end of the test trajectories.
        predict: `predict(model, inputs)` gives the next states, instead of `model(inputs)`.
        memory_gb: As in `fit`.
        batch_size: How many trajectories the model gets at once.

    Example:
        >>> walks = torch.randn(30, 12, 4).cumsum(dim=1)
        >>> report = compare_rollout(lambda state: 4 * state, walks[:20], walks[20:])
        >>> report.verdict, report.ahead_until, report.diverged_at is None
        ('trails', 0, False)
    """
    lookback = whole_number("lookback", lookback, 1)
    batch_size = whole_number("batch_size", batch_size, 1)
    adapter = adapt(model, predict, test, targets=test)
    _check_labels(train=train, val=val, test=test)
    train = _trajectories(train, "train", lookback, None)
    test = _trajectories(test, "test", lookback, train)
    val = None if val is None else _trajectories(val, "val", lookback, train)
    most = test.shape[1] - lookback
    steps = most if steps is None else whole_number("steps", steps, 1)
    if steps > most:
        raise LinbenchError(
            f"steps is {steps}, but the test trajectories have only {most} states after a "
            f"look-back of {lookback}. Lower it, or pass longer ones."
        )
    history, future = test[:, :lookback], test[:, lookback : lookback + steps]
    with sandbox.scratch_state(adapter.module):
        probe = None
        if (predictions := adapter.stored(future)) is None:
            rollouts = _unroller(adapter.call, future, scale_of(train, test))
            predictions = torch.cat([rollouts([part]) for part in history.split(batch_size)])
            probe = Probe(rollouts, batch_size)
        if history.ndim == 2:  # the baseline's forms need an axis within a state
            train, val = train[..., None], None if val is None else val[..., None]
            history, future, predictions = (it[..., None] for it in (history, future, predictions))
        linear = linear_rollout(train, val, history, future, memory_gb)
        scorer = RolloutScorer(history, future, linear, groups=np.arange(len(test)))
        report = scorer.report("test", predictions, _cautions(train, history))
        return scorer.examined(
            report, lambda: scorer.rival_errors(scorer.errors(predictions), probe)
        )


def _unroller(
    call: Callable[[Tensor, tuple[int, ...]], Tensor], future: Tensor, scale: float
) -> Callable[[Inputs], Tensor]:
    """From a batch of histories to their rollouts."""
    steps, state = future.shape[1], future.shape[2:]

    def step(history: Tensor) -> Tensor:
        return call(as_inputs(history), (len(history), *state))

    def rollouts(inputs: Inputs) -> Tensor:
        history = inputs[0].to(future.dtype).reshape(len(inputs[0]), -1, *state)
        with sandbox.seeded(0):
            return unroll(step, history, steps, scale)

    return rollouts


def _cautions(train: Tensor, history: Tensor) -> tuple[str, ...]:
    """On test trajectories that start from a training state. A uniform state says nothing."""
    known, starts = (
        it.numpy() for it in (train.flatten(0, 1).flatten(1), history[:, -1].flatten(1))
    )
    repeated = among(pair_hashes(starts, starts), np.unique(pair_hashes(known, known)))
    repeated &= np.ptp(starts, axis=1) > 0
    return cautions.seen_in_training(np.flatnonzero(repeated), len(starts), "test")


def _check_labels(**splits: Any) -> None:
    """Each split is one array, or a list of them. Any labels must be in the order of the first."""
    arrays = [
        (name, array)
        for name, data in splits.items()
        for array in (data if isinstance(data, list | tuple) else [data])
    ]
    for name, array in arrays[1:]:
        check_feature_order(array, f"the {name} trajectories", arrays[0][1], "the first")


def _trajectories(data: Any, name: str, lookback: int, train: Tensor | None) -> Tensor:
    """Checked, on the CPU, and in float32 or float64."""
    if isinstance(data, list | tuple) and len({np.shape(each) for each in data}) > 1:
        raise LinbenchError(
            f"The {name} trajectories differ in shape. Cut them into pieces of one length."
        )
    if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
        data = torch.stack(list(data))
    rows, shape, _ = as_samples(data, f"{name} trajectories")
    wide = rows.dtype.kind == "f" and rows.dtype.itemsize >= 8
    values = torch.from_numpy(np.require(rows, np.float64 if wide else np.float32, ["C", "W"]))
    values = values.reshape(len(rows), *shape)
    if not shape or shape[0] <= lookback:
        raise LinbenchError(
            f"{name} has shape {tuple(values.shape)}. Pass (trajectories, time, *state), with more "
            f"steps in time than the look-back of {lookback}."
        )
    if train is not None and shape[1:] != train.shape[2:]:
        raise LinbenchError(
            f"The {name} states have shape {shape[1:]}, and those of training "
            f"{tuple(train.shape[2:])}. Give them one shape."
        )
    if bad := np.flatnonzero(~np.isfinite(rows).all(axis=1)).tolist():
        raise LinbenchError(
            f"Trajectory {bad[0]} of {name} holds NaN or infinite values. Drop or fill them."
        )
    return values
