"""Reads TIFF, and records how to write each page back as it was."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .picture import ORIENTATION, FileError, Part, Picture, check_size

DESCRIPTIVE_TAGS = {269, 271, 272, ORIENTATION, 306, 315, 316, 33432}
"""Those that EXIF shares."""

_PAGE_AND_COLOUR = {285, 286, 287, 297, 301, 318, 319}
_XMP_IPTC_AND_ICC = {700, 33723, 34377, 34675}
_GEOTIFF = {33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113}
_IMAGEJ = {50838, 50839}
_RAW = {33421, 33422, *range(50706, 50740), *range(50778, 50782), 50829, 50830}
COPIED_TAGS = DESCRIPTIVE_TAGS | _PAGE_AND_COLOUR | _XMP_IPTC_AND_ICC | _GEOTIFF | _IMAGEJ | _RAW
"""Tags that hold no file offsets and stay true. Other private tags may not, and are dropped."""

EXIF_DIRECTORIES = (34665, 34853)

LOSSLESS = {
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
}


@dataclass(frozen=True)
class Run:
    """One call of tifffile's writer: some planes of a part, as pages that are alike."""

    part: int
    planes: slice
    page_shape: tuple[int, ...]
    options: dict[str, Any]


@dataclass(frozen=True)
class Structure:
    byteorder: str
    bigtiff: bool
    runs: list[Run]


def read(path: Path, most_pixels: float) -> Picture:
    with _complaints() as complaints, _open(path) as tiff:
        levels = [level for series in tiff.series for level in series.levels]
        notes = []
        if any(level.keyframe.is_subifd for level in levels):
            levels = [level for level in levels if not level.keyframe.is_subifd]
            notes.append("its reduced-resolution copies are left out")
        if not levels:
            raise FileError("it is truncated or corrupt: it holds no image.")
        sizes = [
            v.size / v.keyframe.samplesperpixel * max(v.keyframe.samplesperpixel / 4, 1)
            for v in levels
        ]
        check_size((math.ceil(sum(sizes)),), 1, most_pixels)

        parts, runs = [], []
        for level in levels:
            _check_complete(level, tiff.filehandle.size)
            parts.append(_part(level, keep_palette=tiff.is_imagej or tiff.is_ome))
            runs += _runs(level, len(parts) - 1, parts[-1], together=tiff.is_imagej)
        if complaints:
            raise FileError(f"it is truncated or corrupt: {complaints[0]}")
        if (missed := len(tiff.pages) - sum(len(level.pages) for level in levels)) > 0:
            notes.append(f"{missed} pages that its metadata does not describe are left out")

        first = tiff.pages.first
        known = COPIED_TAGS | set(EXIF_DIRECTORIES)
        if private := [
            tag.name for tag in first.tags if tag.code > 32000 and tag.code not in known
        ]:
            notes.append(f"the private tags {', '.join(private)} are left out")
        inches = {2: 1.0, 3: 2.54}.get(first.resolutionunit)
        x, y = first.resolution
        structure = Structure(
            tiff.byteorder, tiff.is_bigtiff, [run for _, run in sorted(runs, key=lambda r: r[0])]
        )
        xmp = first.tags.valueof(700)
        return Picture(
            "tiff",
            parts,
            icc=first.iccprofile,
            exif=_exif(path, first),
            xmp=xmp if isinstance(xmp, bytes) else None,
            dpi=(x * inches, y * inches) if inches and 282 in first.tags else None,
            native=structure,
            notes=notes,
        )


def _open(path: Path) -> tifffile.TiffFile:
    """One file of an OME set describes the others' pages too, so it is read as plain pages.

    tifffile is not let guess that all pages are alike, since it would look at only four of them.
    """
    with tifffile.TiffFile(path) as tiff:
        names = {piece.split('"')[0] for piece in (tiff.ome_metadata or "").split('FileName="')[1:]}
    denied: dict[str, Any] = {"is_ome": False} if len(names) > 1 else {}
    return tifffile.TiffFile(path, is_uniform=False, **denied)


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages, and goes on without them."""
    found, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage().split("> ", 1)[-1]
        damage = any(word in message for word in ("invalid page offset", "corrupted", "missing"))
        if record.thread == thread and damage and "tag" not in message.replace("tag list", ""):
            found.append(message)
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield found
    finally:
        logger.removeFilter(note)


def _check_complete(series: Any, file_size: int) -> None:
    for page in series.pages:
        if page is None:
            raise FileError("it is incomplete: its metadata names pages that it lacks.")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=math.inf) > file_size:
            raise FileError("it is truncated.")


def _part(series: Any, keep_palette: bool) -> Part:
    """`keep_palette` is for microscopy, where a palette only tints measured values for display."""
    page, pixels, axes = series.keyframe, series.asarray(), series.axes
    if "Y" not in axes or "X" not in axes or pixels.shape[-len(page.shape) :] == page.shape:
        # tifffile's own files may record a shape and no axes, but the page knows its samples.
        axes = axes[: max(pixels.ndim - len(page.axes), 0)] + page.axes
        pixels = pixels.reshape(pixels.shape[: len(axes) - len(page.axes)] + page.shape)
    if pixels.dtype.kind == "c":
        raise FileError("it holds complex numbers. Denoise their magnitude or their two parts.")
    whole = page.bitspersample == 8 * pixels.itemsize or pixels.dtype.kind != "u"
    packed = max(np.atleast_1d(page.bitspersample))
    part = Part(pixels, axes, bits=None if whole else int(packed), bilevel=pixels.dtype == bool)

    if page.photometric == PHOTOMETRIC.PALETTE and not keep_palette:
        if "S" in axes:
            raise FileError("a palette with a further sample is not supported. Convert it to RGBA.")
        return Part(_expanded(series, pixels), axes + "S", "rgb", bilevel=part.bilevel)

    extra = len(page.extrasamples)
    part = replace(part, alpha=extra, premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples)
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        if page.samplesperpixel > 1 and not any(page.extrasamples):
            part = replace(part, colour="bands", alpha=0)
        return inverted(part) if page.photometric == PHOTOMETRIC.MINISWHITE else part
    if page.photometric == PHOTOMETRIC.CFA and page.samplesperpixel == 1:
        if (pattern := tuple(page.tags.valueof(33421, (2, 2)))) != (2, 2):
            raise FileError(
                f"its colour filter repeats every {pattern} pixels, and not every 2 x 2."
            )
        return replace(part, mosaic=True)
    decoded_to_rgb = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if page.photometric == PHOTOMETRIC.RGB or (
        page.photometric == PHOTOMETRIC.YCBCR and decoded_to_rgb
    ):
        return replace(part, colour="rgb", alpha=page.samplesperpixel - 3)
    if page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel - extra == 4:
        return replace(part, colour="cmyk")
    if page.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR, PHOTOMETRIC.ICCLAB):
        return replace(part, colour="bands")
    name = getattr(page.photometric, "name", page.photometric)
    raise FileError(f"its colour model, {name}, is not supported. Convert it to RGB.")


def _expanded(series: Any, indices: np.ndarray) -> np.ndarray:
    """Each page through its own palette; at 8 bits, unless a palette needs 16."""
    tables = np.array([page.aspage().colormap.T for page in series.pages])
    if (tables % 257 == 0).all() or (tables % 256 == 0).all() or tables.max() < 256:
        tables = (tables >> 8 if tables.max() > 255 else tables).astype(np.uint8)
    pages = indices.reshape(len(tables), -1).astype(np.uint16)
    return tables[np.arange(len(tables))[:, None], pages].reshape(*indices.shape, 3)


def inverted(part: Part) -> Part:
    """Swap black and white. Floats and signed numbers have no white, and stay as they are."""
    if part.pixels.dtype.kind not in "ub":
        return part
    pixels = ~part.pixels if part.bits is None else (2**part.bits - 1) - part.pixels
    if part.alpha and part.axes:
        samples = (slice(None),) * part.axes.index("S") + (slice(-part.alpha, None),)
        pixels[samples] = part.pixels[samples]
    return replace(part, pixels=pixels)


def _runs(series: Any, index: int, part: Part, together: bool) -> list[tuple[int, Run]]:
    """Runs with their places in the file. ImageJ needs its pages' data `together`."""
    key = series.keyframe
    expanded = key.photometric == PHOTOMETRIC.PALETTE and part.colour == "rgb"
    shape = (*key.shape, 3) if expanded else key.shape
    if together or series.is_truncated:
        options = _options(key, part) | {"truncate": series.is_truncated}
        return [(key.index, Run(index, slice(None), shape, options))]
    return [
        (page.index, Run(index, slice(plane, plane + 1), shape, _options(page.aspage(), part)))
        for plane, page in enumerate(series.pages)
    ]


def _options(page: Any, part: Part) -> dict[str, Any]:
    """The arguments that make tifffile write a page like this one."""
    compression = page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    options = {
        "photometric": PHOTOMETRIC.RGB if part.colour == "rgb" else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        # tifffile cannot compress samples that do not fill whole bytes.
        "bitspersample": part.bits,
        "compression": None if part.bits else compression,
        "predictor": None if part.bits or compression == COMPRESSION.NONE else page.predictor,
        "tile": page.tile if page.is_tiled and not part.bits else None,
        "subfiletype": page.subfiletype,
        "software": page.software.encode() or False,
        "extratags": [tag.astuple() for tag in page.tags if tag.code in COPIED_TAGS],
    }
    if 270 in page.tags:
        options["description"] = page.tags[270].astuple()[3].rstrip(b"\0")
    if (
        282 in page.tags
        and 283 in page.tags
        and page.tags[282].value[1]
        and page.tags[283].value[1]
    ):
        options["resolution"] = page.tags[282].value, page.tags[283].value
        options["resolutionunit"] = page.resolutionunit
    if options["photometric"] == PHOTOMETRIC.PALETTE:
        options["colormap"] = page.colormap
    if options["photometric"] == PHOTOMETRIC.YCBCR:
        options["subsampling"] = (1, 1)
    return options


def _exif(path: Path, page: Any) -> bytes | None:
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
