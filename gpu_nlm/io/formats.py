"""The table of formats that are read whole, and how a file's name or content finds its row."""

import importlib
import re
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

START = 512
"""Bytes that are enough to tell a format by."""


class Format(NamedTuple):
    name: str
    title: str
    suffixes: str
    reader: str
    writer: str
    """Both are named and not imported, so that a command pays only for the formats it meets."""
    holds: str = ""
    """Which of a Picture's metadata; "scale" if values may be stored scaled, "nodata", "complex",
    and "premultiplied" for such alpha."""
    marks: tuple[bytes, ...] = ()
    marks_at: int = 0
    lossy: bool = False
    lister: str = ""
    """The function that lists what else a file holds, as in contents.py."""

    # Telling it from others.
    marks_optional: bool = False
    """It may have no mark, or be compressed, so its name counts."""
    marks_short: bool = False
    """Another format's first numbers may spell them by chance."""
    unmarked: bytes = b""
    """A pattern for the start of an old file, which has no mark."""
    brand: bytes = b""
    """Among the brands of a file whose marks are those of a wider family."""
    suffix_optional: bool = False
    shared_suffixes: str = ""
    """Those that other kinds of file have too."""
    pair: tuple[str, ...] = ()
    """The endings of a header and its pixels, where they may be two files."""

    # Writing it.
    types: Literal["own", "some", "any"] = "some"
    """Of pixel. With "any", a file that is only retyped need not be tried first."""
    longest_side: int = 2**31 - 1
    takes_quality: bool = False
    checker: str = ""
    """The function that refuses what a trial with a corner of the picture would let pass."""
    always_records: bool = False
    """A file of it that has no record of a run has not been denoised."""
    takes_all: bool = False
    """It holds any picture, so none need be tried first."""
    sets: str = ""
    """The module for several files that hold one image, as io/sets.py describes it."""
    joins_sets: bool = True
    """One file of it can take such a set."""

    def function(self, role: str) -> Callable[..., Any]:
        module, _, function = getattr(self, role).rpartition(".")
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)

    def set_module(self) -> ModuleType:
        return importlib.import_module(f"{__package__}.{self.sets}")

    def is_marked(self, start: bytes) -> bool:
        is_old = self.unmarked and re.match(self.unmarked, start, re.S)
        return bool(is_old) or start.startswith(self.marks, self.marks_at)


FORMATS = (
    # A DICOM file may start as a TIFF does.
    Format(
        "dicom",
        "DICOM",
        ".dcm .dicom .ima",
        "dicom.reading.read",
        "dicom.writing.write",
        "scale",
        (b"DICM",),
        128,
        marks_optional=True,
        suffix_optional=True,
        # An early tag of group 2 or 8, and then its type or a short length.
        unmarked=rb"[\x02\x08]\0[\0-\x18]\0(?:UL|CS|UI|OB|DA|SH|[\0-\x40]\0\0\0.{0,64}[\x02\x08]\0)",
        types="own",
        sets="dicom.sets",
        joins_sets=False,
        always_records=True,
    ),
    Format(
        "png",
        "PNG",
        ".png .apng",
        "png.read",
        "png.write",
        "icc exif xmp dpi text",
        (b"\x89PNG\r\n\x1a\n",),
        lister="contents.of_png",
        always_records=True,
    ),
    Format(
        "jpeg",
        "JPEG",
        ".jpg .jpeg .jpe .jfif",
        "pillow.read",
        "pillow.write_jpeg",
        "icc exif xmp dpi text iptc",
        (b"\xff\xd8\xff",),
        lossy=True,
        lister="contents.of_jpeg",
        longest_side=65500,
        takes_quality=True,
        always_records=True,
    ),
    Format(
        "tiff",
        "TIFF",
        ".tif .tiff .btf",
        "tiff.reading.read",
        "tiff.writing.write",
        "icc exif xmp dpi text iptc spacing nodata complex premultiplied",
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        takes_all=True,
        sets="tiff.sets",
        always_records=True,
    ),
    Format(
        "webp",
        "WebP",
        ".webp",
        "pillow.read",
        "pillow.write_webp",
        "icc exif xmp",
        (b"WEBP",),
        8,
        lossy=True,
        lister="contents.of_webp",
        longest_side=16383,
        takes_quality=True,
    ),
    Format("npy", ".npy", ".npy", "npy.read", "npy.write", "complex", (b"\x93NUMPY",)),
    Format(
        "nifti",
        "NIfTI",
        ".nii .nii.gz .hdr",
        "nifti.read",
        "nifti.write",
        "scale spacing affine complex",
        marks_optional=True,
        pair=(".hdr", ".img"),
        types="any",
        always_records=True,
    ),
    Format(
        "fits",
        "FITS",
        ".fits .fit .fts .fits.gz .fit.gz .fts.gz .fz",
        "fits.read",
        "fits.write",
        "scale nodata",
        (b"SIMPLE  =",),
        marks_optional=True,
        types="any",
    ),
    Format(
        "mrc",
        "MRC",
        ".mrc .mrcs .map .mrc.gz .map.gz .st .ali .rec",
        "mrc.read",
        "mrc.write",
        "spacing complex",
        (b"MAP ", b"MAP\0"),
        208,
        marks_optional=True,
        shared_suffixes=".map .st .ali .rec",
    ),
    Format(
        "bmp", "BMP", ".bmp", "pillow.read", "pillow.write_bmp", "dpi", (b"BM",), marks_short=True
    ),
    Format(
        "gif",
        "GIF",
        ".gif",
        "general.read_gif",
        "general.write_gif",
        "text",
        (b"GIF87a", b"GIF89a"),
        lossy=True,
        lister="contents.of_gif",
        longest_side=65535,
        checker="general.check_gif",
    ),
    Format(
        "avif",
        "AVIF",
        ".avif",
        "general.read_avif",
        "general.write_avif",
        "icc exif xmp",
        (b"ftypavif", b"ftypavis"),
        4,
        brand=b"avif",
        lossy=True,
        lister="contents.of_heif",
        longest_side=32768,
        takes_quality=True,
    ),
    Format(
        "heif",
        "HEIF",
        ".heic .heif .hif",
        "heif.read",
        "heif.write",
        "icc exif xmp premultiplied",
        (b"ftyphei", b"ftyphev", b"ftypmif1", b"ftypmsf1"),
        4,
        lossy=True,
        lister="contents.of_heif",
        takes_quality=True,
    ),
    Format(
        "jxl",
        "JPEG XL",
        ".jxl",
        "jpeg_xl.read",
        "jpeg_xl.write",
        "",
        (b"\xff\x0a", b"\0\0\0\x0cJXL "),
        marks_short=True,
        lister="contents.of_jpeg_xl",
        takes_quality=True,
    ),
    Format(
        "jp2",
        "JPEG 2000",
        ".jp2",
        "jpeg_2000.read",
        "jpeg_2000.write_jp2",
        "",
        (b"\0\0\0\x0cjP  ",),
        lister="contents.of_jp2",
    ),
    Format(
        "j2k",
        "JPEG 2000",
        ".j2k .j2c",
        "jpeg_2000.read",
        "jpeg_2000.write_j2k",
        "",
        (b"\xff\x4f\xff\x51",),
    ),
    Format(
        "exr",
        "EXR",
        ".exr",
        "exr.read",
        "exr.write",
        "premultiplied",
        (b"\x76\x2f\x31\x01",),
        types="any",
        always_records=True,
    ),
    Format(
        "pnm",
        "PPM or PGM",
        ".ppm .pgm .pnm .pbm",
        "netpbm.read",
        "netpbm.write",
        "text",
        (b"P1", b"P2", b"P3", b"P4", b"P5", b"P6"),
        marks_short=True,
        always_records=True,
    ),
)
NAMED = {format.name: format for format in FORMATS}
SUFFIXES = tuple(suffix for format in FORMATS for suffix in format.suffixes.split())


def by_suffix(path: Path) -> Format | None:
    name = path.name.lower()
    return next((f for f in FORMATS if name.endswith(tuple(f.suffixes.split()))), None)


def by_marks(start: bytes) -> Format | None:
    """Only by those that cannot be there by chance."""
    return next((f for f in FORMATS if f.is_marked(start) and not f.marks_short), None)


def by_content(start: bytes, path: Path) -> Format | None:
    """A name counts only for formats whose marks are optional."""
    marked, named = [f for f in FORMATS if f.is_marked(start)], by_suffix(path)
    if named in marked:
        return named
    if named and named.marks_optional:
        return next((f for f in marked if not f.marks_short), named)
    if marked and start[4:8] == b"ftyp":
        return next((f for f in FORMATS if f.brand and f.brand in start[8:40]), marked[0])
    return marked[0] if marked else None


def by_pair(path: Path) -> Format | None:
    return next((f for f in FORMATS if path.suffix.lower() in f.pair), None)
