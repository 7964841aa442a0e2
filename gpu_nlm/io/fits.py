"""FITS, for astronomy. The HDUs that hold pictures are denoised, and all others are copied."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from . import streams
from .extras import need
from .picture import AUXILIARY, FileError, Part, Picture, Unsuited, check_size

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, ImageHDU

BLOCK, CARD = 2880, 80
CLASSES = ("EXTNAME", "EXTTYPE", "HDUCLAS2")
"""The cards in which surveys say what an extension is."""


@dataclass(frozen=True)
class FitsStructure:
    path: Path
    places: list[int]
    """Each part's HDU."""


def read(path: Path, most_pixels: float) -> Picture:
    with warnings.catch_warnings(action="ignore"), _open(path) as hdus:
        images = {place: hdu for place, hdu in enumerate(hdus) if _holds_image(hdu)}
        check_size((sum(int(np.prod(hdu.shape)) for hdu in images.values()),), 1, most_pixels)
        last = hdus[-1].fileinfo()
        streams.check_length(path, last["datLoc"] + max(last["datSpan"] - BLOCK, 0))
        _check_nothing_follows(path, last["datLoc"] + last["datSpan"])
        pictures = {n: hdu for n, hdu in images.items() if not _is_auxiliary(hdu)}
        if not (pictures := pictures or images):
            raise Unsuited("it holds no image, only tables or spectra.")
        parts = [_part(path, hdu) for hdu in pictures.values()]
        picture = Picture("fits", parts, native=FitsStructure(path, list(pictures)))
        picture.own = ["FITS headers"] + (["other HDUs"] if len(hdus) > len(parts) else [])
        if copied := dict.fromkeys(images[n].name for n in images if n not in pictures):
            picture.notes.append(f"its {', '.join(copied)} extensions are not denoised")
        return picture


def _open(path: Path, **more: object) -> HDUList:
    fits = need("astropy.io.fits", "fits", "FITS")
    return fits.open(path, memmap=False, do_not_scale_image_data=True, **more)


def _check_nothing_follows(path: Path, end: int) -> None:
    """astropy only warns of an HDU that it cannot read, and goes on without it."""
    with streams.opened(path) as file:
        file.seek(end)
        if file.read(8) == b"XTENSION":
            raise FileError("it is truncated or corrupt within its last HDU.")


def _holds_image(hdu: ImageHDU) -> bool:
    return bool(hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape[-2:]) > 1 and all(hdu.shape))


def _is_auxiliary(hdu: ImageHDU) -> bool:
    return any(AUXILIARY.search(str(hdu.header.get(card, ""))) for card in CLASSES)


def _is_compressed(hdu: ImageHDU) -> bool:
    return hasattr(hdu, "compression_type")


def _part(path: Path, hdu: ImageHDU) -> Part:
    header = hdu.header
    if _is_compressed(hdu):
        pixels = hdu.data
    else:
        dtype = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}[header["BITPIX"]]
        pixels = streams.read_array(path, hdu.fileinfo()["datLoc"], hdu.shape, np.dtype(dtype))
    scale = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    blank = header.get("BLANK") if pixels.dtype.kind != "f" else None
    if pixels.dtype.kind == "i" and scale == (1, 2 ** (8 * pixels.itemsize - 1)):
        pixels, blank = _flipped_sign(pixels), None if blank is None else blank + int(scale[1])
        scale = 1, 0

    # The planes of a cube have noise of their own, so only frames help each other.
    kinds = [str(header.get(f"CTYPE{n}", "")).upper() for n in range(pixels.ndim, 2, -1)]
    axes = "".join("T" if kind in ("TIME", "UTC") else "Q" for kind in kinds) + "YX"
    is_colour = pixels.shape[:-2] == (3,) and kinds[0] in ("", "RGB")
    return Part(
        pixels,
        "SYX" if is_colour else axes,
        "rgb" if is_colour else "gray",
        mosaic=str(header.get("BAYERPAT", "")).upper() in ("RGGB", "BGGR", "GRBG", "GBRG")
        and not is_colour,
        scale=scale,
        nodata=(blank, blank) if isinstance(blank, int) else None,
    )


def _flipped_sign(pixels: np.ndarray) -> np.ndarray:
    """In place. FITS has no wide unsigned types, and stores them less half their range."""
    unsigned = pixels.view(pixels.dtype.str.replace("i", "u"))
    unsigned ^= unsigned.dtype.type(2 ** (8 * pixels.itemsize - 1))
    return unsigned if pixels.dtype.kind == "i" else pixels.view(pixels.dtype.str.replace("u", "i"))


def write(picture: Picture, file: BinaryIO) -> None:
    fits = need("astropy.io.fits", "fits", "FITS")
    if picture.format != "fits":
        part = picture.bare("FITS").ordered()
        pixels = np.moveaxis(part.pixels, -1, 0) if "S" in (part.axes or "") else part.pixels
        part = Part(pixels.copy(), None, scale=part.scale, nodata=part.nodata)
        return _write_hdu(fits, None, part, picture, file, {})
    parts = dict(zip(picture.native.places, picture.parts, strict=True))
    path = picture.native.path
    with warnings.catch_warnings(action="ignore"), _open(path) as hdus, streams.opened(path) as old:
        for place, hdu in enumerate(hdus):
            info = hdu.fileinfo()
            old.seek(info["hdrLoc"])
            if place in parts:
                cards = _beyond_ascii(old.read(info["datLoc"] - info["hdrLoc"]))
                _write_hdu(fits, hdu, parts[place], picture, file, cards)
                continue
            for start in range(info["hdrLoc"], end := info["datLoc"] + info["datSpan"], 2**24):
                size = min(2**24, end - start)
                file.write(old.read(size).ljust(size, b"\0"))


def _beyond_ascii(header: bytes) -> dict[bytes, bytes]:
    """The cards with such letters, by what astropy makes of them."""
    cards = (header[at : at + CARD] for at in range(0, len(header), CARD))
    return {re.sub(rb"[^\0-\x7f]", b"?", card): card for card in cards if not card.isascii()}


def _write_hdu(
    fits: ModuleType,
    old: ImageHDU | None,
    part: Part,
    picture: Picture,
    file: BinaryIO,
    foreign: dict[bytes, bytes],
) -> None:
    """`part` is used up. `foreign` is from `_beyond_ascii`."""
    pixels, (slope, zero) = part.pixels, part.scale
    blank = part.nodata[0] if part.nodata else None
    if pixels.dtype.name in ("bool", "float16", "int8"):
        pixels = pixels.astype({"bool": "u1", "float16": "f4", "int8": "i2"}[pixels.dtype.name])
    if pixels.dtype.kind == "f" and blank is not None:
        pixels[pixels == blank], blank = np.nan, None
    if pixels.dtype.kind == "u" and pixels.itemsize > 1:
        half = 2 ** (8 * pixels.itemsize - 1)
        pixels, zero = _flipped_sign(pixels), zero + slope * half
        blank = None if blank is None else blank - half

    primary = old is None or isinstance(old, fits.PrimaryHDU)
    header = fits.PrimaryHDU(pixels).header if old is None else old.header.copy()
    summed = "CHECKSUM" in header or "DATASUM" in header
    for stale in ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
        header.remove(stale, ignore_missing=True)
    if picture.record:
        header.add_history(str(picture.record))
    if old is not None and _is_compressed(old):
        # Only GZIP leaves floats unrounded, and HCOMPRESS may be lossy for any.
        exact = pixels.dtype.kind != "f" and pixels.itemsize < 8
        method = "RICE_1" if exact and old.compression_type == "RICE_1" else "GZIP_2"
        hdu = fits.CompImageHDU(
            pixels, header, compression_type=method, tile_shape=old.tile_shape, quantize_level=0
        )
    else:
        hdu = (fits.PrimaryHDU if primary else fits.ImageHDU)(pixels, header)
    if primary and "EXTEND" in header:
        hdu.header.set("EXTEND", header["EXTEND"], after=f"NAXIS{pixels.ndim}")
    cards = {"BSCALE": (slope, 1), "BZERO": (zero, 0), "BLANK": (blank, None)}
    for name, (value, usual) in cards.items():
        if value != usual or (name in header and value is not None):
            hdu.header[name] = int(value) if value is not None and value == int(value) else value
        else:
            hdu.header.remove(name, ignore_missing=True)
    listed = fits.HDUList([hdu] if primary else [fits.PrimaryHDU(), hdu])
    # Putting a card back would make the checksum wrong.
    tail = _Tail(file, 0 if primary else BLOCK, {} if summed else foreign)
    listed.writeto(tail, output_verify="ignore", checksum=summed)
    if names := [card[:8].decode().strip() for card in foreign if card not in tail.restored]:
        picture.notes.append(f"in its {', '.join(names)} cards, letters beyond ASCII became ?")


class _Tail:
    """Passes on what is written, but for the first bytes: astropy writes no extension alone.

    Some cards of the header, which comes in one piece, are put back as they were.
    """

    def __init__(self, file: BinaryIO, skipped: int, cards: dict[bytes, bytes]) -> None:
        self._file, self._skipped, self._at, self._cards = file, skipped, 0, cards
        self.restored: list[bytes] = []

    def write(self, data: bytes) -> None:
        if self._at == self._skipped:
            self.restored = [card for card in self._cards if card in data]
            for card in self.restored:
                data = data.replace(card, self._cards[card])
        view = memoryview(data).cast("B")
        self._file.write(view[max(self._skipped - self._at, 0) :])
        self._at += len(view)

    def tell(self) -> int:
        return self._at
