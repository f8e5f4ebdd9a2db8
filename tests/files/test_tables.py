"""Which rows and columns of a table are data."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from linbench.errors import LinbenchError
from linbench.files.arrays import read_labelled
from linbench.files.labelled import Layout
from tests.files.support import read_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.random.default_rng(0).uniform(size=(6, 4)).round(3)
BODY = pd.DataFrame(VALUES).to_csv(index=False, header=False)
DAYS = pd.date_range("2023-12-28", periods=6)
SECONDS = DAYS.as_unit("s").astype(int)


def write(text):
    Path("table.txt").write_text(text)
    return "table.txt"


@pytest.mark.parametrize(
    "header",
    ["400,410,425,430", "9e3,8e3,7e3,6e3\n400,410,425,430", "a,b,c,d\n1990,1995,2000,2005"],
)
def test_a_header_of_numbers_is_no_sample(header):
    name = write(f"{header}\n{BODY}")
    with pytest.warns(UserWarning, match="name the columns.*--no-header"):
        np.testing.assert_array_equal(read_array(name), VALUES)
    np.testing.assert_array_equal(read_array(name, header=header.count("\n") + 1), VALUES)
    assert len(read_array(name, header=False)) > 6


@pytest.mark.parametrize("header", ["0.2,0.4,0.6,0.8", "0,1,2,5", "10384,10147,10865,10020"])
def test_a_row_that_may_be_a_header_is_named(header):
    with pytest.warns(UserWarning, match="line 1 looks like a header.*--header"):
        assert len(read_array(write(f"{header}\n{BODY}"))) == 7
    np.testing.assert_array_equal(read_array("table.txt", header=True), VALUES)


def test_ordinary_tables_are_read_whole_and_without_remark():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(rng.integers(8, 40), rng.integers(1, 9)))
        values *= 10.0 ** rng.integers(-3, 6, values.shape[1])
        values = values.cumsum(axis=0) if seed % 2 else values
        np.savetxt("table.txt", values, delimiter=",")
        np.testing.assert_array_equal(read_array("table.txt"), values)


@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("caldt", DAYS.strftime("%Y%m%d")),
        ("when", DAYS.strftime("%Y%m%d%H%M")),
        ("created", SECONDS),
        ("created", SECONDS * 1000),
        ("unix_time", SECONDS + 0.0),
        ("tag", DAYS.strftime("%d.%m.%Y")),
    ],
)
def test_dates_are_no_features(name, column, place):
    frame = pd.DataFrame(VALUES, columns=[*"abcd"])
    frame.insert(place, name, column)
    with pytest.warns(UserWarning, match=rf"set aside.* {place + 1} \({name}\)"):
        found = read_labelled(write(frame.to_csv(index=False)))
    np.testing.assert_array_equal(found.values, VALUES)
    np.testing.assert_array_equal(found.labels, DAYS)


def test_a_date_may_be_spread_over_columns():
    frame = (
        pd.DataFrame(VALUES).add_prefix("v").assign(Year=DAYS.year, Month=DAYS.month, Day=DAYS.day)
    )
    with pytest.warns(UserWarning, match=r"5 \(Year\), 6 \(Month\), 7 \(Day\)"):
        found = read_labelled(write(frame.to_csv(index=False)))
    np.testing.assert_array_equal(found.values, VALUES)
    np.testing.assert_array_equal(found.labels, DAYS)


@pytest.mark.parametrize("column", [SECONDS[[3, 0, 5, 1, 4, 2]], range(45000, 45006)])
def test_a_column_that_may_be_time_is_named(column):
    name = write(pd.DataFrame({"a": VALUES[:, 0], "x": column}).to_csv(index=False))
    with pytest.warns(UserWarning, match=r"column 2 \(x\) looks like a time.*--drop or --keep"):
        assert read_array(name).shape == (6, 2)
    assert read_array(name, keep=["x"]).shape == (6, 2)


def test_a_column_is_time_only_if_it_runs_steadily_and_may_be_kept():
    assert read_array(write("T,P\n293.1,1\n295.4,5\n290.2,2\n")).shape == (3, 2)
    with pytest.warns(UserWarning, match=r"column 1 \(t\).*--keep"):
        assert read_array(write("t,P\n0.1,1\n0.2,5\n0.4,2\n")).shape == (3, 1)
    assert read_array("table.txt", keep=["t"]).shape == (3, 2)


@pytest.mark.parametrize(
    "text",
    [
        "% x  y  T (K)\n1 100 250\n2 110 260\n4 120 275\n",
        "! made by a solver of mine\n1 100 250\n2 110 260\n4 120 275\n",
        "x y T (K)\n1 100 250\n2 110 260\n4 120 275\n",
        "1\t100 250\n2\t110 260\n4\t120 275\n",
        "1\t\t100\t250\n2 110 260\n4\t120\t275\n",
    ],
)
def test_whitespace_of_any_kind_parts_columns(text):
    with warnings.catch_warnings(action="ignore"):
        assert read_array(write(text)).tolist() == [[1, 100, 250], [2, 110, 260], [4, 120, 275]]


def test_a_row_of_dashes_under_the_header_is_no_sample():
    with pytest.warns(UserWarning, match="not read as data: line 2"):
        np.testing.assert_array_equal(read_array(write(f"a,b,c,d\n-,-,-,-\n{BODY}")), VALUES)


def test_a_header_shows_that_spaces_mark_thousands():
    assert read_array(write("a\tb\n5\t100 250\n2\t110 260\n")).tolist() == [
        [5, 100250],
        [2, 110260],
    ]


def test_columns_are_picked_and_dropped_by_name_or_number():
    name = write("a,note,b,c\n1,2,3,4\n5,odd,7,\n")
    with pytest.raises(LinbenchError, match=r"line 3, column 2.*not a number"):
        read_array(name)
    np.testing.assert_array_equal(read_array(name, drop=["note,3"]), [[1, 4], [5, np.nan]])
    assert read_labelled(name, "b,a", Layout(drop=["2"])).values.tolist() == [[3, 1], [7, 5]]
    with pytest.raises(LinbenchError, match=r"no column 'd'.*1 \(a\)"):
        read_array(name, drop=["d"])
