"""Work that is skipped for speed leaves the baseline as it would have been."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import linbench
from linbench.baseline import Shapes, memory_needed, settings
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.selection import search
from linbench.baseline.selection.folds import Fold
from tests.baseline.planted import KINDS, mse
from tests.reference import assert_close


def images(rng, count, side):
    return gaussian_filter(rng.normal(size=(count, side, side)), 1.0, axes=(1, 2)) + 3


@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_an_autoencoder_with_plenty_of_samples_needs_no_search(monkeypatch, seed, affine):
    train, val, test = np.split(images(np.random.default_rng(seed), 6000, 8), [3200, 3500])
    options = {"rank": 12, "form": "auto", "val": val, "affine": affine}
    short = linbench.fit(train, **options)
    monkeypatch.setattr(settings, "PLENTY_PER_INPUT", np.inf)
    whole = linbench.fit(train, **options)
    assert (short.form, short.forms, len(whole.forms) > 1) == ("dense", {}, True)
    assert mse(short(test), test) < 1.01 * mse(whole(test), test)


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_on_dense_forms_is_the_distance_from_the_targets_span(seed):
    rng = np.random.default_rng(seed)
    known, new = np.split(rng.normal(size=(50, 200)), [30])
    sides = [torch.tensor(rows) for rows in (np.tile(known, (3, 1)), new)]
    train, val = (Pairs(rows + 1, rows, Shapes((200,), (200,), (200,))) for rows in sides)
    mean = known.mean(axis=0)
    mixes = np.linalg.lstsq((known - mean).T, (new - mean).T, rcond=1e-10)[0]
    expected = np.mean((mixes.T @ (known - mean) + mean - new) ** 2)
    fold = replace(Fold.centred(train, val, affine=True), weight=1.0)
    assert search.dense_bound([fold]) == pytest.approx(expected)


def test_costly_dense_forms_that_cannot_win_are_not_tried(monkeypatch):
    rng = np.random.default_rng(0)
    clean = images(rng, 60, 24)
    noisy = clean + 0.05 * rng.normal(size=clean.shape)
    arguments = {"form": "auto", "val": (noisy[40:], clean[40:])}
    whole = linbench.fit(noisy[:40], clean[:40], **arguments)
    monkeypatch.setattr(settings, "COSTLY_WORK", 0)
    short = linbench.fit(noisy[:40], clean[:40], **arguments)
    skipped = whole.forms.keys() - short.forms.keys()
    assert {form[:5] for form in skipped} == {"dense"}
    assert_close(short(noisy[40:]), whole(noisy[40:]), 1e-12)


@pytest.mark.parametrize("kind", ["convolution", "fourier", "shared", "separable", "low_rank"])
def test_a_quick_search_finds_what_a_full_one_does(monkeypatch, kind):
    task = KINDS[kind](rng := np.random.default_rng(0))
    train, val, test = (task.pairs(rng, count) for count in (4 * task.fewest, 100, 300))
    errors = []
    for work in (0, np.inf):
        monkeypatch.setattr(settings, "SMALL_WORK", work)
        errors.append(mse(linbench.fit(*train, form="auto", val=val)(test[0]), test[1]))
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


@pytest.mark.parametrize("count", [300, 600])
@pytest.mark.parametrize("ridge", [0.1, "auto"])
def test_a_wide_fit_stays_within_the_memory_that_it_asks_for(ridge, count):
    rng, width, rank = np.random.default_rng(0), 20_000, 10
    targets = rng.normal(size=(count, 20)) @ rng.normal(size=(20, width))
    inputs = targets + rng.normal(size=targets.shape)
    tracemalloc.start()
    try:
        linbench.fit(inputs, targets, rank=rank, ridge=ridge)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.1 * 8 * memory_needed(count, width, width, rank, autoencode=False)
