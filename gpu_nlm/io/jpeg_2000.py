"""JPEG 2000, through imagecodecs: Pillow would read deep colour as 8-bit."""

import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from . import boxes
from .picture import FileError, Part, Picture, check_size, part_of

AS_STORED = (16, 17)
"""sRGB and gray. The decoder converts the other numbered colour spaces."""


def read(path: Path, most_pixels: float) -> Picture:
    data = path.read_bytes()
    bare = data.startswith(b"\xff\x4f")
    found = [(b"jp2c", data)] if bare else list(boxes.split(data))
    stream = dict(found)[b"jp2c"]
    right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
    samples, depth = struct.unpack_from(">HB", stream, 40)
    check_size((bottom - top, right - left), samples, most_pixels)
    if b"\xff\xd9" not in stream[-16:]:  # The decoder would make do with what there is.
        raise FileError("it is truncated.")

    header = dict(boxes.split(dict(found).get(b"jp2h", b"")))
    colours = header.get(b"colr", b"\1\0\0\0\0\0\x10")
    icc = colours[3:] if colours[0] > 1 else None
    as_stored = b"pclr" not in header and bool(icc or int.from_bytes(colours[3:7]) in AS_STORED)
    # With its profile beside it, the decoder would convert the colours.
    pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(stream if as_stored else data, planar=False))
    bits = depth + 1 if depth < 0x80 and b"pclr" not in header else None
    part = part_of(pixels, bits)
    if pixels.shape[-1] > 4 or (part.alpha and not bare and b"cdef" not in header):
        part = Part(pixels, "YXS", "bands", bits=part.bits)

    kept = [(kind, b"" if kind == b"jp2c" else body) for kind, body in found]
    picture = Picture(
        "j2k" if bare else "jp2", [part], icc, native=(kept, depth) if as_stored else None
    )
    if {b"uuid", b"xml ", b"asoc"} & set(dict(found)):
        if as_stored:
            picture.own.append("XML and georeferencing")
        else:
            picture.notes.append("its XML and georeferencing are left out")
    return picture


def write_j2k(picture: Picture, file: BinaryIO) -> None:
    file.write(_encoded(picture, "j2k"))


def write_jp2(picture: Picture, file: BinaryIO) -> None:
    if picture.format != "jp2" or picture.native is None or picture.retyped:
        file.write(_encoded(picture, "jp2"))
        if picture.format == "jp2" and picture.retyped:
            picture.note_lost("JPEG 2000 of another depth", picture.beyond(""))
        return
    stream = _encoded(picture, "j2k")
    file.writelines(boxes.joined((k, stream if k == b"jp2c" else b) for k, b in picture.native[0]))


def _encoded(picture: Picture, form: str) -> bytes:
    part = picture.bare("JPEG 2000").ordered()
    pixels, bits = part.pixels, part.bits
    if pixels.dtype == bool:
        pixels = pixels * np.uint8(255)
    flat = len((part.axes or "YX").removesuffix("S")) == 2 and pixels.ndim <= 3
    if not flat or pixels.dtype.kind == "f" or pixels.itemsize > 2 or part.colour == "cmyk":
        raise FileError("JPEG 2000 holds one image of 8 or 16 bits. Write a .tif instead.")
    if pixels.dtype.kind == "i" and picture.format in ("jp2", "j2k") and not picture.retyped:
        bits = (picture.native[1] & 0x7F) + 1 if picture.native else None
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    return bytes(
        imagecodecs.jpeg2k_encode(
            pixels, codecformat=form, bitspersample=bits, reversible=True, planar=False
        )
    )
