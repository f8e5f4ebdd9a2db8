from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
import xarray as xr
import zarr
from PIL import Image

from linbench.errors import LinbenchError
from linbench.files.arrays import parse_array_spec, read_labelled
from tests.files.support import read_array
from tests.processes import python

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.random.default_rng(0).normal(size=(6, 3)).round(4)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "c"])


def save_hdf5(name, arrays, **attrs):
    with h5py.File(name, "w") as file:
        for key, values in arrays.items():
            file.create_dataset(key, data=values).attrs.update(attrs)


def save_matlab_73(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        file.create_dataset("u", data=VALUES.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=[[104], [105]]).attrs["MATLAB_class"] = np.bytes_("char")
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_zarr(name):
    xr.DataArray(VALUES, {"t": range(6)}, ("t", "x"), "u").to_zarr(name, consolidated=False)


WRITERS = {
    "v4.mat": lambda name: scipy.io.savemat(name, {"u": VALUES}, format="4"),
    "v5.mat": lambda name: scipy.io.savemat(name, {"u": VALUES, "note": "hi"}, do_compression=True),
    "struct.mat": lambda name: scipy.io.savemat(name, {"run": {"u": VALUES, "note": "hi"}}),
    "sparse.mat": lambda name: scipy.io.savemat(name, {"u": scipy.sparse.csc_array(VALUES)}),
    "v73.mat": save_matlab_73,
    "text.mat": lambda name: np.savetxt(name, VALUES),
    "group.h5": lambda name: save_hdf5(name, {"run/fields/u": VALUES}),
    "group.nc": lambda name: xr.DataArray(VALUES).to_netcdf(name, group="run", engine="h5netcdf"),
    "array.zarr": lambda name: zarr.save_array(name, VALUES),
    "group.zarr": lambda name: zarr.save_group(name, u=VALUES, zarr_format=2),
    "labelled.zarr": save_zarr,
    "table.parquet": lambda name: FRAME.to_parquet(name),
    "tensor.pt": lambda name: torch.save(torch.tensor(VALUES, requires_grad=True), name),
    "nested.pt": lambda name: torch.save({"run": [torch.tensor(VALUES)], "epoch": 3}, name),
    "old.pt": lambda name: torch.save(
        torch.tensor(VALUES), name, _use_new_zipfile_serialization=False
    ),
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


@pytest.mark.parametrize(
    "name",
    (
        "plain.npy one.npz one.nc classic.nc header.csv.gz book.xlsx v5.mat table.parquet tensor.pt"
    ).split(),
)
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
    torch.save({"x": Trap()}, "object.pt")
    for name in ("objects.npy", "objects.npz", "object.pkl", "object.pt"):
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


def test_the_readers_do_not_import_torch():
    WRITERS["group.h5"]("a.h5"), FRAME.to_csv("a.csv")
    code = "import sys; from linbench.files.arrays import read_labelled as r; r('a.h5'); r('a.csv')"
    assert python("-c", f"{code}; print('torch' in sys.modules)").stdout.strip() == "False"


def test_arrays_in_groups_are_listed_with_their_shapes():
    save_hdf5("a.h5", {"x": VALUES[0], "fields/u": VALUES})
    with pytest.raises(LinbenchError, match=r"fields/u \(6, 3\), x \(3,\).*a\.h5:fields/u"):
        read_array("a.h5")
    np.testing.assert_array_equal(read_array("a.h5", variable="/fields/u"), VALUES)


def test_any_axis_can_hold_the_samples():
    cube = np.arange(24.0).reshape(2, 3, 4)
    np.savez("a.npz", u=cube, t=np.arange(4))
    with pytest.warns(UserWarning, match="may lie along axis 2.*--sample-dim"):
        read_array("a.npz", variable="u")
    for axis in (2, "2", "-1"):
        found = read_array("a.npz", variable="u", sample_dim=axis)
        np.testing.assert_array_equal(found, cube.transpose(2, 0, 1))
    with pytest.raises(LinbenchError, match="a number from 0 to 2"):
        read_array("a.npz", variable="u", sample_dim="3")
    FRAME.to_csv("a.csv", index=False)
    np.testing.assert_array_equal(read_array("a.csv", sample_dim=1), VALUES.T)


NAN = np.nan
PACKED = {"scale_factor": 0.5, "add_offset": 10.0}


@pytest.mark.parametrize("form", ["scipy", "h5netcdf", "plain"])
@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([1, -99.9, 3]), {"missing_value": -99.9}, [1, NAN, 3]),
        (np.float32([0.5, 9, -1]), {"valid_range": [0.0, 0.5]}, [0.5, NAN, NAN]),
        (np.int16([1, 9, -1]), {"valid_min": np.int16(0)}, [1, 9, NAN]),
        (np.int16([2, 9, -1]), PACKED | {"valid_max": np.int16(4)}, [11, NAN, 9.5]),
        (np.int16([2, 9, -1]), PACKED | {"valid_range": [10.0, 15.0]}, [11, 14.5, NAN]),
        (np.int16([2, 9, -1]), PACKED | {"_FillValue": np.int16(-1)}, [11, 14.5, NAN]),
        (np.int8([2, -2, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [2, 254, NAN]),
    ],
)
def test_fill_values_and_valid_ranges_are_heeded(stored, attrs, expected, form):
    if form == "plain":
        save_hdf5("a", {"u": stored}, **attrs)
    else:
        dataset = xr.Dataset({"u": ("time", stored, attrs)})
        dataset.to_netcdf("a", engine=form)
    np.testing.assert_array_equal(read_array("a"), expected)


def test_what_was_never_written_is_missing():
    with scipy.io.netcdf_file("a.nc", "w") as file:
        file.createDimension("time", 2)
        file.createVariable("u", "f", ["time"])[:] = [1, 9.96921e36]
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (2,), "f4", fillvalue=-7)[0] = 1
    for name in ("a.nc", "a.h5"):
        np.testing.assert_array_equal(read_array(name), [1, NAN])


def test_a_size_is_refused_before_anything_is_read():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (10**7, 10**7), "f4", chunks=(10, 10))
    with pytest.raises(LinbenchError, match=r"400,000\.0 GB"):
        read_array("a.h5")


def test_a_jobs_memory_limit_counts(monkeypatch):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (10**4, 10**4), "f4", chunks=(10, 10))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    with pytest.raises(LinbenchError, match=r"0\.4 GB of memory, and this process may use 0\.1 GB"):
        read_array("a.h5")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("wind", b"GRIB\0\0\0\x02", "GRIB.*cdo"),
        ("scan.nii.gz", b"\x1f\x8b", "NIfTI.*nibabel"),
        ("cat.png", b"\x89PNG", "folder of images"),
        ("a.feather", b"ARROW1", "to_parquet"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(LinbenchError, match=message):
        read_array(name)


def test_a_folder_of_images():
    Path("frames").mkdir()
    pixels = np.random.default_rng(0).integers(256, size=(3, 4, 5, 3), dtype=np.uint8)
    for number, image in zip((1, 2, 10), pixels, strict=True):
        Image.fromarray(image).save(f"frames/{number}.png")
    found = read_labelled("frames")
    np.testing.assert_allclose(found.values, pixels.transpose(0, 3, 1, 2) / 255, rtol=1e-6)
    assert found.labels.tolist() == ["1", "2", "10"]
    Image.new("RGB", (2, 2)).save("frames/11.png")
    with pytest.raises(LinbenchError, match=r"11\.png has 2 × 2 pixels"):
        read_array("frames")


def test_images_of_16_bits_keep_their_values():
    Path("frames").mkdir()
    Image.fromarray(np.uint16([[3, 40000]])).save("frames/a.png")
    assert read_array("frames").tolist() == [[[3, 40000]]]


def test_real_files_match_their_libraries(real_data):
    folder = real_data / "fields"
    with pytest.warns(UserWarning, match="line 1, 2|column 1"):
        honey = read_array(folder / "Honey2021.csv")
    expected = pd.read_csv(folder / "Honey2021.csv", sep=";", skiprows=1, index_col=0)
    np.testing.assert_allclose(honey, expected)
    burgers = read_array(folder / "burgers_shock.mat", variable="usol", sample_dim=1)
    np.testing.assert_array_equal(burgers, scipy.io.loadmat(folder / "burgers_shock.mat")["usol"].T)
    with xr.open_dataset(folder / "ostia_monthly.nc") as ostia:
        found = read_array(folder / "ostia_monthly.nc")
        np.testing.assert_array_equal(found, ostia["surface_temperature"])
