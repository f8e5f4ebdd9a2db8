"""Which format a file is in, and what to do about one that is not read."""

import re
from pathlib import Path

from linbench.errors import LinbenchError

_MAGIC = {
    b"\x93NUMPY": "npy",
    b"CDF\x01": "NetCDF-3",
    b"CDF\x02": "NetCDF-3",
    b"\x89HDF": "HDF5",
    b"MATLAB 7.3": "HDF5",
    b"MATLAB 5": "MATLAB",
    b"PAR1": "Parquet",
    b"\x80\x02\x8a\x0al\xfc\x9cF": "torch",
}
_SUFFIXES = {
    "npy": ".npy",
    "npz": ".npz",
    "HDF5": ".h5 .hdf5 .he5 .nc .nc4",
    "torch": ".pt .pth",
    "Parquet": ".parquet",
}
IMAGE_SUFFIXES = ".png .jpg .jpeg .tif .tiff .bmp .gif .webp .pgm .ppm"

_SAVE = "Save the array with numpy.save, after reading it with"
# For each format: its opening bytes, its suffixes, and the way to convert it.
_UNREAD: dict[str, tuple[tuple[bytes, ...], str, str]] = {
    "a GRIB file": (
        (b"GRIB\0",),
        ".grib .grb .grib2 .grb2",
        "Convert it to NetCDF: cdo -f nc4 copy IN OUT.nc",
    ),
    "a 64-bit NetCDF-3 file (CDF-5)": ((b"CDF\x05",), "", "Convert it: nccopy -k nc4 IN OUT.nc"),
    "an HDF4 file": ((b"\x0e\x03\x13\x01",), ".hdf .h4", "Convert it to HDF5: h4toh5 IN OUT.h5"),
    "a single image file": (
        (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*"),
        IMAGE_SUFFIXES,
        "Name a folder of images, one for each sample, or save a stack with numpy.save.",
    ),
    "a file of pickled Python objects": (
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        ".pkl .pickle .joblib",
        "Loading one can run code. If you trust it, load it and save the array with numpy.save.",
    ),
    "an Arrow file": (
        (b"ARROW1",),
        ".feather .arrow",
        "Convert it: pandas.read_feather(IN).to_parquet('OUT.parquet')",
    ),
    "a FITS file": ((b"SIMPLE  =",), ".fits", f"{_SAVE} astropy.io.fits.getdata."),
    "a NIfTI file": ((), ".nii", f"{_SAVE} nibabel.load."),
    "a DICOM file": ((), ".dcm", f"{_SAVE} pydicom.dcmread."),
    "a VTK file": ((b"# vtk",), ".vtk .vtu .vti", f"{_SAVE} pyvista.read."),
    "a WAV file": ((), ".wav", f"{_SAVE} scipy.io.wavfile.read."),
    "a safetensors file": ((), ".safetensors", f"{_SAVE} safetensors.numpy.load_file."),
    "a JSON file": ((), ".json .jsonl", "Convert it: pandas.read_json(IN).to_csv('OUT.csv')"),
    "a Stata file": ((), ".dta", "Convert it: pandas.read_stata(IN).to_csv('OUT.csv')"),
    "an R data file": ((), ".rds .rda .rdata", "Save the table from R with write.csv."),
    "an OpenDocument file": ((), ".ods", "Save it as xlsx or CSV."),
    "a Monash forecasting file (TSF)": (
        (),
        ".tsf",
        "Save it as CSV with a row for each series and step, and pass --trajectories.",
    ),
    "an sktime file": ((b"@problemName",), ".ts", f"{_SAVE} sktime.datasets.load_from_tsfile."),
    "a LIBSVM file": ((), ".libsvm .svm .svmlight", f"{_SAVE} sklearn's load_svmlight_file."),
    "a Matrix Market file": ((b"%%MatrixMarket",), ".mtx", f"{_SAVE} scipy.io.mmread."),
    "a JCAMP-DX file": ((b"##TITLE=",), ".jdx", f"{_SAVE} jcamp."),
    "a mesh file": (
        (b"ply\n", b"ply\r", b"$MeshFormat"),
        ".obj .ply .stl .msh",
        f"{_SAVE} meshio.",
    ),
    "an SQLite database": ((b"SQLite format 3",), "", "Export the table as CSV."),
    "a Git LFS pointer": ((b"version https://git-lfs",), "", "Fetch the data: git lfs pull"),
    "an archive": ((b"\xfd7zXZ", b"7z\xbc\xaf"), ".bz2 .xz .zst .7z .rar .tar .tgz", "Unpack it."),
    "a zipped Zarr store": ((), ".zarr.zip", "Unpack it, and name the folder."),
}


def format_of(path: Path) -> str:
    """Told from the content where that is possible. Anything unknown may be a 'table'."""
    if path.is_dir():
        zarr = any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
        return "Zarr" if zarr else "images"
    with path.open("rb") as file:
        head = file.read(1024)
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            return name
    if head.startswith(b"PK\x03\x04"):
        # The name of an archive's first file is in its opening bytes, even if it is cut short.
        member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
        if ending := re.search(rb"(\.npy)$|/data\.pkl$", member):
            return "npz" if ending[1] else "torch"
    unpacked_name = path.name.lower().removesuffix(".gz")
    for name, (magics, suffixes, remedy) in _UNREAD.items():
        if head.startswith(magics) or unpacked_name.endswith(tuple(suffixes.split())):
            raise LinbenchError(f"{path} is {name}, which linbench does not read. {remedy}")
    suffix = path.suffix.lower()
    if suffix == ".mat" and b"\0" in head:  # version 4 has no opening bytes of its own
        return "MATLAB"
    return next((name for name, known in _SUFFIXES.items() if suffix in known.split()), "table")
