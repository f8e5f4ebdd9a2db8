"""A folder of images as one array."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image

from linbench.errors import LinbenchError
from linbench.files.formats import IMAGE_SUFFIXES
from linbench.files.messages import listed
from linbench.files.selection import natural_order
from linbench.files.stored import Arrays, Stored


def image_arrays(folder: Path, stack: ExitStack) -> Arrays:
    """(images, height, width), or (images, 3, height, width) if any is in colour.

    Images of 8 bits are scaled to run from 0 to 1. Deeper ones keep their values.
    """
    files = _image_files(folder)
    sizes, modes = zip(*map(_size_and_mode, files), strict=True)
    deep = [mode.startswith(("I", "F")) for mode in modes]
    for file, size, depth in zip(files, sizes, deep, strict=True):
        if (size, depth) != (sizes[0], deep[0]):
            bits = "over 8" if depth else "8"
            raise LinbenchError(
                f"{file} has {size[0]} × {size[1]} pixels of {bits} bits, unlike "
                f"{files[0].name}. Give all images one size and depth."
            )
    colour = any(Image.getmodebase(mode) != "L" for mode in modes)
    width, height = sizes[0]
    shape = (len(files), 3, height, width) if colour else (len(files), height, width)
    dims = ("image", "channel", "y", "x") if colour else ("image", "y", "x")

    def load() -> np.ndarray:
        values = np.empty(shape, np.float32)
        for sample, file in zip(values, files, strict=True):
            try:
                with Image.open(file) as image:
                    pixels = np.asarray(image.convert("F" if deep[0] else "RGB" if colour else "L"))
            except OSError as error:
                raise _damaged(file, error) from error
            sample[...] = np.moveaxis(pixels, -1, 0) if colour else pixels
        return values if deep[0] else np.divide(values, 255, out=values)

    names = np.array([file.relative_to(folder).with_suffix("").as_posix() for file in files])
    yield "", Stored(shape, 4, load, dims, {"image": names}.get)


def _image_files(folder: Path) -> list[Path]:
    """In the order of their names, with 2 before 10. Those in subfolders are included."""
    files, others = list[Path](), list[Path]()
    for file in sorted(folder.rglob("*"), key=lambda file: natural_order(file.as_posix())):
        if file.is_file() and not any(p.startswith(".") for p in file.relative_to(folder).parts):
            (files if file.suffix.lower() in IMAGE_SUFFIXES.split() else others).append(file)
    if not files:
        raise LinbenchError(
            f"{folder} is a folder, but holds no images and is not a Zarr store. Name a file in it."
        )
    if others:
        warnings.warn(f"{folder}: not read: {listed(f.name for f in others)}.", stacklevel=2)
    return files


def _size_and_mode(file: Path) -> tuple[tuple[int, int], str]:
    try:
        with Image.open(file) as image:
            frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a preview
            size, mode = image.size, image.mode
    except (OSError, Image.DecompressionBombError) as error:
        raise _damaged(file, error) from error
    if frames > 1:
        raise LinbenchError(f"{file} holds {frames} images. Save each in a file of its own.")
    return size, mode


def _damaged(file: Path, error: Exception) -> LinbenchError:
    return LinbenchError(f"{file} is not a readable image ({error}). Replace or remove it.")
