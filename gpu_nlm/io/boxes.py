"""The boxes that JPEG 2000, JPEG XL, HEIF, AVIF, MP4 and MOV files are made of."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from .picture import FileError

Box = tuple[bytes, bytes]


def split(data: bytes) -> Iterator[Box]:
    at = 0
    while at + 8 <= len(data):
        header, size = _sizes(data[at : at + 16], len(data) - at)
        if size < header or at + size > len(data):
            raise FileError("it is truncated or corrupt: a box runs past its end.")
        yield data[at + 4 : at + 8], data[at + header : at + size]
        at += size


def in_file(file: BinaryIO) -> Iterator[tuple[bytes, int, int, int]]:
    """Each outermost box's kind, its start, that of its body, and its end. Bodies are not read."""
    at, length = 0, file.seek(0, 2)
    while at + 8 <= length:
        file.seek(at)
        header, size = _sizes(start := file.read(16), length - at)
        if size < header or at + size > length:
            return
        yield start[4:8], at, at + header, at + size
        at += size


def body_in(file: BinaryIO, wanted: bytes) -> bytes:
    """Of the first outermost box of that kind, or nothing."""
    for kind, _, start, end in in_file(file):
        if kind == wanted:
            file.seek(start)
            return file.read(end - start)
    return b""


def joined(boxes: Iterable[Box]) -> Iterator[bytes]:
    for kind, body in boxes:
        if len(body) + 8 < 2**32:
            yield (len(body) + 8).to_bytes(4) + kind
        else:
            yield (1).to_bytes(4) + kind + (len(body) + 16).to_bytes(8)
        yield body


def readable(data: bytes) -> list[Box]:
    """Those before the first that is damaged, for metadata that a decoder would pass over."""
    found: list[Box] = []
    with contextlib.suppress(FileError):
        found.extend(split(data))
    return found


def _sizes(start: bytes, rest: int) -> tuple[int, int]:
    """Of a box's header, and of all of it."""
    size = int.from_bytes(start[:4])
    return (16, int.from_bytes(start[8:16])) if size == 1 else (8, size or rest)
