"""`compare` on models that are no torch modules."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from torch.utils.data import DataLoader, TensorDataset

from linbench import LinbenchError, compare

X = np.random.default_rng(0).normal(size=(700, 4))
Y = X**2 + 0.1 * np.random.default_rng(1).normal(size=X.shape)
TRAIN, TEST = (X[:400], Y[:400]), (X[400:], Y[400:])
ERROR = np.mean((X[400:] ** 2 - Y[400:]) ** 2)


def loader(pair, **options):
    return DataLoader(TensorDataset(*map(torch.from_numpy, pair)), 64, **options)


@pytest.mark.parametrize(
    "function", [np.square, torch.square, lambda x: x.astype(float) ** 2, lambda x: (x**2).tolist()]
)
@pytest.mark.parametrize("form", [tuple, loader])
def test_a_function_gets_the_kind_of_array_that_it_takes(function, form):
    report = compare(function, form(TRAIN), form(TEST), form="dense")
    assert (report.rank, report.verdict) == (4, "beats")
    assert report.model_mse == pytest.approx(ERROR)
    assert report.nonlinear_gap < -0.98


def test_a_function_that_overwrites_its_input_does_not_change_the_data():
    def square(x):
        x **= 2
        return x

    assert compare(square, TRAIN, TEST, form="dense").model_mse == pytest.approx(ERROR)
    assert X.min() < 0


def test_a_forest_wins_by_nonlinearity():
    forest = RandomForestRegressor(20, random_state=0).fit(X[:400], Y[:400, 0])
    report = compare(forest, (X[:400], Y[:400, 0]), (X[400:], Y[400:, 0]))
    assert report.model_mse == pytest.approx(np.mean((forest.predict(X[400:]) - Y[400:, 0]) ** 2))
    assert (report.rank, report.verdict) == (1, "beats")


def test_a_lasso_is_linear():
    x = np.random.default_rng(0).normal(size=(300, 200))
    y = x[:, :3].sum(axis=1) + 0.1 * np.random.default_rng(1).normal(size=300)
    lasso = Lasso(0.03).fit(x[:60], y[:60])
    report = compare(lasso, (x[:60], y[:60]), (x[60:], y[60:]), form="dense")
    assert report.gap < -0.9
    assert (report.verdict, report.conclusive) == ("ties", True)


@pytest.mark.filterwarnings("error")
def test_an_estimator_gets_its_column_names():
    frame = pd.DataFrame(X, columns=list("abcd"))
    squares = make_column_transformer((PolynomialFeatures(2), list("abcd")))
    model = make_pipeline(squares, LinearRegression()).fit(frame[:400], Y[:400])
    report = compare(model, (frame[:400], Y[:400]), (frame[400:], Y[400:]), form="dense")
    assert report.nonlinear_gap < -0.98


@pytest.mark.parametrize("kind", [np.array, torch.tensor, pd.DataFrame, np.ndarray.tolist])
def test_predictions_are_scored_and_not_examined(kind):
    report = compare(kind(X[400:] ** 2), TRAIN, loader(TEST), form="dense")
    assert report.model_mse == pytest.approx(ERROR)
    assert (report.rank, report.verdict, report.nonlinear_gap) == (4, "beats", None)
    assert "not examined" in str(report)


def test_a_given_rank_holds():
    assert compare(X[400:] ** 2, TRAIN, TEST, rank=2).rank == 2


@pytest.mark.parametrize(
    ("model", "test", "message"),
    [
        (Y[401:], TEST, "299 predictions, but more test samples"),
        (Y, TEST, "700 predictions, but 300 test samples"),
        (Y[400:, :3], TEST, "Give them the targets' shape"),
        (Y[400:], loader(TEST, shuffle=True), "loader shuffles"),
        (lambda x: x[:, :3], TEST, "Give them the targets' shape"),
        (lambda x: x.missing, TEST, "Calling the model on the inputs fails"),
        (LinearRegression(), TEST, "not fitted"),
        (LinearRegression, TEST, "Pass an nn.Module, a function"),
        ("model.pt", TEST, "Pass an nn.Module, a function"),
    ],
)
def test_bad_input(model, test, message):
    with pytest.raises(LinbenchError, match=message):
        compare(model, TRAIN, test, form="dense")
