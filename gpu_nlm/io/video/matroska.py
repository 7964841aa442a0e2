"""Reads a Matroska header, and puts the aspect ratio into one, which PyAV has no way to do.

VP8, VP9 and most others have no place for that in their stream. The video's title is given
SPARE bytes, and these are traded for the display size once the file is written.
"""

import zlib
from collections.abc import Iterator
from typing import BinaryIO

SPARE = "~" * 96

TRACKS, ENTRY, NAME, VIDEO = b"\x16\x54\xae\x6b", b"\xae", b"\x53\x6e", b"\xe0"
WIDTH, HEIGHT, UNIT = b"\x54\xb0", b"\x54\xba", b"\x54\xb2"
SEGMENT, COLOUR = b"\x18\x53\x80\x67", b"\x55\xb0"
SITING = b"\x55\xb7", b"\x55\xb8"
CROP = b"\x54\xaa", b"\x54\xbb", b"\x54\xcc", b"\x54\xdd"
CHECKSUM, VOID = b"\xbf", b"\xec"
HEAD = 2**24
"""The tracks lie within this many bytes of the start."""


def video_settings(data: bytes) -> dict[bytes, int]:
    """The numbers of a file's first track, with those of its colours."""
    found: dict[bytes, int] = {}
    for wanted in (SEGMENT, TRACKS, ENTRY, VIDEO, COLOUR):
        data = next((data[a:b] for kind, a, b in _elements(data) if kind == wanted), b"")
        if wanted in (VIDEO, COLOUR):
            found |= {kind: int.from_bytes(data[a:b]) for kind, a, b in _elements(data)}
    return found


def set_display_size(file: BinaryIO, width: int, height: int) -> None:
    file.seek(0)
    head = file.read(HEAD)
    start = head.rindex(TRACKS, 0, head.index(SPARE.encode()))
    _, first, end = next(_elements(head, start))
    entries = [
        _with_size(head[a:b], width, height) if SPARE.encode() in head[a:b] else head[a:b]
        for kind, a, b in _elements(head[:end], first)
        if kind == ENTRY
    ]
    body = b"".join(_element(ENTRY, entry) for entry in entries)
    summed = head[first : first + 1] == CHECKSUM
    room = end - first - len(body) - (6 if summed else 0)
    body += VOID + (2**14 + room - 3).to_bytes(2) + bytes(room - 3)
    file.seek(first)
    file.write(
        (CHECKSUM + b"\x84" + zlib.crc32(body).to_bytes(4, "little") if summed else b"") + body
    )


def _with_size(entry: bytes, width: int, height: int) -> bytes:
    parts = []
    for kind, start, end in _elements(entry):
        body = entry[start:end]
        if kind == NAME and not (body := body.removesuffix(SPARE.encode())):
            continue
        if kind == VIDEO:
            kept = [(k, body[a:b]) for k, a, b in _elements(body) if k not in (WIDTH, HEIGHT, UNIT)]
            kept += [(WIDTH, width.to_bytes(4)), (HEIGHT, height.to_bytes(4))]
            body = b"".join(_element(*one) for one in kept)
        parts.append(_element(kind, body))
    return b"".join(parts)


def _elements(data: bytes, at: int = 0) -> Iterator[tuple[bytes, int, int]]:
    """Each one's ID, and where its body starts and ends. Leading zeros give a number's length."""
    while at < len(data):
        middle = at + 9 - data[at].bit_length()
        length = 9 - data[middle].bit_length()
        end = middle + length + int.from_bytes(data[middle : middle + length]) - 2 ** (7 * length)
        yield data[at:middle], middle + length, end
        at = end


def _element(kind: bytes, body: bytes) -> bytes:
    length = ((len(body) + 1).bit_length() + 6) // 7
    return kind + (2 ** (7 * length) + len(body)).to_bytes(length) + body
