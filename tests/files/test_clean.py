"""The fast path gives what the general reader gives: values, labels, warnings and errors."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from linbench.errors import LinbenchError
from linbench.files import clean
from linbench.files.arrays import read_labelled
from linbench.files.labelled import Layout
from tests.processes import ROOT, python

RNG = np.random.default_rng(0)
ROWS = 150
NUMBERS = pd.DataFrame(RNG.normal(size=(ROWS, 3)) * [1, 1e-9, 1e12], columns=[*"abc"])
DAYS = pd.date_range("2024-01-01", periods=ROWS, name="date")
SITES = RNG.choice(["north", "south side"], ROWS)

CLEAN = {
    "numbers": NUMBERS.to_csv(index=False),
    "one column": NUMBERS[["a"]].to_csv(index=False),
    "no header": NUMBERS.to_csv(index=False, header=False),
    "spaces": NUMBERS.to_csv(index=False, header=False, sep=" "),
    "tabs": NUMBERS.to_csv(index=False, sep="\t"),
    "decimal commas": NUMBERS.to_csv(index=False, sep=";", decimal=","),
    "row numbers": NUMBERS.to_csv(),
    "dates": NUMBERS.set_axis(DAYS).to_csv(),
    "other dates": NUMBERS.set_axis(DAYS).to_csv(date_format="%d/%m/%y"),
    "names": NUMBERS.assign(site=SITES).set_axis(DAYS).to_csv(),
    "ids": NUMBERS.rename(index="sample {}".format).to_csv(),
    "quoted": NUMBERS.set_axis(SITES).to_csv(quoting=2),
    "gaps": NUMBERS.mask(RNG.random((ROWS, 3)) < 0.2).set_axis(DAYS).to_csv(),
    "whole numbers": NUMBERS.assign(n=RNG.integers(2**62, size=ROWS), on=SITES == "north").to_csv(),
    "header of numbers": NUMBERS[[*"aaaa"]]
    .set_axis([400, 410, 425, 430], axis=1)
    .to_csv(index=False),
    "title": "Plant 7\n\n" + NUMBERS.to_csv(index=False),
    "windows": "\ufeff" + NUMBERS.to_csv(index=False, lineterminator="\r\n") + "\r\n",
}
CELLS = ["", " ", "NA", "n.A.", "-", "x", "1,5", "1.234", '"1,234"', "$5", "inf", "1e999", "1_0"]
CELLS += ["#", "# 1", "'7", " 7 ", "7\0", '"', "True", "Total", "2024-01-01", "0x1", "1d3", "１"]
LINES = [
    "",
    " ",
    ",,,",
    "# note",
    "Total,1,2,3",
    "Total,1,2",
    "1",
    "1,2,3,4,5,6",
    "a,b,c",
    "NA,NA,NA",
]


def outcome(monkeypatch, smallest, layout=None):
    monkeypatch.setattr(clean, "SMALLEST", smallest)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = dataclasses.asdict(read_labelled("a.csv", None, layout))
        except LinbenchError as error:
            result = str(error)
    return result, [str(each.message) for each in caught]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_table_takes_the_fast_path_to_the_same_result(monkeypatch, name):
    Path("a.csv").write_bytes(CLEAN[name].encode())
    options = [{}, {"header": True}, {"header": 2}, {"index": True}, {"drop": [1]}]
    for each in [*options, {"trajectories": 0}, {"sample_dim": 1}]:
        layout = Layout(**each)
        np.testing.assert_equal(
            outcome(monkeypatch, np.inf, layout), outcome(monkeypatch, 0, layout)
        )
    assert clean.read_clean_table(Path("a.csv"), Layout(), None) is not None


@pytest.mark.parametrize("name", CLEAN)
def test_a_blemish_anywhere_changes_nothing_between_the_readers(monkeypatch, name):
    rng = np.random.default_rng(list(CLEAN).index(name))
    delimiter = {"spaces": " ", "tabs": "\t", "decimal commas": ";"}.get(name, ",")
    for _ in range(20):
        lines = CLEAN[name].splitlines()
        row = rng.choice([0, 1, 100, len(lines) - 1])
        cells = lines[row].split(delimiter)
        cells[rng.integers(len(cells))] = CELLS[rng.integers(len(CELLS))]
        changes = [cells, cells, cells[:-1], rng.choice(LINES).split(",")]
        lines[row] = delimiter.join(changes[rng.integers(4)])
        Path("a.csv").write_bytes("\n".join(lines).encode())
        fast, general = outcome(monkeypatch, 0), outcome(monkeypatch, np.inf)
        np.testing.assert_equal(fast, general, err_msg=f"line {row + 1} is {lines[row]!r}")


def test_the_benchmark_runs():
    said = python(ROOT / "benchmarks" / "speed_tables.py", "--quick").stdout
    assert said.splitlines()[-1].startswith("| 1,000 columns |")
