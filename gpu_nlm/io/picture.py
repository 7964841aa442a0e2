"""What a file holds, in terms that every format shares."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image

ORIENTATION = 274
"""The EXIF and TIFF tag."""


class FileError(Exception):
    """A file cannot be read, or cannot be written without loss. The message says why."""


@dataclass(frozen=True)
class Part:
    """Pages or frames that are alike, as one array."""

    pixels: np.ndarray
    """0 is black, and palettes are expanded."""
    axes: str | None
    """A letter for each axis, as in tifffile: Y, X, Z, T, S for the samples of a pixel, and any
    other for independent images. None where the file does not say."""
    colour: str = "gray"
    """"gray", "rgb", "cmyk" or "bands"."""
    alpha: int = 0
    """How many of the last samples are alpha or the like, and so are left alone."""
    premultiplied: bool = False
    bits: int | None = None
    """Where fewer than the dtype holds."""
    bilevel: bool = False
    mosaic: bool = False
    """Raw data under a 2 x 2 colour filter."""


@dataclass
class Picture:
    format: str
    parts: list[Part]
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    native: Any = None
    """What only a writer of the same format can use."""
    notes: list[str] = field(default_factory=list)
    """Anything that the user should be told, such as what could not be carried over."""

    def frames(self, format: str, *, bits: int, alpha: bool, cmyk: bool, many: bool) -> np.ndarray:
        """The pixels with axes (frame, y, x, sample), if such a format can hold them."""
        part = self.parts[0]
        axes = part.axes or guess_axes(part.pixels)
        pixels = part.pixels if "S" in axes else part.pixels[..., None]
        axes = axes if "S" in axes else axes + "S"
        pixels = np.moveaxis(pixels, [axes.index(letter) for letter in "YXS"], [-3, -2, -1])
        pixels = pixels.reshape(-1, *pixels.shape[-3:])
        if pixels.dtype == bool:
            pixels = pixels * np.uint8(255)

        samples = pixels.shape[-1]
        has_alpha = part.alpha or (part.axes is None and samples in (2, 4))
        losses = {
            "more than one page or frame": len(self.parts) > 1 or (len(pixels) > 1 and not many),
            f"{pixels.dtype.name} data": pixels.dtype.kind != "u" or 8 * pixels.itemsize > bits,
            "alpha": has_alpha and not alpha,
            "premultiplied alpha": part.premultiplied,
            "CMYK": part.colour == "cmyk" and not cmyk,
            f"{samples} bands": part.colour == "bands" or part.alpha > 1 or samples > 4,
        }
        if lost := [what for what, happens in losses.items() if happens]:
            raise FileError(f"{format} cannot hold {' or '.join(lost)}. Write a .tif instead.")
        if part.bits and not part.bilevel:
            scale = np.iinfo(pixels.dtype).max / (2**part.bits - 1)
            pixels = np.rint(pixels * np.float32(scale)).astype(pixels.dtype)
        return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))

    def tags(self) -> Image.Exif:
        tags = Image.Exif()
        tags.load(self.exif or b"")
        return tags

    def upright(self, pixels: np.ndarray, y: int, x: int) -> np.ndarray:
        """The pixels turned as EXIF says, for a format that cannot say so itself."""
        orientation = self.tags().get(ORIENTATION, 1)
        if orientation in (5, 6, 7, 8):
            pixels = pixels.swapaxes(y, x)
        flipped = {2: (x,), 3: (y, x), 4: (y,), 6: (x,), 7: (y, x), 8: (y,)}
        return np.flip(pixels, flipped.get(orientation, ()))


def guess_axes(pixels: np.ndarray) -> str:
    """By the rule of channel_axis="auto"."""
    known = "YXS" if pixels.ndim >= 3 and pixels.shape[-1] <= 4 else "YX"
    return known.rjust(pixels.ndim, "Q")


def check_size(shape: tuple[int, ...], samples: int, most_pixels: float) -> None:
    """Refuse from the header alone. Past four, each sample counts as a quarter of a pixel."""
    pixels = math.prod(shape) * max(samples / 4, 1)
    if pixels > most_pixels:
        raise FileError(
            f"its header claims {pixels / 1e6:,.6g} megapixels and the limit is "
            f"{most_pixels / 1e6:,.6g}. If that is right, raise --max-megapixels."
        )
