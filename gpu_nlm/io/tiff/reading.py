"""Reads TIFF, and records how to write each page back as it was."""

import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage, TiffPageSeries

from ..picture import FileError, Part, Picture, check_size
from . import ome, scales
from . import tags as tiff_tags
from .tags import COPIED_TAGS

BUFFER = 2**24
"""Bytes that tifffile reads or compresses at once. Its own choice is half a gigabyte."""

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

    def planes_of(self, part: Part) -> np.ndarray:
        return part.pixels.reshape(-1, *self.page_shape)[self.planes]


@dataclass(frozen=True)
class TiffStructure:
    byteorder: str
    bigtiff: bool
    runs: list[Run]
    imagej: bool = False
    """tifffile is to describe it for ImageJ."""


def read(path: Path, most_pixels: float, in_set: bool = False) -> Picture:
    """`in_set` says that the files which its metadata names are being read with it."""
    notes: list[str] = []
    with _complaints() as complaints, _open(path, [] if in_set else notes) as tiff:
        levels = [level for series in tiff.series for level in series.levels]
        if not levels:
            raise FileError("it is truncated or corrupt: it holds no image.")
        first = tiff.pages.first
        if raw := _behind_thumbnail(first, levels):
            levels = [raw]
            notes.append("its thumbnails are left out")
        elif any(level.keyframe.is_subifd for level in levels):
            levels = [level for level in levels if not level.keyframe.is_subifd]
            notes.append("its reduced-resolution copies are left out")
        sizes = [
            v.size / v.keyframe.samplesperpixel * max(v.keyframe.samplesperpixel / 4, 1)
            for v in levels
        ]
        check_size((math.ceil(sum(sizes)),), 1, most_pixels)

        parts, runs = [], []
        for level in levels:
            _check_complete(level, tiff.filehandle.size)
            part = _part(level, keep_palette=first.is_imagej or first.is_ome or first.is_geotiff)
            parts.append(_with_role(part, level.keyframe, levels[0].keyframe))
            runs += _runs(level, len(parts) - 1, part)
        if complaints:
            raise FileError(f"it is truncated or corrupt: {complaints[0]}")
        missed = len(tiff.pages) - sum(len(level.pages) for level in levels)
        if missed > 0 and not raw:
            notes.append(f"{missed} pages that its metadata does not describe are left out")
        ordered = [run for _, run in sorted(runs, key=lambda placed: placed[0])]
        if raw:
            _promote(ordered[0].options, first)

        structure = TiffStructure(tiff.byteorder, tiff.is_bigtiff, ordered)
        picture = Picture("tiff", _masked(parts), native=structure, notes=notes)
        _set_scale(picture, levels[0].keyframe)
        tiff_tags.describe(picture, path, tiff, levels[0].keyframe)
        return picture


def _open(path: Path, notes: list[str]) -> tifffile.TiffFile:
    """One file of an OME set describes the others' pages too, so it is read as plain pages.

    tifffile is not let guess that all pages are alike, since it would look at only four of them.
    Nor is it let follow Micro-Manager's index, which leads to other files and is not written back.
    """
    _check_chain(path)
    denied: dict[str, Any] = {"is_uniform": False, "is_mmstack": False, "is_ndtiff": False}
    with tifffile.TiffFile(path, **denied) as tiff:
        xml = tiff.ome_metadata or ""
    if len(ome.files_named_in(xml)) > 1 or "BinaryOnly" in xml:
        notes.append(
            "it is one file of an OME set, so its pages are denoised one by one. "
            "To have the whole image denoised, pass the folder with all the set's files"
        )
        denied |= {"is_ome": False, "is_imagej": False}
    elif xml:
        denied["omexml"] = ome.self_contained(xml)
    return tifffile.TiffFile(path, **denied)


def _check_chain(path: Path) -> None:
    """tifffile would follow a loop of pages for ever."""
    with path.open("rb") as file:
        start = file.read(16)
        order: Any = "little" if start.startswith(b"II") else "big"
        big = b"+" in start[2:4]
        count_size, entry_size, link_size = (8, 20, 8) if big else (2, 12, 4)
        at, seen = int.from_bytes(start[8:16] if big else start[4:8], order), set()
        while 0 < at < path.stat().st_size:
            if at in seen:
                raise FileError("it is corrupt: its pages form a loop.")
            seen.add(at)
            file.seek(at)
            entries = min(int.from_bytes(file.read(count_size), order), 2**16)
            file.seek(entries * entry_size, 1)
            at = int.from_bytes(file.read(link_size), order)


def _behind_thumbnail(first: TiffPage, levels: list[TiffPageSeries]) -> Any:
    """The picture of a camera's raw file, where the first page is only a thumbnail."""
    largest = max(levels, key=lambda level: level.keyframe.imagewidth)
    main = [v for v in levels if v.keyframe.is_subifd and not v.keyframe.is_reduced]
    if first.is_reduced and main:
        return max(main, key=lambda level: level.size)
    hidden = largest.keyframe.is_subifd and largest.keyframe.imagewidth > first.imagewidth
    return largest if hidden else None


def _promote(options: dict[str, Any], thumbnail: TiffPage) -> None:
    """Make a sub-image the first page, with the tags that describe the whole file."""
    own = {tag[0] for tag in options["extratags"]}
    options["extratags"] += [
        tag.astuple() for tag in thumbnail.tags if tag.code in COPIED_TAGS - own
    ]
    options |= {"subfiletype": 0, "compression": None, "predictor": None}


def _with_role(part: Part, page: TiffPage, main: TiffPage) -> Part:
    if page.is_mask or page.photometric == PHOTOMETRIC.MASK:
        return replace(part, bilevel=True, role="mask")
    if page.photometric == PHOTOMETRIC.PALETTE and main.is_geotiff:  # Classes, as of land cover.
        part = replace(part, bilevel=True)
    reduced = page.is_reduced and page is not main
    nodata = tiff_tags.nodata(page, part.pixels.dtype) or tiff_tags.nodata(main, part.pixels.dtype)
    return replace(part, nodata=nodata, role="reduced-resolution copies" if reduced else None)


def _set_scale(picture: Picture, main: TiffPage) -> None:
    """Overviews have no tag of their own."""
    found, first = scales.of_samples(main), picture.parts[0]
    distinct = set(found[: len(found) - first.alpha]) if found else set()
    if len(distinct) == 1:
        (scale,) = distinct
        picture.parts = [p if p.bilevel else replace(p, scale=scale) for p in picture.parts]
    else:
        what = "scale for each band" if found else "calibration curve"
        picture.notes.append(f"its {what} is not applied, so `sigma` is in the stored units")
        picture.own.append(what)


def _masked(parts: list[Part]) -> list[Part]:
    """A mask serves the images of its size."""
    masks = {p.pixels.shape: p.pixels for p in parts if p.role == "mask" and p.axes == "YX"}

    def masked(part: Part) -> Part:
        sizes = dict(zip(part.axes or "", part.pixels.shape, strict=False))
        if part.bilevel or (mask := masks.get((sizes.get("Y"), sizes.get("X")))) is None:
            return part
        index = tuple(slice(None) if axis in "YX" else None for axis in part.axes or "")
        return replace(part, valid=mask.astype(bool, copy=False)[index])

    return [masked(part) for part in parts]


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


def _check_complete(series: TiffPageSeries, file_size: int) -> None:
    for page in series.pages:
        if page is None:
            raise FileError("it is incomplete: its metadata names pages that it lacks.")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=math.inf) > file_size:
            raise FileError("it is truncated.")


def _part(series: TiffPageSeries, keep_palette: bool) -> Part:
    """`keep_palette` is for microscopy and maps, where a palette only tints values for display."""
    page, pixels, axes = series.keyframe, series.asarray(buffersize=BUFFER), series.axes
    if "Y" not in axes or "X" not in axes or pixels.shape[-len(page.shape) :] == page.shape:
        # tifffile's own files may record a shape and no axes, but the page knows its samples.
        axes = re.sub("[YXS]", "Q", axes[: max(pixels.ndim - len(page.axes), 0)]) + page.axes
        pixels = pixels.reshape(pixels.shape[: len(axes) - len(page.axes)] + page.shape)
    if page.compression == COMPRESSION.LERC and pixels.dtype.kind == "f":
        _restore_nan(series, pixels)
    whole = page.bitspersample == 8 * pixels.itemsize or pixels.dtype.kind != "u"
    packed = max(np.atleast_1d(page.bitspersample))
    part = Part(pixels, axes, bits=None if whole else int(packed), bilevel=pixels.dtype == bool)

    if page.photometric == PHOTOMETRIC.MASK:
        return part
    if page.photometric == PHOTOMETRIC.PALETTE and not keep_palette:
        if "S" in axes:
            raise FileError("a palette with a further sample is not supported. Convert it to RGBA.")
        return Part(_expanded(series, pixels), axes + "S", "rgb", bilevel=part.bilevel)

    # Samples that the file does not call alpha are further bands, such as near infrared.
    extra = len(page.extrasamples)
    bands = next((place for place, kind in enumerate(page.extrasamples) if kind), extra)
    premultiplied = EXTRASAMPLE.ASSOCALPHA in page.extrasamples
    part = replace(part, alpha=extra - bands, premultiplied=premultiplied)
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        if page.samplesperpixel - part.alpha > 1:
            part = replace(part, colour="bands")
        return inverted(part) if page.photometric == PHOTOMETRIC.MINISWHITE else part
    if page.photometric == PHOTOMETRIC.CFA and page.samplesperpixel == 1:
        if (pattern := tuple(page.tags.valueof(33421, (2, 2)))) != (2, 2):
            raise FileError(
                f"its colour filter repeats every {pattern} pixels, and not every 2 x 2."
            )
        return replace(part, mosaic=True)
    if _is_rgb(page):
        alpha = page.samplesperpixel - 3 - bands
        return replace(part, colour="bands" if bands else "rgb", alpha=alpha)
    if page.photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel - part.alpha == 4:
        return replace(part, colour="cmyk")
    if page.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR, PHOTOMETRIC.ICCLAB):
        return replace(part, colour="bands")
    if page.photometric == PHOTOMETRIC.LINEAR_RAW:
        return replace(part, colour="bands" if page.samplesperpixel > 1 else "gray")
    name = getattr(page.photometric, "name", page.photometric)
    raise FileError(f"its colour model, {name}, is not supported. Convert it to RGB.")


def _is_rgb(page: TiffPage) -> bool:
    """Once it is decoded."""
    is_jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    return page.photometric == PHOTOMETRIC.RGB or (
        page.photometric == PHOTOMETRIC.YCBCR and is_jpeg
    )


def _restore_nan(series: Any, pixels: np.ndarray) -> None:
    """LERC keeps NaN as a mask of its own, which tifffile does not ask for."""
    key, handle = series.keyframe, series.parent.filehandle
    for page, planes in zip(series.pages, pixels.reshape(-1, *key.shaped), strict=True):
        for data, index in handle.read_segments(page.dataoffsets, page.databytecounts):
            valid = imagecodecs.lerc_decode(data, masks=True)[1] if data else None
            if valid is not None and not valid.all():
                _, (sample, z, y, x, _), (_, tall, wide, _) = key.decode(None, index)
                segment = planes[sample, z, y : y + tall, x : x + wide]
                masks = np.moveaxis(valid.reshape(-1, *valid.shape[-2:]), 0, -1)
                np.copyto(segment, np.nan, where=~masks[: len(segment), : segment.shape[1]])


def _expanded(series: Any, indices: np.ndarray) -> np.ndarray:
    """Each page through its own palette; at 8 bits, unless a palette needs 16."""
    tables = np.array([page.aspage().colormap.T for page in series.pages])
    if (tables % 257 == 0).all() or (tables % 256 == 0).all() or tables.max() < 256:
        tables = (tables >> 8 if tables.max() > 255 else tables).astype(np.uint8)
    pages = indices.reshape(len(tables), -1, indices.shape[-1])
    colours = np.empty((*pages.shape, 3), tables.dtype)
    for page, row in np.ndindex(pages.shape[:2]):
        colours[page, row] = tables[page, pages[page, row].astype(np.intp)]
    return colours.reshape(*indices.shape, 3)


def inverted(part: Part) -> Part:
    """Swap black and white. Floats and signed numbers have no white, and stay as they are."""
    if part.pixels.dtype.kind not in "ub":
        return part
    pixels = ~part.pixels if part.bits is None else (2**part.bits - 1) - part.pixels
    if part.alpha and part.axes:
        samples = (slice(None),) * part.axes.index("S") + (slice(-part.alpha, None),)
        pixels[samples] = part.pixels[samples]
    return replace(part, pixels=pixels)


def _runs(series: Any, index: int, part: Part) -> list[tuple[int, Run]]:
    """Runs with their places in the file. ImageJ needs its pages' data together."""
    key = series.keyframe
    expanded = key.photometric == PHOTOMETRIC.PALETTE and part.colour == "rgb"
    shape = (*key.shape, 3) if expanded else key.shape
    if series.kind == "imagej" or series.is_truncated:
        options = _options(key, part) | {"truncate": series.is_truncated}
        return [(key.index, Run(index, slice(None), shape, options))]
    return [
        (page.index, Run(index, slice(plane, plane + 1), shape, _options(page.aspage(), part)))
        for plane, page in enumerate(series.pages)
    ]


def _options(page: TiffPage, part: Part) -> dict[str, Any]:
    """The arguments that make tifffile write a page like this one."""
    compression = page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    # GDAL also takes differences of floats as if they were integers, which tifffile will not.
    predictor = page.predictor != 1 and part.pixels.dtype.kind in "iuf"
    options: dict[str, Any] = {
        "photometric": PHOTOMETRIC.RGB
        if part.colour == "rgb" or _is_rgb(page)
        else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        # tifffile cannot compress samples that do not fill whole bytes.
        "bitspersample": part.bits,
        "compression": None if part.bits else compression,
        "predictor": None if part.bits or compression == COMPRESSION.NONE else predictor,
        "tile": page.tile if page.is_tiled and not part.bits else None,
        "subfiletype": page.subfiletype,
        "software": page.software.encode() or False,
        "extratags": [tag.astuple() for tag in page.tags if tag.code in COPIED_TAGS],
    }
    if 270 in page.tags:
        text = page.tags[270].astuple()[3].rstrip(b"\0")
        options["description"] = ome.self_contained(text.decode("latin-1")).encode("latin-1")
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
