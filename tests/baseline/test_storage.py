import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import linbench
from linbench import LinbenchError
from tests.reference import pairs


def test_a_saved_map_comes_back_whole(tmp_path):
    x, y = pairs(0, 40, 6, 4)
    fitted = linbench.fit(x.reshape(40, 2, 3), y, rank=3, ridge="auto", weights=[1, 2, 3, 4])
    fitted.truncate(2).save(tmp_path / "new folder" / "map.safetensors")
    loaded = linbench.load(tmp_path / "new folder" / "map.safetensors")
    assert torch.equal(loaded(x), fitted.truncate(2)(x))
    assert (loaded.ridge, loaded.input_shape, loaded.samples) == (fitted.ridge, (2, 3), 40)
    assert np.array_equal(loaded.rank_curve(), fitted.rank_curve()[:3])


def test_format_version_1_opens():
    loaded = linbench.load(Path(__file__).parents[1] / "stored" / "baseline-v1.safetensors")
    np.testing.assert_allclose(loaded.matrix, [[2, 0], [0, 3]], atol=1e-12)
    np.testing.assert_allclose(loaded.bias, [1, 1])


def test_format_version_2_opens():
    """A 1×3 filter with a bias, fitted to targets with noise of 0.01."""
    loaded = linbench.load(Path(__file__).parents[1] / "stored" / "baseline-v2.safetensors")
    assert (loaded.form, loaded.rank) == ("3-point convolution", 8)
    assert "dense" in loaded.forms
    for size in (8, 11):
        x = np.random.default_rng(0).normal(size=(40, 1, size))
        expected = np.apply_along_axis(np.correlate, 2, x, [1, 2, -1], "same") + 1
        np.testing.assert_allclose(loaded(x), expected, atol=0.01)


def test_other_files_are_named(tmp_path):
    path = tmp_path / "map.safetensors"
    with pytest.raises(FileNotFoundError, match="no file"):
        linbench.load(path)
    linbench.fit(np.eye(3)).save(path)
    for write, message in [
        (lambda: path.write_bytes(path.read_bytes()[:-9]), "damaged"),
        (lambda: torch.save({}, path), "not a linbench baseline"),
        (lambda: save_file({"a": torch.ones(1)}, path), "not a linbench baseline"),
        (
            lambda: save_file({"a": torch.ones(1)}, path, {"linbench": json.dumps({"version": 3})}),
            "upgrade",
        ),
    ]:
        write()
        with pytest.raises(LinbenchError, match=message):
            linbench.load(path)
