"""What a video holds, in terms that Y4M and the containers share."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..picture import Record

SUBSAMPLING = {
    "444": (1, 1),
    "440": (2, 1),
    "422": (1, 2),
    "420": (2, 2),
    "411": (1, 4),
    "410": (4, 4),
}
"""Rows and columns to a chroma sample."""


class Encoding(NamedTuple):
    codec: str | None = None
    crf: float | None = None


class Samples(NamedTuple):
    """A pixel format with a plane for each component."""

    model: str
    """"gray", "rgb", or for YUV a key of SUBSAMPLING."""
    bits: int
    alpha: bool = False

    @classmethod
    def named(cls, name: str) -> "Samples | None":
        """From FFmpeg's name, if that is of such a format."""
        found = re.fullmatch(r"(?:gray|gbr(a?)p|yuvj?(a?)(\d{3})p)(?:(9|1\d)le)?", name)
        if not found:
            return None
        model = found[3] or ("gray" if name.startswith("gray") else "rgb")
        return cls(model, int(found[4] or 8), bool(found[1] or found[2]))

    @property
    def name(self) -> str:
        alpha = "a" if self.alpha else ""
        stem = {"gray": "gray", "rgb": f"gbr{alpha}p"}.get(self.model, f"yuv{alpha}{self.model}p")
        return stem if self.bits == 8 else f"{stem}{self.bits}le"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("u1" if self.bits == 8 else "<u2")

    def shapes(self, height: int, width: int) -> list[tuple[int, int]]:
        """Of each plane: Y, U, V or G, B, R, and then any alpha."""
        rows, columns = SUBSAMPLING.get(self.model, (1, 1))
        others = [] if self.model == "gray" else [(-(-height // rows), -(-width // columns))] * 2
        return [(height, width), *others, *([(height, width)] if self.alpha else [])]


@dataclass
class Frame:
    planes: list[np.ndarray]
    interlaced: bool
    native: Any = None
    """PyAV's frame, whose memory the planes are; or a Y4M frame's header."""
    packets: list[Any] = field(default_factory=list)
    """Those of the other streams that were read with it."""


@dataclass
class Clip:
    frames: Iterator[Frame]
    height: int
    width: int
    samples: Samples
    rate: Fraction
    count: int | None = None
    aspect: Fraction | None = None
    """A pixel's width over its height."""
    scan: str = "p"
    """As in Y4M: "p" for progressive, "t" or "b" for the field that is first, or "m" for mixed."""
    full_range: bool | None = None
    siting: str | None = None
    """Where its chroma samples lie, in FFmpeg's words, if that is not the usual "left"."""
    y4m_header: bytes | None = None
    source: Any = None
    """A `decoding.Source`, unless it is Y4M."""
    encoded_as: str = "Y4M"
    """What the writer chose."""
    record: Record | None = None
    """How it was made. It is to be set before the first frame is written."""
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
