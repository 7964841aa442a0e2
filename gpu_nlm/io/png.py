"""Still PNG, through libpng: Pillow would read 16-bit colour as 8-bit."""

import io
import logging
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from . import effort, pillow, records
from .picture import FileError, Part, Picture, check_size

SIGNATURE = b"\x89PNG\r\n\x1a\n"

KEPT_CHUNKS = {b"iCCP", b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"tIME", b"sCAL"}
"""Kept as well as those that mark themselves safe to copy, such as text, EXIF and resolution."""

PARSED = (b"iCCP", b"eXIf", b"pHYs", b"tEXt", b"zTXt", b"iTXt")

# libpng warns of every interlaced file, which it reads rightly. Real damage raises.
logging.getLogger("imagecodecs").setLevel(logging.ERROR)

QUICK = {
    "level": 1,
    "strategy": imagecodecs.PNG.STRATEGY.RLE,
    "filter": imagecodecs.PNG.FILTER.PAETH,
}
THOROUGH = {"level": 4}

Chunk = tuple[bytes, bytes]


def read(path: Path, most_pixels: float) -> Picture:
    data = path.read_bytes()
    chunks = _chunks(data)
    width, height, depth, colour_type = struct.unpack(">IIBB", chunks[0][1][:10])
    check_size((height, width), 1, most_pixels)
    if any(kind == b"fdAT" for kind, _ in chunks):
        if depth == 16:
            raise FileError("16-bit animated PNG is not supported. Convert it to TIFF.")
        return pillow.read(path, most_pixels)

    pixels = imagecodecs.png_decode(data)
    samples = pixels.shape[2] if pixels.ndim == 3 else 1
    part = Part(
        pixels,
        "YXS"[: pixels.ndim],
        "rgb" if samples >= 3 else "gray",
        1 - samples % 2,
        bilevel=(depth, colour_type) == (1, 0),
    )
    kept = [
        (kind, body)
        for kind, body in chunks
        if kind in KEPT_CHUNKS or (kind[:1].islower() and kind[3:].islower())
    ]
    if background := (named := dict(chunks)).get(b"bKGD"):
        kept += _background(
            background, named.get(b"PLTE", b"") if colour_type == 3 else None, depth
        )
    # Pillow parses the metadata. It is shown one pixel, so that it decodes nothing large.
    known = [(kind, body) for kind, body in kept if kind in PARSED]
    try:
        with Image.open(io.BytesIO(b"".join(_encode(np.zeros((1, 1), np.uint8), known)))) as image:
            picture = Picture("png", [part], native=kept, **pillow.metadata(image))
    except (ValueError, OSError):  # Pillow has a limit on the size of text.
        picture = Picture("png", [part], native=kept, own=["metadata"])
    return picture


def _background(body: bytes, palette: bytes | None, depth: int) -> list[Chunk]:
    """For pixels whose palette is expanded, or which are stretched to 8 bits."""
    if palette is not None:
        colour = np.frombuffer(palette[3 * body[0] :][:3], np.uint8)
    else:
        colour = np.frombuffer(body, ">u2", len(body) // 2) * max(255 // (2**depth - 1), 1)
    return (
        [(b"bKGD", colour.astype(">u2").tobytes())] if len(colour) in (1, 3) and depth > 1 else []
    )


def write(picture: Picture, file: BinaryIO) -> None:
    if picture.parts[-1].role == "default image":
        stack = np.concatenate([picture.parts[1].pixels[None], picture.parts[0].pixels])
        picture = replace(picture, parts=[replace(picture.parts[0], pixels=stack)])
        picture.timing = picture.timing | {"default_image": True}
    bits = 8 if picture.timing else 16
    frames = picture.frames("PNG", bits=bits, alpha=True, cmyk=False, many=bool(picture.timing))
    if picture.timing:
        return pillow.save(picture, frames, file, "PNG")
    if picture.format == "png":
        kept = picture.native
    else:
        carrier = io.BytesIO()
        pillow.save(picture, np.zeros((1, 1, 1, 1), np.uint8), carrier, "PNG")
        kept = [chunk for chunk in _chunks(carrier.getvalue()) if chunk[0][:1].islower()]
    name = records.KEY.encode() + b"\0"
    kept = [(kind, body) for kind, body in kept if not body.startswith(name)]
    if picture.record:
        kept.append((b"tEXt", name + str(picture.record).encode()))
    pixels = frames[0, ..., 0] if frames.shape[-1] == 1 else frames[0]
    file.writelines(
        _encode(pixels > 0 if picture.parts[0].bilevel and pixels.ndim == 2 else pixels, kept)
    )


def _encode(pixels: np.ndarray, chunks: list[Chunk]) -> list[bytes | memoryview]:
    if pixels.dtype == bool:
        Image.fromarray(pixels).save(buffer := io.BytesIO(), "PNG")
        plain = buffer.getvalue()
    else:
        plain = bytes(_compress(pixels, effort.least(pixels, _compress, QUICK, THOROUGH)))
    header_end = len(SIGNATURE) + 25
    packed = [
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks
    ]
    return [plain[:header_end], *packed, memoryview(plain)[header_end:]]


def _compress(pixels: np.ndarray, options: dict[str, int]) -> bytes | bytearray:
    return imagecodecs.png_encode(pixels, **options)


def _chunks(data: bytes) -> list[Chunk]:
    """All chunks but the pixels', once their checksums are found right."""
    chunks: list[Chunk] = []
    at, view, has_pixels = len(SIGNATURE), memoryview(data), False
    while True:
        end = at + 8 + int.from_bytes(data[at : at + 4])
        if end + 4 > len(data):
            raise FileError("it is truncated.")
        kind = data[at + 4 : at + 8]
        if zlib.crc32(view[at + 4 : end]) != int.from_bytes(data[end : end + 4]):
            raise FileError(f"it is corrupt: the checksum of chunk {kind!r} is wrong.")
        has_pixels |= kind == b"IDAT"
        if kind == b"IEND":
            if not has_pixels:
                raise FileError("it is corrupt: it holds no pixel data.")
            return chunks
        if kind != b"IDAT":
            chunks.append((kind, data[at + 8 : end]))
        at = end + 4
