import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import linbench
from tests import reference
from tests.processes import ROOT, python

X, Y = reference.pairs(0, 60, 7, 5)


@pytest.mark.parametrize("arguments", [["--help"], ["submit", "--help"], ["tasks"], ["data"]])
def test_nothing_heavy_is_imported(arguments):
    imported = python("-X", "importtime", "-m", "linbench", *arguments).stderr.split()
    assert not {"torch", "lightning", "numpy", "pandas", "numba", "matplotlib"} & set(imported)


def test_tasks(cli):
    ids = {task["id"] for task in json.loads(cli("tasks", "--json").out)}
    assert {"retinamnist/inverse", "market/autoencode", "swe/inverse", "swe-small/inverse"} < ids
    assert len(cli("tasks").out.splitlines()) == len(ids) + 1


def test_an_ascii_terminal():
    assert "28?28" in python("-m", "linbench", "tasks", PYTHONIOENCODING="ascii").stdout


def test_data_prepares_lists_and_exports(cli):
    assert "Nothing yet" in cli("data").out
    assert "Simulating" in cli("data", "swe-small").err
    assert "Simulating" not in cli("data", "swe-small/forward", "--export", "a.npz").err
    assert "swe/22x22-" in cli("data").out
    assert np.load("a.npz")["unseen_inputs"].shape == (200, 3, 22, 22)
    assert "--overwrite" in cli("data", "swe-small/inverse", "--export", "a.npz", status=1).err


WRITERS = {
    "{}.npy": np.save,
    "{}.npz:values": lambda name, a: np.savez(name, values=a, other=a[:3]),
    "{}.csv": lambda name, a: (
        pd.DataFrame(a).add_prefix("f").to_csv(f"{name}.csv", sep=";", decimal=",")
    ),
    "{}.nc": lambda name, a: xr.DataArray(a, name="v").to_netcdf(f"{name}.nc"),
}


@pytest.mark.parametrize("form", WRITERS)
def test_fit(cli, form):
    WRITERS[form]("x", X), WRITERS[form]("y", Y)
    found = json.loads(cli("fit", form.format("x"), form.format("y"), "--rank", 3, "--json").out)
    expected = [reference.from_pairs(X, Y, rank)[2] for rank in (1, 2, 3)]
    assert found["train_curve"][1:] == pytest.approx(expected)
    assert (found["rank"], found["train_mse"]) == (3, pytest.approx(expected[-1]))


def test_fit_holds_out_plots_and_saves(cli):
    np.save("x.npy", X), np.save("y.npy", Y)
    command = (
        "fit",
        "x.npy",
        "y.npy",
        "--holdout",
        0.25,
        "--plot",
        "a.png",
        "--save",
        "a.safetensors",
    )
    said, baseline = cli(*command).out, linbench.load("a.safetensors")
    matrix, bias, _ = reference.from_pairs(X[:45], Y[:45], ridge=baseline.ridge)
    assert f"{np.mean((X[45:] @ matrix.T + bias - Y[45:]) ** 2):.6e}" in said
    assert (baseline.samples, baseline.ridge > 0, Image.open("a.png").format) == (45, True, "PNG")
    assert "--overwrite" in cli(*command, status=1).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit x.npy --rank 8", "from 1 to 7"),
        ("fit x.npy --rank 0", "The rank is 0"),
        ("fit absent.npy", "absent.npy"),
        ("fit x.npy short.npy", "60 inputs but 9 targets"),
        ("fit x.npy short.npy --holdout 0.5", "60 inputs but 9 targets"),
        ("fit nan.npy", "NaN"),
        ("fit empty.npy", "empty"),
        ("fit x.npy --ridge some", "The ridge is 'some'"),
        ("fit x.npy --holdout 1", "--holdout is 1"),
        ("fit x.npy --plot a.bmp", "End its name in .png"),
        ("submit affine --task nothing/at-all", "linbench tasks"),
        ("submit affine --task synthetic-market/autoencode --rank 11", "from 1 to 10"),
        ("data nothing", "no task 'nothing'"),
        ("report --board absent", "no board at absent"),
        ("verify --board .", "no results to verify"),
        ("sweep absent.yaml", "no file absent.yaml"),
    ],
)
def test_bad_input_gives_one_message(cli, arguments, message):
    for name, array in {"x": X, "short": X[:9], "nan": X * np.nan, "empty": X[:0]}.items():
        np.save(name, array)
    said = cli(*arguments.split(), status=1)
    lines = [line for line in said.err.splitlines() if not line.startswith("Submitting ")]
    assert (said.out, len(lines), message in said.err) == ("", 1, True)


def test_submit_speaks_before_it_imports_torch():
    command = "-X", "importtime", "-m", "linbench", "submit", "mlp", "--task", "no/task"
    said = python(*command, status=1).stderr
    assert said.index("Submitting mlp") < said.index(" torch")


def test_a_failure_can_show_its_traceback(cli):
    shutil.copy(ROOT / "tests/leaderboard/entries.py", ".")
    Path("broken.py").write_text("1 / 0")
    for model in ("entries.py:raises", "broken.py:net"):
        said = cli("submit", model, "--task", "entries.py:task", "--traceback", status=1)
        assert f'{model.partition(":")[0]}", line' in said.err


def test_json_is_alone_on_stdout():
    shutil.copy(ROOT / "tests/leaderboard/entries.py", ".")
    command = "-m", "linbench", "submit", "--task", "curve/denoise", "--json"
    said = python(*command, "entries:chatty")
    assert {"task", "rank", "model_mse", "baseline_mse", "gap"} < set(json.loads(said.stdout))
    assert ("hello" in said.stderr, "from C" in said.stderr) == (True, True)
    said = python(*command, "entries.py:raises", status=1)
    assert (json.loads(said.stdout)["status"], "Traceback" in said.stderr) == ("failed", False)
