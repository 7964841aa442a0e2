"""Writes TIFF. A TIFF goes back page for page, so its ImageJ or OME metadata stays true."""

import io
import re
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import TiffImagePlugin

from .. import effort, records
from ..picture import ORIENTATION, Part, Picture, Record, guess_axes
from . import scales
from .reading import BUFFER, Run, TiffStructure, inverted
from .tags import DESCRIPTIVE_TAGS, EXIF_DIRECTORIES, HISTORY, NODATA, PHOTOSHOP, XMP

Tag = tuple[int, int, int, Any, bool]
"""As tifffile takes one: its code, type, count and value, and that only the first page has it."""

MOST_VALUE = 281
DEFLATE = ("zlib", tifffile.COMPRESSION.ADOBE_DEFLATE, tifffile.COMPRESSION.DEFLATE)
PALETTE = tifffile.PHOTOMETRIC.PALETTE
TEXT_TAGS = {"Title": 269, "Author": 315, "Copyright": 33432}
"""PNG's keys that have a tag of their own."""
OME_TYPES = {"float32": "float", "float64": "double"}
OME_TYPES |= {"complex64": "complex", "complex128": "double-complex"}
UNITS = {"mm": 1.0, "um": 1e-3, "nm": 1e-6}


def write(picture: Picture, file: BinaryIO) -> None:
    structure = picture.native if picture.format == "tiff" else _new_structure(picture)
    if picture.format == "tiff" and picture.retyped:
        structure = _retyped(structure, picture.parts, picture.own)
    # tifffile packs 12-bit samples wrongly in a big-endian file.
    byteorder: Any = "<" if any(part.bits for part in picture.parts) else structure.byteorder
    uncompressed = sum(part.pixels.nbytes for part in picture.parts)
    single_page = any(run.options.get("truncate") for run in structure.runs)
    bigtiff = structure.bigtiff or (uncompressed > 2**32 - 2**26 and not single_page)
    tags = picture.tags()
    directories = {code: tags.get_ifd(code) for code in EXIF_DIRECTORIES if tags.get_ifd(code)}

    handle = tifffile.FileHandle(file, mode="r+b", name="output.tif")
    with tifffile.TiffWriter(
        handle, byteorder=byteorder, bigtiff=bigtiff, imagej=structure.imagej
    ) as tiff:
        parts = list(picture.parts)
        for index in {r.part for r in structure.runs if r.options["photometric"] == 0}:
            parts[index] = inverted(parts[index])
        pages = [part.pixels for part in parts]
        efforts: dict[int, dict[str, object]] = {}
        for number, run in enumerate(structure.runs):
            extratags = run.options["extratags"]
            if byteorder != structure.byteorder:
                extratags = [_swapped(tag) for tag in extratags]
            if number == 0:
                extratags = _with_record(extratags, picture.record)
                extratags = extratags + [(code - 1, 4, 1, 0, True) for code in directories]
            pages[run.part] = pages[run.part].reshape(-1, *run.page_shape)
            options = {"metadata": None, **run.options, "extratags": extratags}
            planes = pages[run.part][run.planes]
            if options["compression"] in DEFLATE:
                if run.part not in efforts:
                    efforts[run.part] = _least_effort(planes[len(planes) // 2], options)
                options |= efforts[run.part]
            tiff.write(planes[0] if len(planes) == 1 else planes, buffersize=BUFFER, **options)
    _append_directories(file, directories, byteorder, bigtiff)


def _with_record(tags: list[Tag], record: Record | None) -> list[Tag]:
    old = b"".join(tag[3] for tag in tags if tag[0] == HISTORY).rstrip(b"\0").decode("latin-1")
    history = records.in_place_of_old(old, record).encode("latin-1")
    others = [tag for tag in tags if tag[0] != HISTORY]
    return [*others, (HISTORY, 2, 0, history, True)] if history else others


def _least_effort(page: np.ndarray, options: dict[str, Any]) -> dict[str, object]:
    """Differences of integers deflate sooner and smaller, and every reader undoes them."""
    usual: dict[str, object] = {"predictor": options.get("predictor")}
    quick = usual | {"compressionargs": {"level": 1}}
    if page.dtype.kind in "iu" and page.itemsize < 8 and options["photometric"] != PALETTE:
        quick["predictor"] = True

    def compress(rows: np.ndarray, how: dict[str, Any]) -> bytes:
        form: dict[str, Any] = {"photometric": "minisblack"}
        form |= {"planarconfig": "contig"} if rows.ndim > 2 and rows.shape[2] > 1 else {}
        tifffile.imwrite(trial := io.BytesIO(), rows, compression="zlib", **form, **how)
        return trial.getvalue()

    samples_last = options["planarconfig"] in ("contig", tifffile.PLANARCONFIG.CONTIG)
    rows = page.reshape(-1, *page.shape[-2 if samples_last else -1 :])
    return effort.least(rows, compress, quick, usual)


def _retyped(structure: TiffStructure, parts: list[Part], own: list[str]) -> TiffStructure:
    """Min-is-white and a palette that tints are for integers of the file's own depth.

    The values are now the real ones, unless their scale is among what the file keeps as its `own`.
    """
    runs = []
    for run in structure.runs:
        options, dtype = dict(run.options), parts[run.part].pixels.dtype.name
        if not parts[run.part].bilevel:
            options |= {"bitspersample": None, "predictor": None, "colormap": None}
            if options["photometric"] in (0, 3):
                options["photometric"] = "minisblack"
        if nodata := parts[run.part].nodata:  # The old value may not fit the new type.
            value = (NODATA, 2, 0, str(max(nodata, key=abs)), True)
            options["extratags"] = [value if t[0] == NODATA else t for t in options["extratags"]]
        if "scale for each band" not in own:
            options["extratags"] = list(map(_unscaled, options["extratags"]))
        if "description" in options and "calibration curve" not in own:
            options["description"] = scales.removed_from(options["description"])
        if b"<OME" in (text := options.get("description", b"")):
            name = OME_TYPES.get(dtype, dtype).encode()
            text = re.sub(
                rb'(<(?:\w+:)?Pixels\b[^>]*\s(?:Pixel)?Type=")\w+', rb"\g<1>" + name, text
            )
            options["description"] = re.sub(rb'\sSignificantBits="\d+"', b"", text)
        runs.append(replace(run, options=options))
    return replace(structure, runs=runs)


def _unscaled(tag: Tag) -> Tag:
    return (scales.GDAL, 2, 0, scales.removed_from(tag[3]), True) if tag[0] == scales.GDAL else tag


def _new_structure(picture: Picture) -> TiffStructure:
    """The parts are put in the order of axes that pages need."""
    picture.parts = [part.ordered() for part in picture.parts]
    runs = []
    for number, part in enumerate(picture.parts):
        axes, shape = part.axes or guess_axes(part.pixels), part.pixels.shape
        if "S" in axes and shape[-1] == 1:
            axes, shape = axes[:-1], shape[:-1]
        rgb = part.colour == "rgb" or (part.axes is None and "S" in axes and shape[-1] >= 3)
        options: dict[str, Any] = {
            "photometric": "separated" if part.colour == "cmyk" else "rgb" if rgb else "minisblack",
            "planarconfig": "contig" if "S" in axes else None,
            "extrasamples": ["assocalpha" if part.premultiplied else "unassalpha"]
            if part.alpha
            else None,
            "compression": "zlib",
            "iccprofile": picture.icc,
            "resolution": tuple(map(float, picture.dpi)) if picture.dpi else None,
            "metadata": {"axes": axes},
            "description": picture.text_as_lines(without=TEXT_TAGS).encode() or None,
            "extratags": _new_tags(picture, part),
        }
        if part.bits:
            options["extratags"].append((MOST_VALUE, 3, 1, 2**part.bits - 1, True))
        runs.append(Run(number, slice(None), shape, options))
    calibration = _for_imagej(picture, runs[0].options["metadata"]["axes"])
    runs[0].options.update(calibration)
    return TiffStructure("<", False, runs, imagej=bool(calibration))


def _new_tags(picture: Picture, part: Part) -> list[Tag]:
    said = {code: picture.text[key] for key, code in TEXT_TAGS.items() if key in picture.text}
    said |= {code: value for code, value in picture.tags().items() if code in DESCRIPTIVE_TAGS}
    if part.nodata and part.nodata[0] == part.nodata[1]:
        said[NODATA] = str(part.nodata[0])
    tags: list[Tag] = [
        (code, 3, 1, value, True)
        if code == ORIENTATION
        else (code, 2, 0, str(value).encode(), True)
        for code, value in said.items()
        if isinstance(value, int if code == ORIENTATION else str)
    ]
    blocks = {XMP: picture.xmp, PHOTOSHOP: picture.iptc}
    return tags + [(code, 1, len(data), data, True) for code, data in blocks.items() if data]


def _for_imagej(picture: Picture, axes: str) -> dict[str, Any]:
    """The options that record the voxel size. ImageJ's is the one way that most programs read."""
    spacing, pixels = picture.spacing, picture.parts[0].pixels
    axes = {"QYX": "TYX", "QZYX": "TZYX"}.get(axes, axes)
    fits = pixels.dtype.name in ("uint8", "uint16", "int16", "float32") and pixels.nbytes < 2**31
    if not (fits and axes in ("YX", "ZYX", "TYX", "TZYX") and {"X", "Y"} <= spacing.keys()):
        picture.note_lost("TIFF of this type or shape", picture.metadata_among("spacing"))
        return {}
    unit, size = next((u, s) for u, s in UNITS.items() if spacing["X"] >= s / 100 or u == "nm")
    metadata: dict[str, Any] = {"axes": axes, "unit": unit}
    metadata |= {"spacing": spacing["Z"] / size} if "Z" in spacing else {}
    metadata |= {"finterval": spacing["T"]} if "T" in spacing else {}
    resolution = size / spacing["X"], size / spacing["Y"]
    return {"metadata": metadata, "resolution": resolution, "compression": None}


def _swapped(tag: Tag) -> Tag:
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
