"""Reads and writes image files, keeping all that they hold or saying what is lost."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

from .atomic import replacing
from .picture import FileError, Picture, guess_axes

MOST_MEGAPIXELS = 1000

# Modules are named, not imported, so that a command pays only for the formats that it meets.
READERS = {
    (b"\x89PNG\r\n\x1a\n",): "png.read",
    (b"\xff\xd8\xff", b"RIFF", b"BM"): "pillow.read",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "tiff_read.read",
    (b"\x93NUMPY",): "arrays.read_npy",
}
WRITERS = {
    (".png", ".apng"): "png.write",
    (".jpg", ".jpeg", ".jpe", ".jfif"): "pillow.write_jpeg",
    (".tif", ".tiff", ".btf"): "tiff_write.write",
    (".webp",): "pillow.write_webp",
    (".bmp",): "pillow.write_bmp",
    (".npy",): "arrays.write_npy",
    (".nii",): "arrays.write_nifti",
    (".nii.gz",): "arrays.write_nifti_gz",
}
SUFFIXES = tuple(suffix for suffixes in WRITERS for suffix in suffixes)
FORMATS = "PNG, JPEG, TIFF, WebP, BMP, .npy or NIfTI"


def has_image_suffix(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES)


def read(path: Path, most_megapixels: float = MOST_MEGAPIXELS) -> Picture:
    """The format is told from the content, so a misnamed file is still read rightly."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise FileError(f"it cannot be opened: {error.strerror}.") from error
    reader = next((name for marks, name in READERS.items() if start.startswith(marks)), None)
    if reader is None and start and path.name.lower().endswith((".nii", ".nii.gz")):
        reader = "arrays.read_nifti"
    if reader is None:
        raise FileError(f"it is not a {FORMATS} file." if start else "it is empty.")
    try:
        return _function(reader)(path, most_megapixels * 1e6)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # Decoders raise errors of every kind on damaged data.
        raise FileError(f"it is truncated or corrupt ({error or type(error).__name__}).") from error


def read_named(path: Path, most_megapixels: float) -> Picture:
    """`read`, for a caller that does not itself say which file an error is about."""
    try:
        return read(path, most_megapixels)
    except FileError as error:
        raise FileError(f"{path}: {error}") from error


def check_writable(path: Path) -> str:
    for suffixes, writer in WRITERS.items():
        if path.name.lower().endswith(suffixes):
            return writer
    raise FileError(f"{path.name} has no known ending. Use one of {', '.join(SUFFIXES)}.")


def check_fits(picture: Picture, path: Path) -> None:
    """Refuse now what `write` would refuse after the work, by writing one pixel of each page."""
    writer = check_writable(path)
    if picture.format != "nifti" and not writer.startswith("tiff"):
        corners = [
            replace(part, pixels=part.pixels[tuple(slice(1 if a in "YX" else None) for a in axes)])
            for part in picture.parts
            for axes in [part.axes or guess_axes(part.pixels)]
        ]
        _function(writer)(replace(picture, parts=corners, notes=[]), BytesIO())


def write(picture: Picture, path: Path) -> None:
    writer = _function(check_writable(path))
    try:
        with replacing(path) as file:
            writer(picture, file)
    except (FileError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"{path} cannot be written: {reason}.") from error


def _function(name: str) -> Callable[..., Any]:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), function)
