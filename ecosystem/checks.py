"""Set what the callback found beside a case's own readings, and class the outcome."""

from typing import NamedTuple

import numpy as np
import torch

from ecosystem.witness import Truth, Watched
from linbench import LinbenchError

RIGHT, NEEDS_ARGUMENTS, REFUSED, WRONG = "right", "needs arguments", "refused", "silently wrong"


class Outcome(NamedTuple):
    verdict: str
    detail: str = ""


def without_callback(case):
    truth = Truth(case)
    if truth.error is not None:
        raise RuntimeError(f"{case.name} fails without the callback.") from truth.error
    return truth


def judge(case):
    truth = without_callback(case)
    unaided = _outcome(case, truth, Watched(case))
    if unaided.verdict != REFUSED or not case.arguments:
        return unaided
    aided = _outcome(case, truth, Watched(case, **case.arguments))
    names = ", ".join(f"{name}=" for name in case.arguments)
    if aided.verdict == RIGHT:
        return Outcome(NEEDS_ARGUMENTS, f"Right with {names}. Without: {unaided.detail}")
    return Outcome(aided.verdict, f"With {names}: {aided.detail} Without: {unaided.detail}")


def _outcome(case, truth, watched):
    if isinstance(watched.error, LinbenchError):
        return Outcome(REFUSED, str(watched.error))
    if watched.error is not None:
        return Outcome(REFUSED, f"It crashes with {watched.error!r}.")
    if not _same_weights(truth.weights, watched.weights):
        return Outcome(WRONG, "The callback changed the trained weights.")
    if watched.report is None:
        if not watched.warnings:
            return Outcome(WRONG, "It gives no gap, and no warning.")
        return Outcome(REFUSED, watched.warnings[0])
    if case.rank is None:
        return Outcome(WRONG, "It gives a gap, though no linear map fits the task.")
    if {*truth.first_epoch, *truth.last_validation} - watched.steps.keys():
        return Outcome(WRONG, "It missed batches of the first epoch or the last validation.")
    readings = range(len(truth.steps[truth.first_epoch[0]]))
    faults = min((_faults(case, truth, watched, reading) for reading in readings), key=len)
    return Outcome(WRONG, " ".join(faults)) if faults else Outcome(RIGHT)


def _same_weights(first, second):
    return first.keys() == second.keys() and all(
        torch.equal(value, second[name]) for name, value in first.items() if torch.is_tensor(value)
    )


def _faults(case, truth, watched, reading):
    """How the callback's account differs from one of the fair readings."""
    faults = []
    training = [key for key in watched.steps if key[0] == "training"]
    for stage, keys in {"training": training, "validation": truth.last_validation}.items():
        expected = _expected([truth.steps[key][reading] for key in keys])
        found = _found([seen for key in keys for seen in watched.steps[key]])
        faults += [f"In {stage}, {fault}." for fault in _pair_faults(expected, found)]

    # A rank above the number of targets that count is the same baseline as that number.
    scored = int(expected.weights.any(axis=0).sum())
    if min(watched.report.rank, scored) != min(case.rank, scored):
        faults.append(f"The rank is {watched.report.rank}, not {case.rank}.")
    mse = _model_mse([truth.steps[key][reading] for key in truth.last_validation])
    if not np.isclose(watched.report.model_mse, mse, rtol=1e-4, atol=0):
        faults.append(f"The model's MSE is {watched.report.model_mse:.5g}, not {mse:.5g}.")
    return faults


class _Pairs(NamedTuple):
    """Each is (samples, numbers)."""

    inputs: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    optional: np.ndarray | None = None


def _table(steps):
    """Each step's tensors side by side, and the steps below each other."""
    rows = [[_rows(part) for part in parts if part is not None] for parts in steps]
    return np.vstack([np.hstack(parts) for parts in rows])


def _rows(tensor):
    values = tensor.detach().as_subclass(torch.Tensor).double().numpy()
    return values.reshape(len(values), values[0].size)


def _weights(account):
    ones = torch.ones(account.targets.shape)
    return ones if account.weights is None else ones * account.weights


def _expected(readings):
    return _Pairs(
        _table(it.inputs for it in readings),
        _table([it.targets] for it in readings),
        _table([_weights(it)] for it in readings),
        _table([*it.inputs, *it.optional] for it in readings),
    )


def _found(observations):
    return _Pairs(
        _table([it.inputs] for it in observations),
        _table([it.targets] for it in observations),
        _table([_weights(it)] for it in observations),
    )


def _model_mse(readings):
    errors = _table(
        [(it.predictions.reshape(it.targets.shape) - it.targets) * it.scale] for it in readings
    )
    weights = _table([_weights(it)] for it in readings)
    return np.average(np.where(weights > 0, errors, 0) ** 2, weights=weights)


def _pair_faults(expected, found):
    expected, found = _counted(expected), _counted(found)
    if expected.targets.shape != found.targets.shape:
        yield f"the scored targets are {found.targets.shape}, not {expected.targets.shape}"
    elif not np.allclose(found.weights, expected.weights, rtol=1e-4):
        yield "the mask or the weights are not those of the loss"
    elif not np.allclose(found.targets, expected.targets, rtol=1e-4, atol=1e-4):
        yield "the targets are not those of the loss"
    if len(expected.inputs) == len(found.inputs):
        if lacking := _unmatched(expected.inputs, found.inputs):
            yield f"the baseline lacks {lacking} of the model's input numbers"
        if extra := _unmatched(found.inputs, expected.optional):
            yield f"the baseline gets {extra} numbers that the model does not"


def _counted(pairs):
    """Without the samples and targets that never count, and with weights of mean 1."""
    rows, columns = pairs.weights.any(axis=1), pairs.weights.any(axis=0)
    weights = pairs.weights[rows][:, columns]
    targets = np.where(weights > 0, pairs.targets[rows][:, columns], 0)
    optional = None if pairs.optional is None else pairs.optional[rows]
    return _Pairs(pairs.inputs[rows], targets, weights / weights.mean(), optional)


def _unmatched(columns, among):
    """How many columns have no copy `among` the others.

    Order, units and constant columns make no difference to an affine map, so they make none here.
    """
    correlations = np.abs(_unit_columns(columns).T @ _unit_columns(among))
    return int((correlations.max(axis=1, initial=0) < 1 - 1e-6).sum())


def _unit_columns(table):
    centred = table - table.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-6 * np.linalg.norm(table, axis=0)
    return centred[:, varies] / lengths[varies]
