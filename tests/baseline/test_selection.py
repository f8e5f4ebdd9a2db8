"""The ridge path, a filter's sums, the blend and the refit, each against a plain reference."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import linbench
from linbench.baseline import BaselineFitter, FitOptions, Shapes, as_pair, fitter
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.readings import grids
from linbench.baseline.core.ridge import Prior, RidgePath, Setting
from linbench.baseline.core.sums import Rows
from linbench.baseline.forms.filter import Filter
from linbench.baseline.forms.regression import FormSize, RidgeForm
from linbench.baseline.maps.linear import ColumnsMap
from linbench.baseline.selection import blend, select
from tests.baseline import planted
from tests.reference import assert_close


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize(("groups", "rows"), [(1, 40), (1, 5), (3, 40), (3, 5)])
def test_the_path_is_that_of_solving_each_ridge(groups, rows, summed):
    rng = np.random.default_rng(rows)
    train, held = (Rows(*(rng.normal(size=(groups, rows, n)) for n in (9, 4))) for _ in range(2))
    mean, basis, weights = rng.normal(size=(9, 4)), rng.normal(size=(9, 7)), rng.random(7) + 0.1
    path = RidgePath(train.sums() if summed else train, Prior(mean, basis, None, weights))
    errors = path.errors(held.sums() if summed else held)
    root = basis * weights / weights.max()
    for setting in (Setting(0, 30), Setting(0, 36), Setting(0, 42)):
        z = train.x @ root
        gram = z.swapaxes(1, 2) @ z + rows * path.ridge(setting) * np.eye(7)
        expected = mean + root @ np.linalg.solve(
            gram, z.swapaxes(1, 2) @ (train.y - train.x @ mean)
        )
        assert_close(path.coefficients(setting), expected, 1e-8)
        assert errors[setting] == pytest.approx(np.sum((held.x @ expected - held.y) ** 2) / rows)


def test_a_cut_path_is_reduced_rank_regression():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 8)), rng.normal(size=(60, 6))
    y += x[:, :3] @ rng.normal(size=(3, 6))
    path = RidgePath(Rows(x[None], y[None]), Prior(units=None), ranks=(6, 3, 1))
    errors, ridge = path.errors(Rows(x[None], y[None])), path.cross_validated.ridge
    for place, rank in enumerate((6, 3, 1)):
        setting = Setting(place, ridge)
        exact = linbench.fit(x, y, rank=rank, affine=False, ridge=path.ridge(setting))
        assert_close(np.matmul(*path.factors(setting, rank)), exact.matrix.T, 1e-8)
        assert errors[setting] == pytest.approx(6 * exact.train_mse)


@pytest.mark.parametrize(("back", "ahead"), [(7, 0), (4, 9), (29, 29)])
def test_the_sums_of_a_filter_are_those_of_its_rows(back, ahead):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(5, 2, 30)), rng.normal(size=(5, 3, 30))
    shapes = Shapes((2, 30), (3, 30), (2, 30))
    pairs = Pairs(torch.tensor(x).flatten(1), torch.tensor(y).flatten(1), shapes)
    sums = Filter(grids(shapes)[0], back, ahead).sums(pairs)
    padded = np.pad(x, [(0, 0), (0, 0), (back, ahead)])
    lagged = np.lib.stride_tricks.sliding_window_view(padded, back + 1 + ahead, axis=2)
    rows = lagged.transpose(0, 2, 1, 3).reshape(150, -1)
    assert_close(sums.xx[0], rows.T @ rows, 1e-10)
    assert_close(sums.xy[0], rows.T @ y.transpose(0, 2, 1).reshape(150, 3), 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_the_weights_of_a_blend_are_the_best_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    residuals = rng.normal(size=(6, 20)) * rng.uniform(0.3, 3, (6, 1)) + rng.normal(size=20)
    gram = residuals @ residuals.T / 20
    best = minimize(
        lambda w: w @ gram @ w,
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    assert_close(blend._on_simplex(gram), best.x, 1e-4)


@pytest.mark.parametrize("rank", [None, 5])
def test_a_blend_is_a_baseline_like_any_other(rank):
    rng = np.random.default_rng(0)
    x = planted.fields(rng, (1, 8, 8), (1, 2))(400)
    rows = np.roll(x, 1, axis=2) * rng.normal(size=(8, 8)) + x.cumsum(axis=3) / 2
    y = rows + x.swapaxes(1, 2) + x.cumsum(axis=2) / 2 + 2 * rng.normal(size=x.shape)
    baseline = linbench.fit(x[:30], y[:30], form="auto", val=(x[30:], y[30:]), rank=rank)
    assert "blended with" in baseline.form
    assert baseline.forms[baseline.form] == min(baseline.forms.values())
    assert baseline.forms[baseline.form] == pytest.approx(planted.mse(baseline(x[30:]), y[30:]))
    assert np.linalg.matrix_rank(baseline.matrix) <= baseline.rank == (rank or 64)
    baseline.save("blend.safetensors")
    assert_close(linbench.load("blend.safetensors")(x), baseline(x), 1e-12)


def test_the_forms_are_searched_again_only_when_the_pairs_have_grown_tenfold(monkeypatch):
    searches, search = [], select.search
    monkeypatch.setattr(select, "search", lambda *given: searches.append(1) or search(*given))
    task = planted.flattened(rng := np.random.default_rng(0))
    fitting = BaselineFitter(FitOptions())
    fitting.update_validation(*as_pair(*task.pairs(rng, 50)))
    counts, errors = [], []
    for more in (10, 30, 50, 10):
        fitting.update(*as_pair(*task.pairs(rng, more)))
        baseline = fitting.solve(144).held_out
        counts.append((baseline.samples, len(searches)))
        errors.append(baseline.forms[baseline.form])
    assert counts == [(10, 1), (40, 1), (90, 1), (100, 2)]
    assert errors[2] < errors[0] < 1.05 * 0.1**2


@dataclass(frozen=True)
class EveryOther(RidgeForm):
    """The example of docs/architecture.md: y = A · x[::2]."""

    inputs: int

    @classmethod
    def candidates(cls, context):
        yield cls(context.shapes.input_size)

    def size(self, context):
        return FormSize(1, (self.inputs + 1) // 2, context.shapes.target_size)

    def features(self, inputs, rows):
        return inputs[None, rows, ::2]

    def responses(self, targets):
        return targets[None]

    def to_map(self, coefficients, ridge):
        chosen = torch.arange(0, self.inputs, 2)
        words = "every other input"
        return ColumnsMap(words=words, ridge=ridge, chosen=chosen, coefficients=coefficients[0])


def test_a_new_form_needs_only_its_own_class(monkeypatch):
    monkeypatch.setattr(fitter, "FORMS", (*fitter.FORMS, EveryOther))
    rng = np.random.default_rng(0)
    x = rng.normal(size=(340, 60))
    y = x[:, ::2] @ rng.normal(size=(30, 5)) + 0.1 * rng.normal(size=(340, 5))
    baseline = linbench.fit(x[:40], y[:40], form="auto", val=(x[40:], y[40:]), rank=4)
    baseline.save("new.safetensors")
    assert linbench.load("new.safetensors").form.startswith("every other input")
