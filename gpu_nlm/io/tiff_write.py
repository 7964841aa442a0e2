"""Writes TIFF. A TIFF goes back page for page, so its ImageJ or OME metadata stays true."""

import struct
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import TiffImagePlugin

from .picture import ORIENTATION, Part, Picture, guess_axes
from .tiff_read import DESCRIPTIVE_TAGS, EXIF_DIRECTORIES, Run, Structure, inverted


def write(picture: Picture, file: BinaryIO) -> None:
    structure = picture.native if picture.format == "tiff" else _new_structure(picture)
    # tifffile packs 12-bit samples wrongly in a big-endian file.
    byteorder: Any = "<" if any(part.bits for part in picture.parts) else structure.byteorder
    uncompressed = sum(part.pixels.nbytes for part in picture.parts)
    single_page = any(run.options.get("truncate") for run in structure.runs)
    bigtiff = structure.bigtiff or (uncompressed > 2**32 - 2**26 and not single_page)
    tags = picture.tags()
    directories = {code: tags.get_ifd(code) for code in EXIF_DIRECTORIES if tags.get_ifd(code)}

    handle = tifffile.FileHandle(file, mode="r+b", name="output.tif")
    with tifffile.TiffWriter(handle, byteorder=byteorder, bigtiff=bigtiff) as tiff:
        parts = list(picture.parts)
        for index in {r.part for r in structure.runs if r.options["photometric"] == 0}:
            parts[index] = inverted(parts[index])
        pages = [part.pixels for part in parts]
        for number, run in enumerate(structure.runs):
            extratags = run.options["extratags"]
            if byteorder != structure.byteorder:
                extratags = [_swapped(tag) for tag in extratags]
            if number == 0:
                extratags = extratags + [(code - 1, 4, 1, 0, True) for code in directories]
            pages[run.part] = pages[run.part].reshape(-1, *run.page_shape)
            options = {"metadata": None, **run.options, "extratags": extratags}
            planes = pages[run.part][run.planes]
            tiff.write(planes[0] if len(planes) == 1 else planes, **options)
    _append_directories(file, directories, byteorder, bigtiff)


def _new_structure(picture: Picture) -> Structure:
    (part,) = picture.parts
    axes = part.axes or guess_axes(part.pixels)
    if "S" in axes and part.pixels.shape[-1] == 1:
        axes = axes[:-1]
    if not axes.endswith(("YX", "YXS")):  # NIfTI lists x first.
        picture.parts = [part := Part(part.pixels.T, axes := axes[::-1])]
    if picture.format == "nifti":
        picture.notes.append("TIFF holds no affine, so the position in space is left out")
    samples = part.pixels.shape[-1] if "S" in axes else 1
    rgb = part.colour == "rgb" or (part.axes is None and samples >= 3)
    tags = picture.tags()
    extratags: list[Any] = [
        (code, 3, 1, value, True)
        if code == ORIENTATION
        else (code, 2, 0, str(value).encode(), True)
        for code, value in tags.items()
        if code in DESCRIPTIVE_TAGS and isinstance(value, int if code == ORIENTATION else str)
    ]
    options = {
        "photometric": "separated" if part.colour == "cmyk" else "rgb" if rgb else "minisblack",
        "planarconfig": "contig" if samples > 1 else None,
        "extrasamples": ["unassalpha"] if part.alpha else None,
        "compression": "zlib",
        "iccprofile": picture.icc,
        "resolution": tuple(map(float, picture.dpi)) if picture.dpi else None,
        "metadata": {"axes": axes},
        "extratags": extratags
        + ([(700, 1, len(picture.xmp), picture.xmp, True)] if picture.xmp else []),
    }
    return Structure("<", False, [Run(0, slice(None), part.pixels.shape[: len(axes)], options)])


def _swapped(tag: tuple[Any, ...]) -> tuple[Any, ...]:
    code, kind, count, data, once = tag
    size = struct.calcsize(tifffile.TIFF.DATA_FORMATS[kind][-1])
    return code, kind, count, np.frombuffer(data, f"u{size}").byteswap().tobytes(), once


def _append_directories(
    file: BinaryIO, directories: dict[int, dict[int, Any]], byteorder: str, bigtiff: bool
) -> None:
    """Add EXIF's directories, which tifffile does not write, in place of stand-in tags.

    Each stand-in has the code just below the real one, so the tags stay in order.
    """
    for code, entries in directories.items():
        file.seek(0)
        with tifffile.TiffFile(tifffile.FileHandle(file, name="output.tif")) as tiff:
            tag = tiff.pages.first.tags[code - 1]
            entry, value = tag.offset, tag.valueoffset
        file.seek(0)
        directory = TiffImagePlugin.ImageFileDirectory_v2(
            file.read(16 if bigtiff else 8), group=code
        )
        directory.update({number: item for number, item in entries.items() if number != 40965})
        start = file.seek(0, 2)
        start += file.write(bytes(start % 2))
        if start >= 2**32:
            return
        file.write(directory.tobytes(start))
        file.seek(entry)
        file.write(struct.pack(f"{byteorder}H", code))
        file.seek(value)
        file.write(struct.pack(f"{byteorder}I", start))
