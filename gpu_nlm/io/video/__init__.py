"""Reads and writes video a frame at a time: Y4M by itself, and all else through PyAV."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..atomic import is_pipe, replacing
from ..extras import need
from ..picture import FileError
from . import y4m
from .clip import Clip, Encoding, Frame

__all__ = ["Clip", "Encoding", "Frame"]

STANDARD = Path("-")
"""Standard input or output."""

MUXERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".264": "h264",
    ".h264": "h264",
}
SUFFIXES = (*MUXERS, ".y4m")


def is_video(path: Path) -> bool:
    return path == STANDARD or path.suffix.lower() in SUFFIXES


def check_target(path: Path, encoding: Encoding) -> None:
    if not (is_video(path) or is_pipe(path)):
        raise FileError(f"a video cannot be written as {path}. Use one of {', '.join(SUFFIXES)}.")
    if path.suffix.lower() in MUXERS:
        need("av", "video", f"Writing {path.suffix}")
    elif encoding != Encoding():
        raise FileError("Y4M is not encoded, so `codec` and `crf` do not apply.")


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
    clip: Clip, path: Path, encoding: Encoding, overwrite: bool = True
) -> Iterator[Callable[[Frame], None]]:
    """A function to call with each frame. A file appears only if the block ends well."""
    try:
        if muxer := MUXERS.get(path.suffix.lower()):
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
