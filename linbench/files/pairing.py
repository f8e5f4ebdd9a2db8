"""Pairing each input with its target, by the labels that both have."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from linbench.errors import LinbenchError
from linbench.files import cells
from linbench.files.columns import number_rows
from linbench.files.labelled import Labelled
from linbench.files.labels import UNNAMED
from linbench.files.messages import shown


class _SharedKey(NamedTuple):
    """One kind of label, as the inputs give it and as the targets do."""

    inputs: np.ndarray
    targets: np.ndarray


def paired(inputs: Labelled, targets: Labelled) -> Labelled:
    """The targets in the order of the inputs, if both have labels; else as they stand."""
    keys = _pairing_keys(inputs, targets)
    if not keys:
        return targets
    ids = number_rows([np.concatenate(key) for key in keys])
    ours, theirs = np.split(ids, [len(inputs.values)])
    distinct = len(np.unique(ours)) == len(ours)

    if np.array_equal(ours, theirs):
        if not distinct and ours.any():
            warnings.warn(
                f"The labels that {inputs.source} and {targets.source} share do not tell all "
                "samples apart, so those with equal labels are paired by position. If another "
                "column tells them apart, name it with --trajectories.",
                stacklevel=2,
            )
        return targets
    if distinct and np.array_equal(np.sort(ours), np.sort(theirs)):
        warnings.warn(
            f"{targets.source} is in another order than {inputs.source}, so samples were paired "
            "by their labels. Pass --by-position to pair them as they stand.",
            stacklevel=2,
        )
        return targets.take(pd.Index(theirs).get_indexer(ours))

    shared = min(len(ours), len(theirs))
    differing = np.flatnonzero(ours[:shared] != theirs[:shared])
    if not len(differing):
        return targets  # one is cut short, which their lengths show
    row = differing[0]
    input_label = ", ".join(shown(key.inputs[row]) for key in keys)
    target_label = ", ".join(shown(key.targets[row]) for key in keys)
    found = (
        f"{inputs.source}, {inputs.where(row)} is labelled {input_label}, but "
        f"{targets.source}, {targets.where(row)} is labelled {target_label}"
    )
    if any(_overlap_but_differ(key) for key in keys) or np.isin(ours, theirs).any():
        raise LinbenchError(
            f"{found}. Give both the same labels, or pass --by-position to pair them as they stand."
        )
    warnings.warn(f"{found}. No label is in both, so they are paired by position.", stacklevel=2)
    return targets


def _pairing_keys(inputs: Labelled, targets: Labelled) -> list[_SharedKey]:
    """The shared labels. Where they leave it open, a trajectory's steps are paired in order."""
    keys = _identifying_keys(inputs, targets)
    if _samples_told_apart(keys) == len(inputs.values) or _shared_times(inputs, targets):
        return keys
    has_times = inputs.times is not None or targets.times is not None
    if has_times and _is_labelled(inputs) and _is_labelled(targets):
        warnings.warn(
            f"The labels of {inputs.source} and {targets.source} are of different kinds, so their "
            "order could not be checked. Write the dates of both as YYYY-MM-DD, or pass "
            "--by-position to pair the samples as they stand.",
            stacklevel=3,
        )
    if inputs.run_keys and targets.run_keys:
        keys.append(_SharedKey(_step_numbers(inputs), _step_numbers(targets)))
    return keys


def _identifying_keys(inputs: Labelled, targets: Labelled) -> list[_SharedKey]:
    """The trajectory and the time, and as many further keys as it takes to tell samples apart.

    A column that both files merely happen to have, such as a note, thus plays no part.
    """
    keys = _matched(inputs.run_keys, targets.run_keys) + _shared_times(inputs, targets)
    candidates = _matched(inputs.keys, targets.keys)
    if not keys and not candidates:
        candidates = _main_labels(inputs, targets)
    candidates = [key for key in candidates if not all(map(_counts_rows, key))]
    # The index that pandas writes may have been renumbered on one side, so it is tried last.
    index = inputs.keys.get(UNNAMED)
    candidates.sort(key=lambda key: (key.inputs is index, -len(pd.unique(key.inputs))))
    for key in candidates:
        if _samples_told_apart([*keys, key]) > _samples_told_apart(keys):
            keys.append(key)
    return keys


def _key_if_alike(ours: np.ndarray | None, theirs: np.ndarray | None) -> list[_SharedKey]:
    """One key if both sides have labels of one kind, such as dates or numbers; else none."""
    if ours is None or theirs is None or ours.dtype.kind != theirs.dtype.kind:
        return []
    return [_SharedKey(ours, theirs)]


def _shared_times(inputs: Labelled, targets: Labelled) -> list[_SharedKey]:
    """The times of both sides, if both are dates or both are numbers."""
    return _key_if_alike(inputs.times, targets.times)


def _is_labelled(side: Labelled) -> bool:
    return side.labels is not None and not _counts_rows(side.labels)


def _matched(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> list[_SharedKey]:
    """Keys that have the same heading, or else the same set of values."""
    matched = []
    for name, key in ours.items():
        alike = {other: each for other, each in theirs.items() if each.dtype.kind == key.dtype.kind}
        found = [each for other, each in alike.items() if cells.word(other) == cells.word(name)]
        found = found or [
            each for each in alike.values() if np.array_equal(np.unique(each), np.unique(key))
        ]
        if found:
            matched.append(_SharedKey(key, found[0]))
    return matched


def _main_labels(inputs: Labelled, targets: Labelled) -> list[_SharedKey]:
    """Each side's best labels, whatever their headings, if they are of one kind."""
    return _key_if_alike(inputs.labels, targets.labels)


def _samples_told_apart(keys: list[_SharedKey]) -> int:
    return number_rows([key.inputs for key in keys]).max() + 1 if keys else 1


def _overlap_but_differ(key: _SharedKey) -> bool:
    """Whether some labels are on both sides, and yet the sides do not agree row for row."""
    return bool(np.isin(key.inputs, key.targets).any()) and not np.array_equal(*key)


def _step_numbers(series: Labelled) -> np.ndarray:
    """Each sample's place within its trajectory."""
    runs = pd.Series(series.run_numbers)
    return runs.groupby(runs).cumcount().to_numpy(float)


def _counts_rows(key: np.ndarray) -> bool:
    """Row numbers say nothing that the position does not."""
    return key.dtype.kind == "f" and key[0] in (0, 1) and bool((np.diff(key) == 1).all())
