"""JPEG XL, through imagecodecs. It is written lossless, unless a quality is given."""

from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from . import boxes
from .picture import FileError, Picture, check_size, part_of

MARK = b"\xff\x0a"
METADATA = (b"Exif", b"xml ", b"brob")
RATIOS = (None, 1, 12 / 10, 4 / 3, 3 / 2, 16 / 9, 5 / 4, 2)
LINEAR, SRGB = 8, 13


class Header(NamedTuple):
    height: int
    width: int
    bits: int = 8
    turned: bool = False
    transfer: int | None = SRGB
    """None where the colours are not sRGB's but for their curve, which the encoder cannot say."""
    premultiplied: bool = False
    transfer_at: int = 0
    """The place of its last four bits, where it has them."""


def read(path: Path, most_pixels: float) -> Picture:
    data = path.read_bytes()
    found = [(b"jxlc", data)] if data.startswith(MARK) else list(boxes.split(data))
    start = b"".join(
        body[4:260] if kind == b"jxlp" else body[:256]
        for kind, body in found
        if kind in (b"jxlc", b"jxlp")
    )
    header = _header(_Bits(start[2:]))
    check_size((header.height, header.width), 1, most_pixels)
    pixels = np.atleast_3d(imagecodecs.jpegxl_decode(data))
    if pixels.shape[-1] > 4 or sorted(pixels.shape[:2]) != sorted(header[:2]):
        raise FileError("JPEG XL with further channels is not supported. Convert it to TIFF.")
    kept = [box for box in found if box[0] in METADATA]
    picture = Picture(
        "jxl",
        [part_of(pixels, header.bits, header.premultiplied)],
        native=([] if header.turned else kept, header.transfer),
    )
    if kept and header.turned:  # The pixels have been turned, so the EXIF would be wrong.
        picture.notes.append("its EXIF and XMP are left out")
    elif kept:
        picture.own.append("EXIF and XMP")
    if header.transfer is None:
        picture.notes.append("its colour profile is left out, so the result is taken for sRGB")
    elif header.transfer != SRGB:
        picture.own.append("transfer curve")
    return picture


def write(picture: Picture, file: BinaryIO) -> None:
    part = picture.bare("JPEG XL").ordered()
    pixels = part.pixels * np.uint8(255) if part.pixels.dtype == bool else part.pixels
    flat = pixels.ndim == 2 or (pixels.ndim == 3 and (part.axes or "S").endswith("S"))
    fits = pixels.dtype.name in ("uint8", "uint16", "float16", "float32")
    if not (flat and fits and np.atleast_3d(pixels).shape[-1] <= 4) or part.colour == "cmyk":
        raise FileError(
            "JPEG XL holds one gray or RGB image, unsigned or float. Write a .tif instead."
        )
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    kept, transfer = picture.native if picture.format == "jxl" else ([], None)
    options: dict[str, Any] = {"lossless": True, "effort": 3, "bitspersample": part.bits}
    transfer = transfer or (LINEAR if pixels.dtype.kind == "f" else SRGB)
    if picture.quality and pixels.dtype == np.uint8 and transfer == SRGB:
        options |= {"lossless": False, "level": picture.quality, "effort": 5}
    elif picture.quality:  # The encoder would take these values for another curve's.
        picture.notes.append("it is written lossless, as `quality` is for sRGB of 8 bits")
    data = bytearray(imagecodecs.jpegxl_encode(pixels, usecontainer=bool(kept), **options))
    if not _set_transfer(data, transfer):
        picture.notes.append("its transfer curve is left out")
    file.writelines([data, *boxes.joined(kept)])


def _set_transfer(data: bytearray, transfer: int) -> bool:
    """imagecodecs calls all deep pixels linear. In a lossless file that is a label of four bits."""
    start = data.index(MARK) + len(MARK)
    span = slice(start, start + 64)
    header = _header(_Bits(data[span]))
    if header.transfer is None or not header.transfer_at or not 2 <= transfer < 18:
        return header.transfer == transfer
    change = ((header.transfer - 2) ^ (transfer - 2)) << header.transfer_at
    data[span] = (int.from_bytes(data[span], "little") ^ change).to_bytes(len(data[span]), "little")
    return True


class _Bits:
    """The fields of ISO/IEC 18181-1, which start from a byte's lowest bit."""

    def __init__(self, data: bytes | bytearray) -> None:
        self.at = 0
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int = 1) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        self.at += count
        return value

    def one_of(self, *forms: tuple[int, int]) -> int:
        """Two bits choose a number of further bits, and what is added to those."""
        count, offset = forms[self.take(2)]
        return self.take(count) + offset

    def enum(self) -> int:
        return self.one_of((0, 0), (0, 1), (4, 2), (6, 18))

    def size(self) -> tuple[int, int]:
        small = self.take()

        def side() -> int:
            return 8 * self.take(5) + 8 if small else self.one_of((9, 1), (13, 1), (18, 1), (30, 1))

        height, ratio = side(), RATIOS[self.take(3)]
        return height, int(height * ratio + 1e-6) if ratio else side()

    def depth(self) -> int:
        if not self.take():
            return self.one_of((0, 8), (0, 10), (0, 12), (6, 1))
        bits = self.one_of((0, 32), (0, 16), (0, 24), (6, 1))
        self.take(4)  # A float's exponent.
        return bits


def _header(bits: _Bits) -> Header:
    """imagecodecs tells neither a file's size before it decodes, nor its depth."""
    header = Header(*bits.size())
    if bits.take():  # All else has its default.
        return header
    if bits.take():
        header = header._replace(turned=bool(bits.take(3)))
        if bits.take():
            bits.size()
        if bits.take() or bits.take():
            raise FileError("JPEG XL with a preview or an animation is not supported.")
    depth = bits.depth()
    bits.take()
    for _ in range(bits.one_of((0, 0), (0, 1), (4, 2), (12, 1))):
        if bits.take():
            continue
        if bits.enum() != 0:
            raise FileError("JPEG XL with further channels is not supported. Convert it to TIFF.")
        bits.depth()
        bits.one_of((0, 0), (0, 3), (0, 4), (3, 1))
        bits.take(8 * bits.one_of((0, 0), (4, 0), (5, 16), (10, 48)))  # Its name.
        header = header._replace(premultiplied=bool(bits.take()))
    bits.take()
    header = header._replace(bits=depth)
    if bits.take():
        return header
    has_profile, space = bits.take(), bits.enum()
    if has_profile or space > 1 or bits.enum() != 1 or (space == 0 and bits.enum() != 1):
        return header._replace(transfer=None)
    transfer = None if bits.take() else bits.enum()
    return header._replace(transfer=transfer, transfer_at=bits.at - 4)
