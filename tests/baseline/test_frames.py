"""Data frames are taken by position, so labels in another order are refused."""

import numpy as np
import pandas as pd
import pytest

import linbench
from linbench import LinbenchError

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=60)
X = pd.DataFrame(RNG.normal(size=(60, 3)), DAYS, list("abc"))
Y = pd.DataFrame(X.to_numpy() @ RNG.normal(size=(3, 2)), DAYS, list("uv"))
X_TURNED, Y_TURNED = X[list("cba")], Y[list("vu")]


def streamed(*batches):
    moments = linbench.Moments()
    for batch in batches:
        moments.update(*batch)
    return moments.solve()


def reloaded(baseline):
    baseline.save("map.safetensors")
    return linbench.load("map.safetensors")


@pytest.mark.parametrize(
    "use",
    [
        lambda: linbench.fit(X, Y)(X_TURNED),
        lambda: linbench.fit(X, Y, form="auto").truncate(1).encode(X_TURNED),
        lambda: linbench.fit(X, Y).rank_curve(X, Y_TURNED),
        lambda: linbench.fit(X, Y).rank_curve(X, Y[::-1]),
        lambda: linbench.fit(X, Y[::-1]),
        lambda: linbench.fit(X, Y, mask=Y_TURNED > -1),
        lambda: linbench.fit(X, Y, form="auto", val=(X_TURNED, Y)),
        lambda: linbench.fit(X, Y, form="auto", val=(X, Y_TURNED)),
        lambda: linbench.fit(X, Y.to_numpy(), form="auto", val=(X, Y, Y_TURNED > -1)),
        lambda: linbench.fit(X, form="auto", val=X_TURNED),
        lambda: streamed((X, Y), (X_TURNED, Y)),
        lambda: streamed((X, Y))(X_TURNED),
        lambda: reloaded(linbench.fit(X, Y))(X_TURNED),
        lambda: reloaded(linbench.fit(X, Y, form="auto")).rank_curve(X, Y_TURNED),
    ],
)
def test_another_order_is_refused(use):
    with pytest.raises(LinbenchError, match="in another order"):
        use()


@pytest.mark.parametrize("inputs", [X, X.to_numpy()])
def test_the_same_order_and_plain_arrays_are_taken(inputs):
    np.testing.assert_allclose(linbench.fit(X, Y)(inputs), Y, atol=1e-10)


@pytest.mark.parametrize("columns", [list("abc"), DAYS[:3], [(0, 1), (0, 2), (1, 1)], [0.5, 1, 2]])
def test_a_map_is_saved_whatever_its_columns_are(columns):
    inputs = X.set_axis(pd.Index(columns), axis=1)
    np.testing.assert_allclose(reloaded(linbench.fit(inputs, Y))(inputs), Y, atol=1e-10)
