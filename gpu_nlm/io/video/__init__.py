"""Reads and writes video a frame at a time: Y4M by itself, and all else through PyAV."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import start_of
from ..atomic import is_pipe, replacing
from ..extras import need
from ..picture import FileError
from . import y4m
from .clip import Clip, Encoding, Frame

__all__ = ["Clip", "Encoding", "Frame"]

STANDARD = Path("-")
"""Standard input or output."""

_BY_MUXER = {
    "mp4": ".mp4 .m4v",
    "mov": ".mov",
    "3gp": ".3gp .3g2",
    "matroska": ".mkv",
    "webm": ".webm",
    "avi": ".avi",
    "mpegts": ".ts",
    "mpegts mpegts_m2ts_mode=1": ".mts .m2ts",
    "mxf": ".mxf",
    "vob": ".mpg .mpeg .vob",
    "flv": ".flv",
    "asf": ".wmv .asf",
    "h264": ".264 .h264",
    "hevc": ".265 .h265 .hevc",
}
MUXERS = {suffix: muxer for muxer, suffixes in _BY_MUXER.items() for suffix in suffixes.split()}
SUFFIXES = (*MUXERS, ".y4m")
SHARED_SUFFIXES = (".ts", ".mts")
"""TypeScript has these too."""
MARKS = {
    rb".{4}ftypqt": ".mov",
    rb".{4}ftyp": ".mp4",
    rb"\x1a\x45\xdf\xa3": ".mkv",
    rb"RIFF.{4}AVI ": ".avi",
    rb"G[\x00-\x7f].[\x10-\x3f].{184}G[\x00-\x5f].[\x10-\x3f]": ".ts",
    rb".{4}G[\x00-\x7f].[\x10-\x3f].{188}G[\x00-\x5f].[\x10-\x3f]": ".mts",
    rb"\x06\x0e\x2b\x34\x02\x05": ".mxf",
    rb"\0\0\x01\xba": ".mpg",
    rb"FLV\x01": ".flv",
    rb"\x30\x26\xb2\x75\x8e\x66": ".wmv",
    y4m.MARK: ".y4m",
}
"""How a file starts, and the ending that it would usually have."""


def is_video(path: Path) -> bool:
    return path == STANDARD or path.suffix.lower() in SUFFIXES


def usual_suffix(start: bytes) -> str | None:
    """Of the video that starts so, if it is one. Text is none, whatever its letters."""
    found = (suffix for mark, suffix in MARKS.items() if re.match(mark, start, re.S))
    suffix = next(found, None)
    return None if suffix in SHARED_SUFFIXES and b"\0" not in start else suffix


def muxer_for(source: Path, target: Path, encoding: Encoding) -> str | None:
    """None for Y4M. A file that keeps an unusual ending keeps its container."""
    suffix: str | None = target.suffix.lower()
    if not (is_video(target) or is_pipe(target)):
        suffix = usual_suffix(start_of(source)) if target.suffix == source.suffix else None
    if suffix is None:
        raise FileError(f"a video cannot be written as {target}. Use one of {', '.join(SUFFIXES)}.")
    if suffix in MUXERS:
        need("av", "video", f"Writing {suffix}")
    elif encoding != Encoding():
        raise FileError("Y4M is not encoded, so `codec` and `crf` do not apply.")
    return MUXERS.get(suffix)


def change_depth(clip: Clip, bits: int) -> float:
    """Its frames come with so many bits from now on. Gives the factor on their luma."""
    old = clip.samples
    if old.bits == bits:
        return 1
    clip.samples = new = old._replace(bits=bits)
    clip.y4m_header = clip.y4m_header and y4m.with_depth(clip.y4m_header, clip)
    stretch, shift = (2**bits - 1) / (2**old.bits - 1), 2.0 ** (bits - old.bits)
    is_full = old.model == "rgb" or (
        clip.full_range or (old.model, clip.full_range) == ("gray", None)
    )
    chroma = stretch if old.model == "rgb" else shift
    factors = [stretch if is_full else shift, chroma, chroma, stretch]

    def changed(frame: Frame) -> Frame:
        if clip.source:
            from . import pixels

            result = replace(pixels.writable(frame.native, new), packets=frame.packets)
        else:
            result = replace(frame, planes=[np.empty(p.shape, new.dtype) for p in frame.planes])
        for target, plane, factor in zip(result.planes, frame.planes, factors, strict=False):
            target[...] = np.rint(plane * np.float32(factor)).clip(0, 2**bits - 1)
        return result

    clip.frames = map(changed, clip.frames)
    return factors[0]


@contextlib.contextmanager
def reading(path: Path, most_pixels: float, device: int | None = None) -> Iterator[Clip]:
    """It is decoded on that CUDA device where PyAV can, and otherwise in software."""
    if path == STANDARD:
        yield y4m.read(_unbuffered(sys.stdin), most_pixels)
        return
    try:
        file = path.open("rb", buffering=0)
    except OSError as error:
        raise FileError(f"it cannot be opened: {error.strerror}.") from error
    with file:
        if not file.seekable() or y4m.is_y4m(file):
            yield y4m.read(file, most_pixels)
            return
    need("av", "video", "A video other than Y4M")
    from . import decoding

    with decoding.opened(path.absolute(), most_pixels, device) as clip:
        yield clip


@contextlib.contextmanager
def writing(
    clip: Clip, path: Path, muxer: str | None, encoding: Encoding, overwrite: bool = True
) -> Iterator[Callable[[Frame], None]]:
    """A function to call with each frame. A file appears only if the block ends well."""
    try:
        if muxer:
            from . import muxing

            with (
                replacing(path, overwrite) as file,
                muxing.writing(clip, file, muxer, encoding) as write,
            ):
                yield write
        elif path == STANDARD:
            yield y4m.writer(clip, _unbuffered(sys.stdout))
        else:
            with (
                path.open("wb", buffering=0)
                if is_pipe(path)
                else replacing(path, overwrite) as stream
            ):
                yield y4m.writer(clip, stream)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(f"{path} cannot be written: {error.strerror or error}.") from error


def _unbuffered(text: Any) -> Any:
    """Python cannot exit while a thread waits on a buffered stream."""
    return getattr(text.buffer, "raw", text.buffer)
