"""The table of formats that are read whole, and how a file's name or content finds its row."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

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
    """Which of a Picture's metadata, and "scale" if values may be stored scaled."""
    marks: tuple[bytes, ...] = ()
    marks_at: int = 0
    lossy: bool = False

    def function(self, role: str) -> Callable[..., Any]:
        module, function = getattr(self, role).split(".")
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)


FORMATS = (
    # A DICOM file may start as a TIFF does.
    Format(
        "dicom",
        "DICOM",
        ".dcm .dicom .ima",
        "dicom.read",
        "dicom_write.write",
        "scale",
        (b"DICM",),
        128,
    ),
    Format(
        "png",
        "PNG",
        ".png .apng",
        "png.read",
        "png.write",
        "icc exif xmp dpi text",
        (b"\x89PNG\r\n\x1a\n",),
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
    ),
    Format(
        "tiff",
        "TIFF",
        ".tif .tiff .btf",
        "tiff_read.read",
        "tiff_write.write",
        "icc exif xmp dpi text iptc spacing",
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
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
    ),
    Format("npy", ".npy", ".npy", "npy.read", "npy.write", "", (b"\x93NUMPY",)),
    Format(
        "nifti", "NIfTI", ".nii .nii.gz .hdr", "nifti.read", "nifti.write", "scale spacing affine"
    ),
    Format(
        "fits",
        "FITS",
        ".fits .fit .fts .fits.gz .fz",
        "fits.read",
        "fits.write",
        "scale",
        (b"SIMPLE  =",),
    ),
    Format(
        "mrc",
        "MRC",
        ".mrc .mrcs .map .mrc.gz .map.gz",
        "mrc.read",
        "mrc.write",
        "spacing",
        (b"MAP ", b"MAP\0"),
        208,
    ),
    Format("bmp", "BMP", ".bmp", "pillow.read", "pillow.write_bmp", "dpi", (b"BM",)),
    Format(
        "gif",
        "GIF",
        ".gif",
        "general.read_gif",
        "general.write_gif",
        "text",
        (b"GIF87a", b"GIF89a"),
        lossy=True,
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
        lossy=True,
    ),
    Format(
        "heif",
        "HEIF",
        ".heic .heif .hif",
        "heif.read",
        "heif.write",
        "icc exif xmp",
        (b"ftyphei", b"ftyphev", b"ftypmif1", b"ftypmsf1"),
        4,
        lossy=True,
    ),
    Format(
        "jxl",
        "JPEG XL",
        ".jxl",
        "jpeg_xl.read",
        "jpeg_xl.write",
        "",
        (b"\xff\x0a", b"\0\0\0\x0cJXL "),
    ),
    Format(
        "jp2",
        "JPEG 2000",
        ".jp2",
        "jpeg_2000.read",
        "jpeg_2000.write_jp2",
        "",
        (b"\0\0\0\x0cjP  ",),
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
    Format("exr", "EXR", ".exr", "exr.read", "exr.write", "", (b"\x76\x2f\x31\x01",)),
    Format(
        "pnm",
        "PPM or PGM",
        ".ppm .pgm .pnm .pbm",
        "netpbm.read",
        "netpbm.write",
        "text",
        (b"P1", b"P2", b"P3", b"P4", b"P5", b"P6"),
    ),
)
NAMED = {format.name: format for format in FORMATS}
SUFFIXES = tuple(suffix for format in FORMATS for suffix in format.suffixes.split())


def by_suffix(path: Path) -> Format | None:
    name = path.name.lower()
    return next((f for f in FORMATS if name.endswith(tuple(f.suffixes.split()))), None)


def by_content(start: bytes, path: Path) -> Format | None:
    """A name counts only for formats that may have no mark, or may be compressed."""
    marked = [f for f in FORMATS if f.marks and start.startswith(f.marks, f.marks_at)]
    named = by_suffix(path)
    if named in marked:
        return named
    if named and named.name in ("nifti", "fits", "mrc", "dicom"):
        # Their first bytes are numbers, which may spell a short mark by chance.
        return next((f for f in marked if f.name not in ("bmp", "pnm", "jxl")), named)
    if marked and marked[0].name == "heif" and b"avif" in start[8:40]:
        return NAMED["avif"]
    return marked[0] if marked else None
