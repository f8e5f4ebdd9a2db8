"""What the loss does not count is neither fitted nor scored."""

import numpy as np
import pytest

import linbench
from linbench import LinbenchError
from tests.baseline import planted
from tests.reference import assert_close


def weighted_mse(predictions, targets, weights):
    weights = np.broadcast_to(weights, targets.shape)
    return float(np.sum(weights * (np.asarray(predictions) - targets) ** 2) / weights.sum())


def by_output(x, y, weights):
    """Weighted least squares for each output on its own."""
    rows = np.column_stack([x, np.ones(len(x))])
    roots = np.sqrt(weights).T
    solved = [np.linalg.lstsq(rows * r[:, None], t * r)[0] for r, t in zip(roots, y.T, strict=True)]
    return lambda x: np.column_stack([x, np.ones(len(x))]) @ np.transpose(solved)


@pytest.mark.parametrize("form", ["dense", "auto"])
@pytest.mark.parametrize("missing", [0.2, 0.6])
def test_gaps_in_a_table(form, missing):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 8))
    y = x @ rng.normal(size=(8, 3)) + 5 + 0.1 * rng.normal(size=(1500, 3))
    mask = rng.random((500, 3)) > missing
    baseline = linbench.fit(x[:500], np.where(mask, y[:500], np.nan), mask=mask, form=form)
    best = by_output(x[:500], y[:500], mask * 1.0)
    assert planted.mse(baseline(x[500:]), y[500:]) < 1.03 * planted.mse(best(x[500:]), y[500:])


@pytest.mark.parametrize("form", ["dense", "auto"])
@pytest.mark.parametrize("by_sample", [False, True])
def test_the_training_error_is_over_the_targets_that_count(form, by_sample):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 6))
    y = x @ rng.normal(size=(6, 4)) + rng.normal(size=(300, 4))
    mask = rng.exponential(size=(300, 1)) ** 3 if by_sample else rng.random((300, 4)) < 0.4
    baseline = linbench.fit(x, y, mask=mask, form=form)
    assert baseline.train_mse == pytest.approx(weighted_mse(baseline(x), y, mask), rel=1e-5)


MASKS = {
    "blind spots": lambda rng, shape: rng.random(shape) < 0.03,
    "clouds": lambda rng, shape: rng.random(shape) < 0.7,
    "land": lambda rng, shape: np.indices(shape[1:])[-1] > 4,
    "latitude": lambda rng, shape: np.cos(np.linspace(-1.5, 1.5, shape[-2]))[:, None],
}


@pytest.mark.parametrize(
    ("kind", "mask"),
    [*(("convolution", name) for name in MASKS), ("fourier", "clouds"), ("shared", "clouds")],
)
def test_structured_forms(kind, mask):
    rng = np.random.default_rng(0)
    task = planted.convolution(rng, 2, False) if kind == "convolution" else planted.KINDS[kind](rng)

    def masked(count):
        x, y = task.pairs(rng, count)
        weights = MASKS[mask](rng, y.shape)
        return x, np.where(weights > 0, y, -999), weights

    x, y, weights = masked(250)
    baseline = linbench.fit(x, y, mask=weights, form="auto", val=masked(100))
    x, y, weights = masked(300)
    found = weighted_mse(baseline(x), y, weights)
    assert found < 1.05 * weighted_mse(task.apply(x), y, weights), baseline.forms
    assert baseline.rank_curve(x, y, mask=weights)[-1] == pytest.approx(found)


def test_one_mask_for_all_samples_is_the_weighted_closed_form():
    x, y = planted.low_rank(rng := np.random.default_rng(0)).pairs(rng, 100)
    weights = rng.random(50) * (rng.random(50) > 0.2)
    expected = linbench.fit(x, y, rank=2, weights=weights)
    found = linbench.fit(x, y, rank=2, mask=weights)
    assert_close(found(x)[:, weights > 0], expected(x)[:, weights > 0], 1e-6)
    assert_close(found.rank_curve(x, y, mask=weights), expected.rank_curve(x, y), 1e-6)


@pytest.mark.parametrize(
    ("mask", "message"),
    [(np.ones(5), "broadcast"), (-np.ones(3), "0 or more"), (np.zeros(3), "leaves no target")],
)
def test_bad_masks(mask, message):
    with pytest.raises(LinbenchError, match=message):
        linbench.fit(np.eye(3), np.eye(3) + 1, mask=mask)
