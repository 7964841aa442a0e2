"""The boxes that JPEG 2000 and JPEG XL files are made of."""

from collections.abc import Iterable, Iterator

from .picture import FileError

Box = tuple[bytes, bytes]


def split(data: bytes) -> Iterator[Box]:
    at = 0
    while at + 8 <= len(data):
        size, header = int.from_bytes(data[at : at + 4]), 8
        if size == 1:
            size, header = int.from_bytes(data[at + 8 : at + 16]), 16
        size = size or len(data) - at
        if size < header or at + size > len(data):
            raise FileError("it is truncated or corrupt: a box runs past its end.")
        yield data[at + 4 : at + 8], data[at + header : at + size]
        at += size


def joined(boxes: Iterable[Box]) -> Iterator[bytes]:
    for kind, body in boxes:
        if len(body) + 8 < 2**32:
            yield (len(body) + 8).to_bytes(4) + kind
        else:
            yield (1).to_bytes(4) + kind + (len(body) + 16).to_bytes(8)
        yield body
