"""Formats that hold a bare array: .npy and NIfTI."""

import gzip
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .picture import FileError, Part, Picture, check_size


def read_npy(path: Path, most_pixels: float) -> Picture:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    colour = mapped.ndim >= 3 and mapped.shape[-1] <= 4
    check_size(mapped.shape[:-1] if colour else mapped.shape, 1, most_pixels)
    return Picture("npy", [Part(np.array(mapped), None, bilevel=mapped.dtype == bool)])


def write_npy(picture: Picture, file: BinaryIO) -> None:
    np.save(file, _bare(picture, ".npy"), allow_pickle=False)


def read_nifti(path: Path, most_pixels: float) -> Picture:
    nibabel = _nibabel()
    image = nibabel.load(path, mmap=False)
    check_size(image.shape, 1, most_pixels)
    if path.name.lower().endswith(".gz"):
        with gzip.open(path) as stream:  # Its checksum is at the end, where nibabel never reads.
            while stream.read(2**24):
                pass
    pixels = np.asarray(image.dataobj.get_unscaled())
    scaling = float(image.dataobj.slope), float(image.dataobj.inter)
    if scaling != (1, 0):
        pixels = pixels * np.float64(scaling[0]) + scaling[1]
    part = Part(pixels, "XYZ".ljust(pixels.ndim, "Q")[: pixels.ndim])
    return Picture("nifti", [part], native=(type(image), image.header, scaling))


def write_nifti(picture: Picture, file: BinaryIO) -> None:
    if picture.format == "nifti":
        kind, header, (slope, intercept) = picture.native
        pixels, dtype = picture.parts[0].pixels, header.get_data_dtype()
        if (slope, intercept) != (1, 0):
            pixels = (pixels - intercept) / slope
            if dtype.kind != "f":
                pixels = np.rint(pixels).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        image = kind(pixels.astype(dtype), None, header)
        image.header.set_slope_inter(slope, intercept)
    else:
        pixels, part = _bare(picture, "NIfTI"), picture.parts[0]
        if part.colour != "gray" or part.alpha or pixels.dtype.name in ("bool", "float16"):
            raise FileError("NIfTI output is for gray integers and floats. Write a .tif instead.")
        image = _nibabel().Nifti1Image(
            pixels.T if part.axes else pixels, np.eye(4), dtype=pixels.dtype
        )
    file.write(image.to_bytes())


def write_nifti_gz(picture: Picture, file: BinaryIO) -> None:
    with gzip.GzipFile("", "wb", 4, file, mtime=0) as stream:
        write_nifti(picture, stream)  # type: ignore[arg-type]


def _bare(picture: Picture, format: str) -> np.ndarray:
    if len(picture.parts) > 1:
        raise FileError(f"{format} cannot hold pages that differ. Write a .tif instead.")
    pixels, axes = picture.parts[0].pixels, picture.parts[0].axes
    if picture.icc or picture.exif or picture.dpi or picture.format == "nifti":
        picture.notes.append(f"{format} holds only the pixels, so the metadata is left out")
    if axes is None:
        return pixels
    pixels = picture.upright(pixels, axes.index("Y"), axes.index("X"))
    return pixels[..., 0] if axes.endswith("S") and pixels.shape[-1] == 1 else pixels


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError as error:
        raise FileError("NIfTI needs the nifti extra. Run: pip install nibabel") from error
    return nibabel
