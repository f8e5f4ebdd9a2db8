"""Several variables and runs in one file, and what in a file is not data."""

import io
import struct
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

from linbench.errors import LinbenchError
from linbench.files.arrays import read_labelled
from linbench.files.codes import with_missing
from linbench.files.labelled import Labelled, Layout
from tests.files.support import read_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
U, V = RNG.normal(size=(2, 3, 5, 4, 6))  # (runs, time, x, y)
VELOCITY = RNG.normal(size=(3, 5, 4, 6, 2))
MATRIX = U[0, 0]


def save(arrays):
    with h5py.File("a.h5", "w") as file:
        for name, values in arrays.items():
            file[name] = values
    return "a.h5"


def test_variables_become_channels_whatever_the_order_of_their_dimensions():
    u, v = (xr.DataArray(each[0], dims=("time", "x", "y")) for each in (U, V))
    xr.Dataset({"u": u, "v": v.T, "depth": u[0]}).to_netcdf("a.nc")
    found = read_labelled("a.nc", "u, v")
    np.testing.assert_array_equal(found.values, np.stack([U[0], V[0]], axis=1))
    assert found.names == {0: "u", 1: "v"}
    np.testing.assert_array_equal(read_array("a.nc", variable="v", series=True)[0], V[0, 0].T)
    with pytest.raises(LinbenchError, match="channels must share their axes"):
        read_array("a.nc", variable="u,depth")


@pytest.mark.parametrize("name", ["t0_fields/*,t1_fields/*", "t0_fields/a,t0_fields/b,t1_fields/v"])
def test_scalar_and_vector_fields_as_the_well_stores_them(name):
    fields = {"t0_fields/a": U, "t0_fields/b": V, "t1_fields/v": VELOCITY}
    save(fields | {"dimensions/time": np.arange(5)})
    found = read_labelled("a.h5", name, Layout(trajectories=0))
    expected = np.stack([U, V, VELOCITY[..., 0], VELOCITY[..., 1]], axis=2)
    np.testing.assert_array_equal(found.values, expected.reshape(15, 4, 4, 6))
    assert found.runs.tolist() == [0] * 5 + [1] * 5 + [2] * 5
    with pytest.warns(UserWarning, match="--trajectories 0"):
        read_array("a.h5", variable=name)
    with pytest.raises(LinbenchError, match="same variables in every group"):
        read_array("a.h5", variable="t*_fields/*")


def test_runs_first_as_pdebench_stores_them():
    save({"tensor": U[..., 0, :2], "t-coordinate": np.arange(6)})
    with pytest.warns(UserWarning, match="--trajectories 0"):
        read_array("a.h5", variable="tensor")


def test_groups_become_trajectories_in_the_order_of_their_numbers():
    save({"run10/u": U[1, :3], "run10/v": V[1, :3], "run2/u": U[0], "run2/v": V[0]})
    found = read_labelled("a.h5", "*/u,*/v")
    np.testing.assert_array_equal(found.values[:, 1], np.concatenate([V[0], V[1, :3]]))
    assert (found.runs.tolist(), found.run_names) == ([0] * 5 + [1] * 3, ["run2", "run10"])
    with pytest.raises(LinbenchError, match=r"several arrays.*a\.h5:\*/u"):
        read_array("a.h5")
    np.savez("a.npz", run_1=U[0], run_2=U[1])
    with pytest.warns(UserWarning, match="read as trajectories"):
        np.testing.assert_array_equal(read_array("a.npz", variable="run_*"), np.vstack(U[:2]))


def test_a_channel_axis_comes_first_in_each_sample():
    save({"p": VELOCITY, "q": -VELOCITY})
    found = read_array("a.h5", variable="p,q", trajectories=0, channel_dim=-1)
    expected = np.moveaxis(np.concatenate([VELOCITY, -VELOCITY], axis=-1), -1, 2)
    np.testing.assert_array_equal(found, expected.reshape(15, 4, 4, 6))
    with pytest.raises(LinbenchError, match="an axis each"):
        read_array("a.h5", variable="p", sample_dim=1, channel_dim=1)


def element(kind, content):
    """A data element of a version 5 MAT-file."""
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_bytes(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return file.getvalue()


def opaque(name, kind):
    """An object as MATLAB stores one: its name, its class, and a handle of six numbers."""
    handle = matlab_bytes(h=np.uint32([[0xDD000000], [2], [1], [1], [1], [1]]))[128:]
    texts = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + handle)


def test_a_matlab_object_is_refused_and_the_array_beside_it_is_read():
    workspace = matlab_bytes(w=np.zeros((1, 64), np.uint8))[128:]
    workspace = workspace.replace(b"\x01\0\x01\0w\0\0\0", element(1, b""))
    objects = opaque(b"T", b"table") + opaque(b"when", b"datetime") + workspace
    Path("a.mat").write_bytes(matlab_bytes(u=MATRIX) + objects)
    np.testing.assert_array_equal(read_array("a.mat", variable="u"), MATRIX)
    with pytest.warns(UserWarning, match="read u, and not T, when"):
        np.testing.assert_array_equal(read_array("a.mat"), MATRIX)
    Path("a.mat").write_bytes(matlab_bytes() + objects)
    for name in ("T", None):
        with pytest.raises(LinbenchError, match=r"T is a MATLAB table.*table2array.*writetable"):
            read_array("a.mat", variable=name)


def test_a_matlab_object_in_a_struct_is_not_taken_apart():
    sizes = element(6, struct.pack("<II", 2, 0)) + element(5, struct.pack("<ii", 1, 1))
    fields = element(1, b"run") + struct.pack("<HHi", 5, 4, 8) + element(1, b"T".ljust(8, b"\0"))
    Path("a.mat").write_bytes(matlab_bytes() + element(14, sizes + fields + opaque(b"", b"table")))
    with pytest.raises(LinbenchError, match="run/T is a MATLAB table"):
        read_array("a.mat")


def test_version_73_gives_only_arrays_of_numbers():
    sparse = scipy.sparse.csc_array(MATRIX * (MATRIX > 0))
    parts = {"S/data": sparse.data, "S/ir": sparse.indices, "S/jc": sparse.indptr}
    save(parts | {"T": np.ones((1, 6), "u4"), "none": np.zeros(2, "u8"), "#refs#/a": MATRIX})
    with h5py.File("a.h5", "a") as file:
        file["S"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=4)
        file["T"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
        file["none"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=1)
    with pytest.warns(UserWarning, match="read S, and not T"):
        np.testing.assert_array_equal(read_array("a.h5"), sparse.toarray())
    with pytest.raises(LinbenchError, match="table2array"):
        read_array("a.h5", variable="T")


def test_odd_neighbours_do_not_keep_an_array_from_being_read():
    save({"u": MATRIX, "x": np.arange(4), "note": ["a", "b"], "link": h5py.SoftLink("/gone")})
    with h5py.File("a.h5", "a") as file:
        file["elsewhere"] = h5py.ExternalLink("gone.h5", "/u")
        file["records"] = np.zeros(3, [("a", "f4"), ("b", "i4")])
        file["x"].make_scale()
        file["u"].dims[0].attach_scale(file["x"])
    np.testing.assert_array_equal(read_array("a.h5", variable="u"), MATRIX)


def test_a_sound_file_that_cannot_be_read_is_not_called_damaged():
    with h5py.File("filter.h5", "w") as file:
        options = {"compression": 32123, "allow_unknown_filter": True, "chunks": (4, 6)}
        array = file.create_dataset("u", (4, 6), "f8", **options)
        array.id.write_direct_chunk((0, 0), MATRIX.tobytes())
    with zipfile.ZipFile("locked.zip", "w") as archive:
        archive.writestr("a.csv", "1,2\n")
        archive.infolist()[0].flag_bits |= 1
    Path("pointer.h5").write_text("version https://git-lfs.github.com/spec/v1\n")
    np.savetxt("text.npy", MATRIX)
    for name in ("filter.h5", "locked.zip", "pointer.h5", "text.npy"):
        with pytest.raises(LinbenchError, match=name) as refusal:
            read_array(name)
        assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tsf", "@data\nA:1.5,2,3\nB:4,5,6\n", "TSF"),
        ("a.txt", "A:2020-01-01 00-00-00:1.5,2,3\nB:2020-01-01 00-00-00:4,5,7\n", "TSF"),
        ("a.txt", "1.5 1:0.5 2:0.25\n-2 1:0.75 2:1.5\n", "LIBSVM"),
        ("a.txt", "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "mmread"),
        ("a.txt", "@problemName demo\n@data\n1,2:3,4:a\n", "sktime"),
    ],
)
def test_text_in_another_format_is_refused(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(LinbenchError, match=message), warnings.catch_warnings(action="ignore"):
        read_array(name)


def test_a_time_of_day_is_not_a_named_value():
    Path("a.csv").write_text("lundi 10:00,1.5\nlundi 11:00,0.5\nmardi 9:00,2.5\n")
    with pytest.warns(UserWarning, match="set aside"):
        assert read_array("a.csv").tolist() == [[1.5], [0.5], [2.5]]


SPECTRA = RNG.uniform(size=(9, 4))
AXIS = 1e7 / np.linspace(4000, 9000, 9)


@pytest.mark.parametrize(
    ("name", "axis"), [("Wavelength (nm)", AXIS), ("k", AXIS), ("Depth", AXIS / 1e4), (None, AXIS)]
)
def test_an_axis_beside_samples_is_no_sample(name, axis):
    frame = pd.DataFrame(np.c_[axis, SPECTRA], columns=[name, *"abcd"])
    frame.to_csv("a.csv", index=False, header=bool(name))
    with pytest.warns(UserWarning, match="set aside.*column 1.*--keep"):
        np.testing.assert_array_equal(read_array("a.csv", sample_dim=1), SPECTRA.T)
    assert len(read_array("a.csv", sample_dim=1, index=False)) == 5


@pytest.mark.parametrize(("name", "sample_dim"), [("k", 1), ("wavenumber", 0)])
def test_a_column_that_may_be_an_axis_is_named(name, sample_dim):
    pd.DataFrame(np.c_[AXIS / 3000, SPECTRA], columns=[name, *"abcd"]).to_csv("a.csv", index=False)
    with pytest.warns(UserWarning, match="column 1 .* or an axis.*--index"):
        assert read_array("a.csv", sample_dim=sample_dim).size == 45


def test_an_axis_in_a_plain_array_is_named():
    np.save("a.npy", np.c_[AXIS, SPECTRA])
    with pytest.warns(UserWarning, match="sample 0 .* axis"):
        assert len(read_array("a.npy", sample_dim=1)) == 5


@pytest.mark.parametrize("shape", [(600,), (300, 2), (20, 5, 6)])
@pytest.mark.parametrize(
    ("values", "code"),
    [
        (RNG.normal(900, 200, 600), -200),
        (RNG.exponential(300, 600), -200),
        (RNG.normal(120, 15, 600), 0),
        (RNG.normal(size=600), 888),
    ],
)
def test_a_frequent_outlying_value_gets_a_warning(values, code, shape):
    values = np.where(np.arange(600) % 25 == 0, code, values).reshape(shape)
    with pytest.warns(UserWarning, match=rf"\(24 in all\).*--missing={code},"):
        with_missing(Labelled("it", values), ())
    assert np.isnan(with_missing(Labelled("it", values), [code]).values).sum() == 24


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_extremes_get_no_warning(seed):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=500)
    columns = [normal.clip(0), normal.clip(-1, 1), (5 * normal).round(), np.sign(normal)]
    columns += [rng.poisson(4, 500), rng.lognormal(size=500).round(1), rng.integers(0, 256, 500)]
    columns += [np.where(np.arange(500) < 8, 24.82504, normal)]  # a peak in overlapping windows
    values = np.column_stack(columns)
    np.testing.assert_array_equal(with_missing(Labelled("it", values), ()).values, values)


@pytest.mark.parametrize(
    "header",
    [
        "date,tmax,Q\n#,degC,m3/s",
        "date,tmax,Q\n,°C,m³/s",
        "date,tmax,Q\n[-],[K],[l/s]",
        "date,tmax,Q\nTS,Deg C,cfs\n,Avg,Smp",
        "date,tmax,Q\nday,measured,measured",
        "station,weather,river\ndate,tmax,Q",
    ],
)
def test_a_row_of_units_does_not_replace_the_header(header):
    Path("a.csv").write_text(f"{header}\n2024-01-01,-1.5,96\n2024-01-02,2.5,80\n2024-01-03,0,99\n")
    with pytest.warns(UserWarning, match="not read as data|set aside"):
        assert read_labelled("a.csv").names == {1: "tmax", 2: "Q"}


def test_a_column_is_found_in_whichever_row_names_it():
    Path("a.csv").write_text("tmax,Q\nwarmest hour,flow at the weir\n-1.5,96\n2.5,80\n")
    for name in ("Q", "flow at the weir"):
        with pytest.warns(UserWarning, match="not read as data"):
            assert read_array("a.csv", variable=name).tolist() == [[96], [80]]
