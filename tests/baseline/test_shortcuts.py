"""Work that is skipped for speed leaves the baseline as it would have been."""

import tracemalloc

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import linbench
from linbench.baseline import recipe
from linbench.baseline.forms import dense
from linbench.baseline.forms.base import Data
from linbench.baseline.forms.regression import Rows
from linbench.baseline.memory import Budget
from linbench.baseline.pairs import Pairs, Shapes
from linbench.baseline.solver import memory_needed
from tests.reference import assert_close


def images(rng, count, side):
    return gaussian_filter(rng.normal(size=(count, side, side)), 1.0, axes=(1, 2)) + 3


@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_an_autoencoders_moments_stand_in_for_its_samples(monkeypatch, seed, affine):
    train, val = np.split(images(np.random.default_rng(seed), 1500, 8), [1200])
    options = {"rank": 12, "form": "auto", "val": val, "affine": affine}
    summaries, summary = [], recipe._summary
    monkeypatch.setattr(
        recipe, "_summary", lambda *a: summaries.append(summary(*a)) or summaries[0]
    )
    short = linbench.fit(train, **options)
    monkeypatch.setattr(recipe, "_summary", lambda *a: None)
    whole = linbench.fit(train, **options)
    assert len(summaries[0]) < len(train)
    assert short.forms == pytest.approx(whole.forms, rel=1e-9)
    assert (short.form, short.samples) == (whole.form, 1200)
    assert_close(short(val), whole(val), 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_on_dense_forms_is_the_distance_from_the_targets_span(seed):
    rng = np.random.default_rng(seed)
    known, new = np.split(rng.normal(size=(50, 100)), [30])
    sides = [torch.tensor(rows) for rows in (np.tile(known, (3, 1)), new)]
    train, val = (Pairs(rows + 1, rows, Shapes((100,), (100,), (100,))) for rows in sides)
    mean = known.mean(axis=0)
    mixes = np.linalg.lstsq((known - mean).T, (new - mean).T, rcond=1e-10)[0]
    expected = np.mean((mixes.T @ (known - mean) + mean - new) ** 2)
    assert dense.least_error(Data.centred(train, val, 100, True, Budget())) == pytest.approx(
        expected
    )


def test_dense_forms_that_cannot_win_are_not_tried(monkeypatch):
    rng = np.random.default_rng(0)
    clean = images(rng, 60, 24)
    noisy = clean + 0.05 * rng.normal(size=clean.shape)
    arguments = {"form": "auto", "val": (noisy[40:], clean[40:])}
    short = linbench.fit(noisy[:40], clean[:40], **arguments)
    monkeypatch.setattr(dense, "least_error", lambda data: 0)
    whole = linbench.fit(noisy[:40], clean[:40], **arguments)
    skipped = whole.forms.keys() - short.forms.keys()
    assert {form.split()[0] for form in skipped} == {"dense"}
    assert "dense" in short.forms
    assert_close(short(noisy[40:]), whole(noisy[40:]), 1e-12)


@pytest.mark.parametrize("known", [3, 8])
def test_sums_go_on_from_those_of_the_first_features(known):
    x, y = map(torch.tensor, np.random.default_rng(0).normal(size=(2, 50, 8)))
    sums = Rows(x).sums(y, Rows(x[:, :known]).sums(y))
    assert_close(sums.xy, x.T @ y / 50)
    assert sums.yy == pytest.approx(float(y.square().sum()) / 50)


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
