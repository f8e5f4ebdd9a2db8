from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from linbench.errors import LinbenchError
from linbench.files.arrays import parse_array_spec, read_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.random.default_rng(0).normal(size=(6, 3)).round(4)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "c"])
WRITERS = {
    "plain.npy": lambda name: np.save(name, VALUES),
    "one.npz": lambda name: np.savez_compressed(name, VALUES),
    "one.nc": lambda name: xr.DataArray(VALUES).to_netcdf(name, engine="h5netcdf"),
    "classic.nc": lambda name: xr.DataArray(VALUES).to_netcdf(name, engine="scipy"),
    "spaces.txt": lambda name: np.savetxt(name, VALUES),
    "bare.csv": lambda name: np.savetxt(name, VALUES, delimiter=","),
    "header.csv.gz": lambda name: FRAME.to_csv(name, index=False),
    "german.csv": lambda name: FRAME.to_csv(name, index=False, sep=";", decimal=","),
    "utf16.tsv": lambda name: FRAME.to_csv(name, index=False, sep="\t", encoding="utf-16"),
    "book.xlsx": lambda name: FRAME.to_excel(name, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_array(name):
    WRITERS[name](name)
    np.testing.assert_array_equal(read_array(name), VALUES)


@pytest.mark.parametrize("name", ["plain.npy", "one.npz", "one.nc", "header.csv.gz", "book.xlsx"])
def test_a_file_cut_short_is_named(name):
    WRITERS[name](name)
    Path(name).write_bytes(Path(name).read_bytes()[:-40])
    with pytest.raises(LinbenchError, match=f"{name} is damaged"):
        read_array(name)


@pytest.mark.parametrize(
    "index", [range(6), list("uvwxyz"), pd.date_range("2024-01-01", periods=6)]
)
def test_row_labels_are_set_aside_with_a_warning(index):
    FRAME.set_axis(index).to_csv("table.csv")
    with pytest.warns(UserWarning, match="set aside .* column 1"):
        np.testing.assert_array_equal(read_array("table.csv"), VALUES)


def test_a_numbered_header_above_fractions_is_set_aside_with_a_warning():
    pd.DataFrame(VALUES).to_csv("table.csv", index=False)
    with pytest.warns(UserWarning, match="not read as data: line 1"):
        np.testing.assert_array_equal(read_array("table.csv"), VALUES)
    np.testing.assert_array_equal(read_array("table.csv", header=True), VALUES)
    assert read_array("table.csv", header=False)[0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("comment", ["a b c", "made by a script of mine"])
def test_the_comment_that_numpy_writes_costs_no_column(comment):
    np.savetxt("table.txt", VALUES, header=comment)
    with pytest.warns(UserWarning, match="not read as data: line 1"):
        np.testing.assert_array_equal(read_array("table.txt"), VALUES)


def test_numbers_that_name_columns_are_no_sample():
    Path("spectra.csv").write_text("sample,400,410\nleaf,0.1,0.2\nbark,0.3,0.4\n")
    with (
        pytest.warns(UserWarning, match="not read as data: line 1"),
        pytest.warns(UserWarning, match="set aside .* column 1"),
    ):
        assert read_array("spectra.csv").tolist() == [[0.1, 0.2], [0.3, 0.4]]


def test_a_lone_column_with_decimal_commas_is_not_split_unasked():
    Path("one.csv").write_text("Wert\n7,5\n-2,25\n")
    with pytest.raises(LinbenchError, match=r"one column .* or two.*decimal="):
        read_array("one.csv")
    assert read_array("one.csv", decimal=",").tolist() == [[7.5], [-2.25]]
    assert read_array("one.csv", decimal=".").tolist() == [[7, 5], [-2, 25]]


def test_doubtful_headers_and_indexes_are_kept_until_settled():
    Path("counts.csv").write_text("0,1,2\n7,5,3\n4,4,9\n")
    with pytest.warns(UserWarning, match="--header"):
        assert read_array("counts.csv").shape == (3, 3)
    assert read_array("counts.csv", header=True).tolist() == [[7, 5, 3], [4, 4, 9]]
    Path("dose.csv").write_text("dose,effect\n1,0.5\n2,0.7\n3,0.8\n")
    with pytest.warns(UserWarning, match="--index"):
        assert read_array("dose.csv").shape == (3, 2)
    assert read_array("dose.csv", index=False)[:, 0].tolist() == [1, 2, 3]


def test_one_of_several_arrays_must_be_named():
    np.savez("two.npz", x=VALUES, y=-VALUES)
    dims = ("time", "place")
    xr.Dataset({"x": (dims, VALUES), "y": (dims, -VALUES)}).to_netcdf("two.nc", engine="h5netcdf")
    with pd.ExcelWriter("two.xlsx") as book:
        FRAME.to_excel(book, sheet_name="x", index=False)
        (-FRAME).to_excel(book, sheet_name="y", index=False)
    for name in ("two.npz", "two.nc", "two.xlsx"):
        np.testing.assert_array_equal(read_array(name, variable="y"), -VALUES)
        for variable in (None, "z"):
            with pytest.raises(LinbenchError, match=r"x.*y.*Name one"):
                read_array(name, variable=variable)
    np.testing.assert_array_equal(read_array("two.nc", variable="x", sample_dim="place"), VALUES.T)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    np.save("objects.npy", np.array([Trap()]))
    np.savez("objects.npz", np.array([Trap()]))
    pd.to_pickle(Trap(), "object.pkl")
    for name in ("objects.npy", "objects.npz", "object.pkl"):
        with pytest.raises(LinbenchError, match="pickled"):
            read_array(name)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (VALUES * 1j, "complex"),
        (VALUES[:0], "shape"),
        ("a,b\n1,2\n3,x\n5,6\n", "line 3, column 2.* not a number"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("a,b\nca. 1,2\n3,4\n5,6\n", "line 2, column 1.* not a number"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_bad_content_is_refused(content, message):
    with Path("file").open("wb") as file:
        file.write(content.encode()) if isinstance(content, str) else np.save(file, content)
    with pytest.raises(LinbenchError, match=message):
        read_array("file")


def test_a_missing_file_is_named():
    with pytest.raises(FileNotFoundError, match=r"absent\.npy"):
        read_array("absent.npy")


def test_a_name_follows_the_last_colon_that_is_not_part_of_the_path():
    assert parse_array_spec("runs.npz:inputs") == (Path("runs.npz"), "inputs")
    assert parse_array_spec("runs.npy") == (Path("runs.npy"), None)
    assert parse_array_spec(r"C:\data\runs.npy") == (Path(r"C:\data\runs.npy"), None)
    np.savez("runs.npz", **{"a:b": VALUES})
    assert parse_array_spec("runs.npz:a:b") == (Path("runs.npz"), "a:b")
