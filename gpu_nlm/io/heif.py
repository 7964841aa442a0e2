"""HEIC and other HEIF, through pillow-heif, which keeps 10 and 12 bits."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from . import pillow, records, xmp
from .extras import need
from .general import IDENTITY
from .picture import ORIENTATION, Picture, check_size, part_of

TILE, LONGEST_WHOLE = 512, 2048
"""A larger image is a grid, as cameras write it. The encoder then needs a third of the memory."""


def read(path: Path, most_pixels: float) -> Picture:
    library = need("pillow_heif", "heif", "HEIC")
    file = library.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    image = file[file.primary_index]
    check_size(image.size, 1, most_pixels)
    # A copy, as in older versions of the library a view's memory is freed with the file.
    pixels, info = np.atleast_3d(np.array(image)), image.info
    part = part_of(pixels, info["bit_depth"], premultiplied="a" in image.mode)
    picture = Picture(
        "heif", [part], info.get("icc_profile"), info["exif"], info.get("xmp"), native=info
    )
    if ORIENTATION in (tags := picture.tags()):  # The library has turned the pixels.
        tags[ORIENTATION] = 1
        picture.exif = tags.tobytes()
    picture.xmp = picture.xmp and xmp.upright(picture.xmp)
    colours = info.get("nclx_profile", {})
    if colours.get("color_primaries", 1) > 2 or colours.get("transfer_characteristics") in (16, 18):
        picture.own.append("colour primaries and transfer curve")
    if len(file) > 1:
        picture.notes.append(f"its {len(file) - 1} further images are left out")
    return picture


def write(picture: Picture, file: BinaryIO) -> None:
    library = need("pillow_heif", "heif", "HEIC")
    same, part = picture.format == "heif", picture.parts[0]
    (pixels,) = picture.frames("HEIF", bits=12, alpha=True, cmyk=False, many=False)
    pixels = pixels[..., [0, 0, 0, 1]] if pixels.shape[-1] == 2 else pixels
    mode = {1: "L", 3: "RGB", 4: "RGBa" if part.premultiplied else "RGBA"}[pixels.shape[-1]]
    depth = 8 if pixels.itemsize == 1 else 10 if part.bits == 10 else 12
    if depth > 8:
        mode = f"{mode.replace('L', 'I')};{depth}"

    info = picture.native if same else {}
    colours = dict(info.get("nclx_profile", {}))
    quality, was_lossless = picture.quality, colours.get("matrix_coefficients") == IDENTITY
    chroma = 420 if quality and quality < pillow.FULL_CHROMA else info.get("chroma") or 444
    options: dict[str, Any] = {"quality": quality or pillow.QUALITY, "chroma": chroma}
    if quality and was_lossless:
        del colours["matrix_coefficients"]
    elif not quality and (was_lossless or not same):
        options = {"quality": -1, "chroma": 444}
        colours |= {"matrix_coefficients": IDENTITY} if pixels.shape[-1] > 1 else {}
    known = {"icc_profile": picture.icc, "exif": picture.exif, "xmp": records.xmp_of(picture)}
    for name in ("metadata", "content_light_level", "mastering_display_colour_volume"):
        known[name] = info.get(name)
    options |= {name: value for name, value in known.items() if value}
    for name in ("color_primaries", "transfer_characteristics", "matrix_coefficients"):
        options |= {name: colours[name]} if name in colours else {}
    options["enc_params"] = {"preset": "faster"}
    if max(pixels.shape) > LONGEST_WHOLE:
        options["tile_size"] = tile_size(*pixels.shape[:2])
    data = np.ascontiguousarray(pixels).data.cast("B")
    library.encode(mode, pixels.shape[1::-1], data, file, **options)


def tile_size(height: int, width: int) -> int:
    """A grid has at most 256 tiles a side, and readers refuse a file of over 1,000 items."""
    size = TILE
    while (
        max(height, width) > 256 * size or math.ceil(height / size) * math.ceil(width / size) > 990
    ):
        size *= 2
    return size
