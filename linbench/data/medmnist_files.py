"""Fetching and reading the `.npz` files in which MedMNIST is published."""

import contextlib
import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

from linbench.data import downloads
from linbench.data.base import require_memory
from linbench.data.medmnist_names import HOME
from linbench.errors import LinbenchError, import_extra


def size_suffix(size: int) -> str:
    """What follows a set's name in its file's name, and the keys of its address and MD5."""
    return "" if size == 28 else f"_{size}"


def fetch(name: str, size: int, path: Path, *, progress: bool) -> None:
    """Download a set from the address that the medmnist package gives, and check its MD5.

    The package's own downloader is not used: it needs a torchvision that matches the installed
    torch, and an interrupted download leaves half a file under the final name.
    """
    try:
        # The import prints to stdout when a dependency that is not needed here is absent.
        with contextlib.redirect_stdout(io.StringIO()):
            info = import_extra("medmnist", "medmnist").INFO[name]
    except LinbenchError as error:
        raise downloads.missing(path, f"its download failed: {error}", HOME) from error
    url, md5 = (info[key + size_suffix(size)] for key in ("url", "MD5"))
    downloads.fetch(url, path, checksum=md5, algorithm="md5", home=HOME, progress=progress)


def read_images(path: Path, split: str, size: int) -> np.ndarray:
    """A split's pixels as stored: uint8, (samples, size, size) or (samples, size, size, 3)."""
    remedy = f"Delete it to download it again, or replace it with the one at {HOME}."
    member = f"{split}_images.npy"
    with path.open("rb") as file:
        looks_like_zip = file.read(2) in (b"PK", b"P", b"")
        try:
            with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
                require_memory(
                    archive.getinfo(member).file_size,
                    f"The {split} images of {path.name}",
                    "Pass a smaller size.",
                )
                images = np.lib.format.read_array(stream, allow_pickle=False)
        except LinbenchError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
            fault = "is truncated or damaged" if looks_like_zip else "is not an .npz file"
            raise LinbenchError(f"{path} {fault} ({error}). {remedy}") from error
        except (KeyError, ValueError) as error:
            raise LinbenchError(f"{path} has no readable {split}_images. {remedy}") from error
    shapes = ((size, size), (size, size, 3))
    if images.dtype != np.uint8 or images.shape[1:] not in shapes or not images.size:
        raise LinbenchError(
            f"{split}_images in {path} is {images.dtype} of shape {images.shape}, where MedMNIST "
            f"has {size}×{size} uint8 images. {remedy}"
        )
    return images
