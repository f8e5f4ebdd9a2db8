"""No linear map with the structure of a form beats the baseline, and every form is a baseline."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz

import linbench
from linbench import LinbenchError, plots
from tests.baseline import planted
from tests.baseline.planted import KINDS, mse
from tests.reference import assert_close


def shortfall(task, rng, samples, val=100, **options):
    """The baseline's test error over the planted map's, less 1; and the baseline."""
    held_out = task.pairs(rng, val) if val else None
    baseline = linbench.fit(*task.pairs(rng, samples), form="auto", val=held_out, **options)
    x, y = task.pairs(rng, 400)
    return mse(baseline(x), y) / mse(task.apply(x), y) - 1, baseline


@pytest.mark.parametrize(("seed", "plenty"), [(0, 1), (1, 1), (2, 6)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_planted_map_does_not_beat_the_baseline(kind, seed, plenty):
    task = KINDS[kind](rng := np.random.default_rng(seed))
    found, baseline = shortfall(task, rng, plenty * task.fewest)
    assert found < 0.05, baseline.forms
    assert plenty > 1 or task.form in baseline.form


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_convolutions_of_each_layout_without_validation_data(axes, last):
    task = planted.convolution(rng := np.random.default_rng([axes, last]), axes, last)
    found, baseline = shortfall(task, rng, task.fewest, val=None)
    assert (found < 0.05, baseline.samples) == (True, task.fewest)


@pytest.mark.parametrize(
    "ends",
    [
        ("fixed", "fixed"),
        ("fixed off the grid", "fixed off the grid"),
        ("free on the grid", "free on the grid"),
        ("fixed on the grid", "free on the grid"),
        ("free", "fixed"),
        ("periodic", "fixed on the grid"),
    ],
)
def test_each_boundary_condition_is_found(ends):
    task = planted.walls(rng := np.random.default_rng(0), ends)
    found, baseline = shortfall(task, rng, task.fewest)
    assert found < 0.05, baseline.forms


def test_a_causal_filter_as_long_as_a_short_signal():
    rng = np.random.default_rng(0)
    matrix = toeplitz(np.zeros(50), rng.normal(size=50))
    task = planted.Planted(planted.fields(rng, (50,), ()), lambda x: x @ matrix, 40, "causal")
    found, baseline = shortfall(task, rng, task.fewest)
    assert (found < 0.05, task.form in baseline.form) == (True, True), baseline.forms


@pytest.mark.parametrize("val", [8, 20, 50])
@pytest.mark.parametrize("kind", ["flattened", "shared", "low_rank", "unlike_units"])
def test_small_validation_sets(kind, val):
    task = KINDS[kind](rng := np.random.default_rng(val))
    assert shortfall(task, rng, task.fewest, val)[0] < 0.05


@pytest.mark.parametrize("seed", range(8))
def test_little_evidence_keeps_the_dense_map_where_it_is_right(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2300, 30))
    y = x @ rng.normal(size=(30, 1)) + 3 * rng.normal(size=(2300, 1))
    dense = linbench.fit(x[:292], y[:292], ridge="auto")
    chosen = linbench.fit(x[:292], y[:292], form="auto", val=(x[292:300], y[292:300]))
    assert mse(chosen(x[300:]), y[300:]) < 1.05 * mse(dense(x[300:]), y[300:])


@cache
def fitted(kind, rank):
    task = KINDS[kind](rng := np.random.default_rng(0))
    train = task.pairs(rng, task.fewest)
    baseline = linbench.fit(*train, form="auto", val=task.pairs(rng, 100), rank=rank)
    return baseline, train, task.pairs(rng, 20)


@pytest.mark.parametrize("rank", [None, 4])
@pytest.mark.parametrize("kind", KINDS)
class TestEveryForm:
    def test_its_members_describe_its_predictions(self, kind, rank):
        baseline, train, (x, y) = fitted(kind, rank)
        predictions, rows = baseline(x).numpy(), x.reshape(len(x), -1)
        assert predictions.shape == y.shape
        assert baseline.rank == (rank or min(x[0].size, y[0].size))
        matrix, encoder, decoder = baseline.matrix, baseline.encoder, baseline.decoder
        assert_close(rows @ matrix.numpy().T + baseline.bias.numpy(), predictions.reshape(20, -1))
        assert_close(decoder @ encoder, matrix)
        assert (len(encoder), decoder.shape[1]) == (baseline.rank, baseline.rank)
        codes = baseline.encode(x)
        assert_close(codes[1:] - codes[0], (rows[1:] - rows[0]) @ encoder.numpy().T)
        assert baseline.train_mse == pytest.approx(mse(baseline(train[0]), train[1]))
        assert baseline.forms[baseline.form] < 1.2 * min(baseline.forms.values())

    def test_its_curve_is_that_of_its_truncations(self, kind, rank):
        baseline, _, (x, y) = fitted(kind, rank)
        curve = baseline.rank_curve(x, y)
        for lower in (1, 3, baseline.rank // 2, baseline.rank):
            narrow = baseline.truncate(lower)
            assert mse(narrow(x), y) == pytest.approx(curve[lower])
            assert np.linalg.matrix_rank(narrow.matrix, 1e-9) <= lower == narrow.rank

    def test_it_comes_back_from_its_file(self, kind, rank):
        baseline, _, (x, y) = fitted(kind, rank)
        baseline.save("map.safetensors")
        loaded = linbench.load("map.safetensors")
        assert_close(loaded(x), baseline(x), 1e-12)
        assert (loaded.form, loaded.forms) == (baseline.form, baseline.forms)
        assert_close(loaded.rank_curve(x, y), baseline.rank_curve(x, y))
        assert_close(loaded.float()(torch.tensor(x).float()), baseline(x), 1e-4)


@pytest.mark.parametrize("kind", ["convolution", "fourier", "shared", "gains"])
def test_there_is_a_picture_of_the_response(kind):
    baseline = fitted(kind, None)[0]
    figure = plots.response(baseline)
    assert baseline.form in figure.axes[0].get_title()
    assert len(np.unique(plots.pixels(figure).reshape(-1, 3), axis=0)) > 20


def test_the_picture_shows_the_kernel():
    rng = np.random.default_rng(0)
    kernel, x = rng.normal(size=(1, 1, 3, 3)), rng.normal(size=(30, 1, 10, 10))
    baseline = linbench.fit(x, planted.correlate(x, kernel, "constant"), form="auto")
    assert baseline.form == "3×3 convolution"
    assert_close(baseline.picture().values, kernel[0, 0], 1e-9)
    assert plots.response(linbench.fit(x)) is None


def test_a_matrix_over_the_budget_is_refused_and_predicting_is_not(monkeypatch):
    baseline, _, (x, y) = fitted("flattened", None)
    monkeypatch.setenv("LINBENCH_MEMORY_GB", "1e-5")
    with pytest.raises(LinbenchError, match=r"matrix.*memory budget"):
        _ = baseline.matrix
    assert mse(baseline(x), y) < 0.012


def test_shrinking_helps_an_autoencoder_of_high_rank():
    draw = planted.fields(np.random.default_rng(0), (1, 16, 16), (1, 2))
    train, val, test = draw(120), draw(100), draw(300)
    baseline = linbench.fit(train, form="auto", val=val, rank=100)
    basis = np.linalg.svd(draw(20_000).reshape(-1, 256) - 1, full_matrices=False)[2][:100]
    best = mse((test.reshape(-1, 256) - 1) @ basis.T @ basis + 1, test)
    assert (
        mse(baseline(test), test)
        < 1.1 * best
        < 0.7 * mse(linbench.fit(train, rank=100)(test), test)
    )


def test_without_a_bias():
    task = planted.flattened(rng := np.random.default_rng(0))
    found, baseline = shortfall(task, rng, 20, affine=False)
    assert found < 0.05
    assert not baseline.bias.any()


def test_the_default_is_the_dense_map_and_a_ridge_implies_it():
    x, y = planted.flattened(rng := np.random.default_rng(0)).pairs(rng, 20)
    assert linbench.fit(x, y).form == linbench.fit(x, y, form="auto", ridge=0.1).form == "dense"
    with pytest.raises(LinbenchError, match="Pass 'auto'"):
        linbench.fit(x, y, form="convolution")
    with pytest.raises(LinbenchError, match="form='auto'"):
        linbench.fit(x, y, val=(x, y))
    with pytest.raises(LinbenchError, match="one size throughout"):
        linbench.fit(x, y, form="auto", val=(x[:, :9], y))


@pytest.mark.parametrize("samples", [1, 2, 5, 6])
@pytest.mark.parametrize("shapes", [((), ()), ((1,), (3,)), ((1, 5, 5), (1, 5, 5)), ((4, 2), (2,))])
@pytest.mark.parametrize("constant", [False, True])
def test_degenerate_data(samples, shapes, constant):
    rng = np.random.default_rng(0)
    x, y = (rng.normal(size=(samples, *shape)) * (not constant) + 1 for shape in shapes)
    predictions = linbench.fit(x, y, form="auto")(x).numpy()
    assert mse(predictions, y) <= 1.5 * y.var() + 1e-20


def test_the_default_device_changes_nothing():
    x, y = planted.flattened(rng := np.random.default_rng(0)).pairs(rng, 20)
    expected = linbench.fit(x, y, form="auto"), linbench.fit(x, y, rank=5)
    with torch.device("meta"):
        found = linbench.fit(x, y, form="auto"), linbench.fit(x, y, rank=5)
        curves = [each.truncate(3).rank_curve(x, y) for each in found]
    for curve, each in zip(curves, expected, strict=True):
        assert_close(curve, each.rank_curve(x, y)[:4])
