"""What a file holds, in terms that every format shares."""

import math
import re
from collections.abc import Container
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from PIL import Image

ORIENTATION = 274
"""The EXIF and TIFF tag."""

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "µm": 1e-3, "nm": 1e-6, "Å": 1e-7, "inch": 25.4}

SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}

AUXILIARY = re.compile(
    r"(?:^|[_. -])(?:ERRS?|ERRORS?|UNC|UNCERT\w*|SIGMA|RMS|I?VAR|VARIANCES?|INVVAR|STAT|W[GH]T|WMAP"
    r"|WEIGHTS?|\w*DQ|QUAL\w*|FLAGS?|\w*MASK|MSK|BPM|CON|CTX|SAMP|TIME|EXP\w*|AREA|WAVE\w*|PSF"
    r"|SEG\w*|D2IMARR|WCSDVARR)(?:$|[_. \d-])",
    re.IGNORECASE,
)
"""Names of arrays that describe a picture: its errors, weights, flags and distortion."""

METADATA = {
    "icc": "ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "text": "text",
    "dpi": "resolution",
    "spacing": "voxel size",
    "affine": "position in space",
}
"""The fields of a Picture that may pass between formats, and what a note calls them."""


class FileError(Exception):
    """A file cannot be read, or cannot be written without loss. The message says why."""


class Unsuited(FileError):
    """Nothing is wrong with the file, but it holds no image or needs an extra. Folders skip it."""


class BadMember(FileError):
    """One file of a set cannot be read. The others may do without it."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason = path, reason

    def __str__(self) -> str:
        return f"{self.path.name}: {self.reason}"


class TooLarge(FileError):
    """Raised from the header alone, before the pixels take any memory."""

    def __init__(self, pixels: float, most_pixels: float) -> None:
        super().__init__(pixels, most_pixels)
        self.pixels, self.most_pixels = pixels, most_pixels

    def __str__(self) -> str:
        return (
            f"its header claims {self.pixels / 1e6:,.6g} megapixels and the limit is "
            f"{self.most_pixels / 1e6:,.6g}. If that is right, raise `max_megapixels`."
        )


class Record(NamedTuple):
    """How an output was made, in ASCII on one line. io/records.py finds it again."""

    run: str
    """The version and the settings. It is the same for all files of a run."""
    noise: str = ""
    """In a few words."""
    model: str = ""
    """As JSON."""

    @property
    def brief(self) -> str:
        return f"{self.run}; {self.noise}" if self.noise else self.run

    def __str__(self) -> str:
        return f"{self.run}; noise model {self.model}" if self.model else self.run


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
    scale: tuple[float, float] = (1, 0)
    """A real value is the pixel times the first, plus the second."""
    nodata: tuple[float, float] | None = None
    """Pixels from the first to the second stand for no measurement."""
    valid: np.ndarray | None = None
    """The file's own mask, which broadcasts to the pixels."""
    role: str | None = None
    """What it is, if it only serves another part: "mask" or "reduced-resolution copies"."""

    def stand_in(self, dtype: DTypeLike) -> "Part":
        """Of the right shape, but taking no memory."""
        return replace(self, pixels=np.broadcast_to(np.zeros((), dtype), self.pixels.shape))

    def ordered(self) -> "Part":
        """With Z, Y, X and S last, and in that order."""
        if not self.axes:
            return self
        axes = self.axes
        # NIfTI lists its axes the other way round.
        order = list(range(len(axes)))[:: -1 if axes.startswith("XY") else 1]
        order.sort(key=lambda axis: "ZYXS".find(axes[axis]))
        letters = "".join(axes[axis] for axis in order)
        return replace(self, pixels=self.pixels.transpose(order), axes=letters, valid=None)


def part_of(pixels: np.ndarray, bits: int | None = None, premultiplied: bool = False) -> Part:
    """From an image or frames whose last axis is gray or RGB, with any alpha."""
    samples = pixels.shape[-1]
    narrow = pixels.dtype.kind == "u" and bits is not None and bits < 8 * pixels.itemsize
    colour = "rgb" if samples >= 3 else "gray"
    axes = "TYXS"[-pixels.ndim :]
    return Part(pixels, axes, colour, 1 - samples % 2, premultiplied, bits if narrow else None)


@dataclass
class Picture:
    format: str
    parts: list[Part]
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    iptc: bytes | None = None
    """As Photoshop's image resources."""
    text: dict[str, str] = field(default_factory=dict)
    spacing: dict[str, float] = field(default_factory=dict)
    """Millimetres along X, Y and Z, and seconds along T."""
    affine: np.ndarray | None = None
    """From (x, y, z) to millimetres, as in NIfTI."""
    timing: dict[str, Any] = field(default_factory=dict)
    """An animation's, as Pillow's arguments."""
    native: Any = None
    """What only a writer of the same format can use."""
    own: list[str] = field(default_factory=list)
    """What is lost without that, in the words of a note."""
    contents: list[str] = field(default_factory=list)
    """What else its file holds, as contents.py lists it."""
    computed: str = ""
    """What it is, if it was worked out and not measured. A folder's run then passes it over."""
    quality: int | None = None
    """From 1 to 100, if it is to be written with loss at that quality."""
    original: Path | None = None
    """Its file, for as long as the pixels are the same."""
    retyped: bool = False
    """The pixels have another type than the file's."""
    record: Record | None = None
    """What was done to it, for formats that have a place for that."""
    notes: list[str] = field(default_factory=list)
    """Anything that the user should be told, such as what could not be carried over."""

    def frames(
        self,
        format: str,
        *,
        bits: int,
        alpha: bool,
        cmyk: bool,
        many: bool,
    ) -> np.ndarray:
        """The pixels with axes (frame, y, x, sample), if such a format can hold them.

        Fewer bits than the type's are stretched to fill it, unless the format has that depth.
        """
        part = self.parts[0]
        axes = part.axes or guess_axes(part.pixels)
        pixels = part.pixels if "S" in axes else part.pixels[..., None]
        axes = axes if "S" in axes else axes + "S"
        pixels = np.moveaxis(pixels, [axes.index(letter) for letter in "YXS"], [-3, -2, -1])
        pixels = pixels.reshape(-1, *pixels.shape[-3:])
        if pixels.dtype == bool:
            pixels = pixels * np.uint8(255)

        samples, depth = pixels.shape[-1], part.bits or 8 * pixels.itemsize
        has_alpha = part.alpha or (part.axes is None and samples in (2, 4))
        losses = {
            "more than one page or frame": len(self.parts) > 1 or (len(pixels) > 1 and not many),
            f"{pixels.dtype.name} data": pixels.dtype.kind != "u" or depth > bits,
            "alpha": has_alpha and not alpha,
            "CMYK": part.colour == "cmyk" and not cmyk,
            f"{samples} bands": part.colour == "bands" or part.alpha > 1 or samples > 4,
        }
        if lost := [what for what, happens in losses.items() if happens]:
            raise FileError(f"{format} cannot hold {' or '.join(lost)}. Write a .tif instead.")
        if part.bits and part.pixels.dtype != bool and (part.bits, bits) != (10, 12):
            white = 2 ** min(8 * pixels.itemsize, bits) - 1
            table = np.rint(np.linspace(0, white, 2**part.bits)).astype(pixels.dtype)
            stretched = np.empty(pixels.shape, pixels.dtype)
            for index in np.ndindex(pixels.shape[:2]):
                stretched[index] = table.take(pixels[index], mode="clip")
            pixels = stretched
        return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))

    def bare(self, format: str) -> Part:
        """Its one part, upright, for a format that has neither pages nor an orientation."""
        if len(self.parts) > 1:
            raise FileError(f"{format} cannot hold pages that differ. Write a .tif instead.")
        part = self.parts[0]
        if (axes := part.axes) is None:
            return part
        pixels = self.upright(part.pixels, axes.index("Y"), axes.index("X"))
        if "S" in axes and pixels.shape[axes.index("S")] == 1:
            pixels, axes = pixels.squeeze(axes.index("S")), axes.replace("S", "")
        return replace(part, pixels=pixels, axes=axes, valid=None)

    def text_as_lines(self, without: Container[str] = ()) -> str:
        """For a format that has one comment, and no keys."""
        return "\n".join(
            value if key in ("Comment", "Description") else f"{key}: {value}"
            for key, value in self.text.items()
            if key not in without
        )

    def metadata_among(self, fields: str) -> list[str]:
        """The names of those that it has. A screen's resolution says nothing."""
        has = {name: getattr(self, name) for name in fields.split()}
        if self.dpi and round(self.dpi[0]) in (0, 1, 72, 96):
            has.pop("dpi", None)
        return [METADATA[name] for name, value in has.items() if value is not None and len(value)]

    def beyond(self, holds: str) -> list[str]:
        """What it has that another format, which `holds` just those, has no place for."""
        others = " ".join(name for name in METADATA if name not in holds.split())
        return self.metadata_among(others) + self.own

    def note_lost(self, format: str, lost: list[str]) -> None:
        if lost:
            self.notes.append(f"{format} leaves out its {', '.join(dict.fromkeys(lost))}")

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
        raise TooLarge(pixels, most_pixels)
