"""Each benchmark's quick setting runs. Nothing here judges a time."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.processes import ROOT, python


def quick(name, *arguments):
    return python(ROOT / "benchmarks" / f"{name}.py", "--quick", *arguments).stdout


@pytest.mark.parametrize(
    ("name", "last_line"),
    [
        ("speed_baseline", "swe | bare products"),
        ("speed_callback", "The callback adds"),
        ("board_baselines", "synthetic-market/autoencode | +0.0%"),
        ("speed_forms", "3×3 convolution"),
        ("linear_networks", "trails"),
        ("speed_sizes", "10,000 results"),
        ("speed_solver", "optdmd | fit"),
        ("speed_swe", "peak memory"),
    ],
)
def test_speed(name, last_line):
    assert last_line in quick(name).splitlines()[-1]


def test_coverage():
    assert "| Overlapping windows of 96 steps | 150 |" in quick("interval_coverage")


def test_the_check_of_the_rollout_solver():
    assert re.search(r"kuramoto-sivashinsky \| \S+e-1|pip install exponax", quick("rollout_solver"))


def test_no_challenger_wins():
    rows = quick("challengers").splitlines()[2:]
    assert [float(row.split(" | ")[4].rstrip("%")) < 3 for row in rows] == [True] * 3


def test_other_fields():
    assert "| sparse | 1.0" in quick("other_fields")


def test_forecasts(real_data):
    *_, mean = quick("forecasts", "etth2", "--data-dir", real_data).splitlines()
    persistence, baseline = map(float, mean.split(" | ")[2:4])
    assert baseline < persistence


def test_linear_part():
    x = np.random.default_rng(0).normal(size=(3, 60, 20)).astype(np.float32)
    sides = {"inputs": x, "targets": x[..., :1]}
    splits = enumerate(("train", "val", "test"))
    arrays = {f"{split}_{side}": it[at] for at, split in splits for side, it in sides.items()}
    np.savez("sparse-p500-n100-0.npz", **arrays)
    assert quick("linear_part", ".").endswith("| trails |\n")


def test_medmnist():
    images = np.random.default_rng(0).integers(256, size=(40, 28, 28), dtype=np.uint8)
    arrays = {f"{split}_images": images for split in ("train", "val", "test")}
    arrays |= {f"{split}_labels": images[:, 0, :1] for split in ("train", "val", "test")}
    np.savez("chestmnist.npz", **arrays)
    quick("paper_medmnist", "chestmnist", "--data-dir", ".")
    errors = pd.read_csv("runs/medmnist/errors.csv")
    assert len(errors) == 8
    assert (errors["optimal train"] < errors["mini-batch train"]).all()
    assert len(list(Path("runs/medmnist").glob("*.png"))) == 10


def test_synthetic_market():
    assert quick("paper_markets", "--only", "synthetic").count("Trained") == 3


def test_real_market(real_data):
    factors = real_data / "finance/F-F_Research_Data_Factors_daily.CSV"
    said = quick(
        "paper_markets", "--only", "real", "--data-dir", real_data, "--fama-french", factors
    )
    assert "all days | 2.88 | 0.137 | 0.125 | 0.0801 | 0.342 | 0.586" in said
    assert "Fama-French |  | 0.126 | 0.103 | 0.0184 | 0.248 | 0.146" in said


def test_shallow_water_resumes():
    first, again = (re.findall(r"^\| .*", quick("paper_swe"), re.MULTILINE) for _ in range(2))
    assert (len(first), again) == (5, first)
    assert "The paper's network" in first[1]
    pictures = {path.name for path in Path("runs/swe/fresh/quick").glob("*.png")}
    assert pictures == {"swe-initial-states.png", "swe-reconstructions.png"}
