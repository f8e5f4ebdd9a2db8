import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import linbench
from linbench import LinbenchError
from linbench.baseline.serialization import STORED
from tests.reference import assert_close, pairs

FORM_FILES = [
    path
    for path in sorted((Path(__file__).parents[1] / "stored").glob("forms-v*/*.safetensors"))
    if path.stem != "expected"
]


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


@pytest.mark.parametrize("path", FORM_FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_form_predicts_as_it_did_when_it_was_written(path):
    stored = load_file(path.with_stem("expected"))
    expected = {
        key.split("/")[1]: v for key, v in stored.items() if key.startswith(f"{path.stem}/")
    }
    loaded, x = linbench.load(path), expected["inputs"]
    loaded.save("again.safetensors")
    for baseline in (loaded, linbench.load("again.safetensors")):
        assert_close(baseline(x.double()), expected["predictions"], 1e-12)
        assert_close(baseline.truncate(1)(x.double()), expected["rank-1"], 1e-12)
        assert_close(baseline.rank_curve(x, expected["targets"]), expected["curve"], 1e-9)
        if "other-inputs" in expected:
            other = baseline(expected["other-inputs"].double())
            assert_close(other, expected["other-predictions"], 1e-12)


def test_every_part_that_a_file_may_hold_has_a_stored_sample():
    headers = "".join(safe_open(path, "pt").metadata()["linbench"] for path in FORM_FILES)
    assert set(re.findall(r'"part": "(\w+)"', headers)) == set(STORED)
    assert all(getattr(kind, "stored_as", "View") == name for name, kind in STORED.items())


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
            lambda: save_file({"a": torch.ones(1)}, path, {"linbench": json.dumps({"version": 5})}),
            "upgrade",
        ),
    ]:
        write()
        with pytest.raises(LinbenchError, match=message):
            linbench.load(path)
