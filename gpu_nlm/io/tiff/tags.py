"""What a TIFF's tags say beyond its pixels."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tifffile import TiffFile, TiffPage

from ..picture import MILLIMETRES, ORIENTATION, SECONDS, Picture
from . import ome

DESCRIPTIVE_TAGS = {269, 271, 272, ORIENTATION, 306, 315, 316, 33432}
"""Those that EXIF shares."""
XMP, IPTC, PHOTOSHOP, NODATA = 700, 33723, 34377, 42113
HISTORY = 37395
"""TIFF/EP's ImageHistory."""

_PAGE_AND_COLOUR = {285, 286, 287, 297, 301, 318, 319}
_XMP_IPTC_AND_ICC = {XMP, IPTC, PHOTOSHOP, 34675}
_GEOTIFF = {33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844}
_IMAGEJ = {50838, 50839}
_RAW = {33421, 33422, *range(50706, 50740), *range(50778, 50782), 50829, 50830}
COPIED_TAGS = DESCRIPTIVE_TAGS | _PAGE_AND_COLOUR | _XMP_IPTC_AND_ICC | _GEOTIFF | _IMAGEJ | _RAW
COPIED_TAGS |= {NODATA, HISTORY}
"""Tags that hold no file offsets and stay true. Other private tags may not, and are dropped."""

EXIF_DIRECTORIES = (34665, 34853)

_CODING = {*range(254, 267), 270, 273, *range(277, 285), 292, 293, 296, 305, 317, *range(320, 326)}
_CODING |= {330, *range(332, 335), *range(338, 342), 347, *range(512, 533), 32997, 32998, 50674}
"""Tags that say how the pixels are stored, and so are made anew."""

IMAGEJ_UNITS = MILLIMETRES | dict.fromkeys(("um", "micron", "microns", "\\u00B5m"), 1e-3)
IMAGEJ_TIMES = SECONDS | {"sec": 1.0, "msec": 1e-3, "us": 1e-6, "usec": 1e-6, "\\u00b5s": 1e-6}
IMAGEJ_TIMES |= {"second": 1.0, "millisecond": 1e-3, "minute": 60.0, "hr": 3600.0, "hour": 3600.0}


def describe(picture: Picture, path: Path, tiff: TiffFile, main: TiffPage) -> None:
    """Fill in the metadata, from the first page and from the one that holds the picture."""
    first = tiff.pages.first
    tags = {tag.code: tag for page in (first, main) for tag in page.tags}
    known = COPIED_TAGS | _CODING | set(EXIF_DIRECTORIES)
    pages = first, main, *(series.keyframe for series in tiff.series)
    if private := {tag.name: 0 for page in pages for tag in page.tags if tag.code not in known}:
        picture.notes.append(f"the private tags {', '.join(private)} are left out")

    picture.icc, picture.exif = first.iccprofile, _exif(path, first)
    if isinstance(xmp := first.tags.valueof(XMP), bytes):
        picture.xmp = xmp
    if PHOTOSHOP in tags:
        picture.iptc = tags[PHOTOSHOP].astuple()[3]
    elif IPTC in tags:
        record = tags[IPTC].astuple()[3]
        picture.iptc = b"8BIM\4\4\0\0" + len(record).to_bytes(4) + record + bytes(len(record) % 2)
    if (inches := {2: 1.0, 3: 2.54}.get(first.resolutionunit)) and 282 in first.tags:
        picture.dpi = first.resolution[0] * inches, first.resolution[1] * inches

    if first.is_ome:
        picture.spacing = ome.spacing_in(first.description)
    elif first.is_imagej:
        picture.spacing = _imagej_spacing(tiff.imagej_metadata or {}, first)
    elif first.description not in ("", first.shaped_description):
        picture.text["Description"] = first.description
    has = {
        "georeferencing": bool(_GEOTIFF & tags.keys()),
        "nodata value": NODATA in tags,
        "OME metadata": first.is_ome,
        "ImageJ labels, overlays and colour tables": bool(_IMAGEJ & tags.keys()),
        "raw levels and colour filter": bool(_RAW & tags.keys()),
        "palette": main.photometric == 3 and picture.parts[0].colour != "rgb",
    }
    picture.own += [name for name, present in has.items() if present]


def nodata(page: TiffPage, dtype: np.dtype) -> tuple[float, float] | None:
    """GDAL's, which is a text. NaN needs no saying, as it never takes part."""
    if dtype == np.int32 and re.search("PILATUS|EIGER", page.description, re.I):
        return -2, -1  # This detector's bad pixels, and the gaps between its modules.
    text = str(page.tags.valueof(NODATA, "")).strip().replace(",", ".")
    with contextlib.suppress(ValueError, OverflowError):
        if dtype.kind == "c":
            return None
        if dtype.kind in "iu":
            whole = int(text) if text.lstrip("-").isdigit() else float(text)
            fits = whole == int(whole) and np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max
            return (int(whole), int(whole)) if fits else None
        value, most = float(text), float(np.finfo(dtype).max)
        if abs(abs(value) / most - 1) < 1e-5:  # The end of the range, however it was rounded.
            return (most * (1 - 1e-5), most) if value > 0 else (-most, -most * (1 - 1e-5))
        if abs(value) < most:
            return float(dtype.type(value)), float(dtype.type(value))
    return None


def _imagej_spacing(said: dict[str, Any], page: TiffPage) -> dict[str, float]:
    name = str(said.get("tunit", "s")).lower()
    seconds = IMAGEJ_TIMES.get(name) or IMAGEJ_TIMES.get(name.removesuffix("s"), 0)
    spacing = {"T": step} if (step := float(said.get("finterval", 0)) * seconds) else {}
    if unit := IMAGEJ_UNITS.get(said.get("unit", "")):
        units = unit, IMAGEJ_UNITS.get(said.get("yunit", ""), unit)
        spacing |= {a: u / n for a, u, n in zip("XY", units, page.resolution, strict=True) if n}
        spacing["Z"] = abs(float(said.get("spacing", 1))) * IMAGEJ_UNITS.get(
            said.get("zunit", ""), unit
        )
    return spacing


def _exif(path: Path, page: TiffPage) -> bytes | None:
    if not any(code in page.tags for code in (*DESCRIPTIVE_TAGS, *EXIF_DIRECTORIES)):
        return None
    whole, kept = Image.Exif(), Image.Exif()
    with path.open("rb") as file:
        whole.bigtiff, whole.endian = page.parent.is_bigtiff, page.parent.byteorder
        whole.load_from_fp(file, page.offset)
        kept.update({code: whole[code] for code in DESCRIPTIVE_TAGS if code in whole})
        for code in EXIF_DIRECTORIES:
            if directory := whole.get_ifd(code):
                kept[code] = {tag: value for tag, value in directory.items() if tag != 40965}
    return kept.tobytes()
