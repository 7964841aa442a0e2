"""YUV4MPEG2: a line of text, and then raw frames, each behind a line of its own."""

import contextlib
import itertools
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from ..picture import FileError, check_size
from .clip import Clip, Frame, Samples

MARK = b"YUV4MPEG2 "
LONGEST_LINE = 4096
USUAL_RATE = Fraction(25)
"""What FFmpeg takes where a header gives none."""


def is_y4m(file: Any) -> bool:
    """An empty file counts, so that it gets its error with or without PyAV."""
    start = file.read(len(MARK))
    file.seek(0)
    return start in (MARK, b"")


def read(stream: Any, most_pixels: float) -> Clip:
    _widen(stream)
    header = stream.readline(LONGEST_LINE)
    if not header:
        raise FileError("it is empty.")
    if not header.startswith(MARK):
        raise FileError("a pipe must carry Y4M, as from: ffmpeg -i in.mp4 -f yuv4mpegpipe -")
    words = header.decode("latin-1").split()[1:]
    tags = {word[0]: word[1:] for word in words}
    try:
        height, width = int(tags["H"]), int(tags["W"])
        rate, aspect = (_ratio(tags.get(letter, "0:0")) for letter in "FA")
    except (KeyError, ValueError):
        height = width = 0
    if min(height, width) < 1 or not header.endswith(b"\n"):
        raise FileError(f"its Y4M header is truncated or corrupt: {header[:80]!r}.")
    check_size((height, width), 1, most_pixels)

    ranges = {"XCOLORRANGE=FULL": True, "XCOLORRANGE=LIMITED": False}
    clip = Clip(
        iter(()),
        height,
        width,
        _samples(tags.get("C", "420")),
        rate or USUAL_RATE,
        aspect=aspect,
        scan=tags["I"] if tags.get("I") in ("t", "b", "m") else "p",
        full_range=next((ranges[word] for word in words if word in ranges), None),
        siting="topleft" if tags.get("C") == "420paldv" else None,
        y4m_header=header,
    )
    shapes = clip.samples.shapes(height, width)
    clip.frames = _frames(stream, shapes, clip.samples.dtype, clip.scan)
    with contextlib.suppress(OSError):  # A pipe has no size.
        each = len(b"FRAME\n") + sum(map(math.prod, shapes)) * clip.samples.dtype.itemsize
        clip.count = (os.fstat(stream.fileno()).st_size - stream.tell()) // each
    return clip


def writer(clip: Clip, stream: Any) -> Callable[[Frame], None]:
    _widen(stream)
    _send(stream, clip.y4m_header or _header(clip))
    if clip.source and (lost := clip.source.beyond_y4m()):
        clip.note(f"Y4M cannot hold its {', '.join(lost)}")

    def write(frame: Frame) -> None:
        _send(stream, frame.native if clip.y4m_header else b"FRAME\n")
        for plane in frame.planes:
            _send(stream, np.ascontiguousarray(plane).reshape(-1).view(np.uint8))

    return write


def _ratio(text: str) -> Fraction | None:
    above, below = map(int, text.split(":"))
    return Fraction(above, below) if above > 0 and below > 0 else None


def _samples(tag: str) -> Samples:
    found = re.fullmatch(r"(mono|411|420|422|444)(?:jpeg|mpeg2|paldv|(alpha)|p?(9|1[0-6]))?", tag)
    if not found:
        raise FileError(f"its Y4M colour space, {tag}, is unknown.")
    return Samples(found[1].replace("mono", "gray"), int(found[3] or 8), bool(found[2]))


def _frames(
    stream: Any, shapes: list[tuple[int, int]], dtype: np.dtype, scan: str
) -> Iterator[Frame]:
    for number in itertools.count():
        line = stream.readline(LONGEST_LINE)
        if not line and number:
            return
        if not (line.startswith(b"FRAME") and line.endswith(b"\n")):
            raise FileError(f"it is truncated or corrupt: frame {number} has no header.")
        planes = [np.empty(shape, dtype) for shape in shapes]
        for plane in planes:
            rest = plane.data.cast("B")
            while rest:
                if not (count := stream.readinto(rest)):
                    raise FileError(f"it is truncated within frame {number}.")
                rest = rest[count:]
        yield Frame(planes, scan in "tb" or bool(re.search(rb" I.i", line)), line)


def with_depth(header: bytes, clip: Clip) -> bytes:
    """The header, for the samples that the clip has now."""
    return re.sub(rb" (C|XYSCSS=)\S*|\n", b"", header) + f" C{_colours(clip)}\n".encode()


def _colours(clip: Clip) -> str:
    model, bits, alpha = clip.samples
    if model not in ("gray", "411", "420", "422", "444") or (alpha and (model, bits) != ("444", 8)):
        raise FileError(f"Y4M cannot hold {clip.samples.name} video. Write a .mkv instead.")
    if model == "gray":
        return "mono" if bits == 8 else f"mono{bits}"
    if bits > 8:
        return f"{model}p{bits}"
    if model == "420":
        return {"center": "420jpeg", "topleft": "420paldv"}.get(clip.siting or "", "420mpeg2")
    return model + ("alpha" if alpha else "")


def _header(clip: Clip) -> bytes:
    colours = _colours(clip)
    aspect = "{}:{}".format(*(clip.aspect.as_integer_ratio() if clip.aspect else (0, 0)))
    rate = "{}:{}".format(*clip.rate.as_integer_ratio())
    span = {True: " XCOLORRANGE=FULL", False: " XCOLORRANGE=LIMITED", None: ""}[clip.full_range]
    tags = f"W{clip.width} H{clip.height} F{rate} I{clip.scan} A{aspect} C{colours}{span}\n"
    return MARK + tags.encode()


def _send(stream: Any, data: Any) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[stream.write(rest) :]


def _widen(stream: Any) -> None:
    """A pipe of the usual 64 KB would wake both ends 50 times for each 1080p frame."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(stream.fileno(), fcntl.F_SETPIPE_SZ, 2**20)
