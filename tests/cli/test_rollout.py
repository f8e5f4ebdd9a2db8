"""`linbench fit --rollout`."""

import json
from pathlib import Path

import numpy as np
import pytest

import linbench


def test_the_saved_map_gives_the_same_rollout_by_hand(cli):
    rng = np.random.default_rng(0)
    series = np.sin(np.arange(200)[:, None] * [0.3, 0.7]) + 0.05 * rng.normal(size=(200, 2))
    np.save("series.npy", series)
    arguments = "fit series.npy --lookback 4 --form dense --rollout 10 --save map.safetensors"
    found = json.loads(cli(*arguments.split(), "--json").out)
    fitted, starts = linbench.load("map.safetensors"), np.arange(160, 191)
    past, expected = np.stack([series[start - 4 : start] for start in starts]), []
    for lead in range(10):
        past = np.concatenate([past[:, 1:], fitted(past).numpy()], axis=1)
        expected.append(np.mean((past[:, -1] - series[starts + lead]) ** 2))
    assert found["rollout"]["mse_by_lead"] == pytest.approx(expected)
    assert (found["rollout"]["starts"], found["rollout"]["diverged_at"]) == (31, None)
    assert Path(found["plot"]).exists()


def test_an_unstable_map_is_named(cli):
    np.save("series.npy", np.minimum(1.5 ** np.arange(100.0), 1.5**20)[:, None])
    said = cli(*"fit series.npy --lookback 1 --ridge 0 --holdout 0.8 --rollout 60".split()).out
    assert "it diverges at step 12" in said


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "needs --lookback"),
        ("--lookback 2", "No rollout of 30"),
        ("--lookback 2 --target 1", "every column"),
    ],
)
def test_what_cannot_be_rolled_out_is_refused(cli, arguments, words):
    np.save("series.npy", np.random.default_rng(0).normal(size=(50, 2)))
    assert words in cli("fit", "series.npy", "--rollout", "30", *arguments.split(), status=1).err
