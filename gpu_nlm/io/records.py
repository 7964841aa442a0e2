"""Finds and removes the line in which an output says how it was made.

Each format keeps the line in a place of its own, but as plain text near one end of the file. So it
is found again without the format's library, and without decoding a pixel.
"""

import contextlib
import re
import zlib
from pathlib import Path
from xml.sax.saxutils import escape

from . import streams
from .picture import Picture, Record

KEY = "gpu-nlm"
"""Its name, in formats that have names for their metadata."""
START = "Denoised by gpu-nlm "
WINDOW = 2**20
"""Bytes that are searched at each end of a file."""

_DIGEST = re.compile(START.encode() + rb"[\w.+]+ \[([0-9a-f]{8})\]")
_LINE = re.compile(rf"\n?{START}[\w.+]+ \[[0-9a-f]{{8}}\].*")
_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF '
    'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about="" '
    'xmlns:xmp="http://ns.adobe.com/xap/1.0/"><xmp:CreatorTool>{}</xmp:CreatorTool>'
    "</rdf:Description></rdf:RDF></x:xmpmeta>"
)


def digest_in(path: Path) -> str | None:
    """Of the settings that the file was last made with, if it says."""
    ends = b""
    with contextlib.suppress(OSError, EOFError, zlib.error), streams.opened(path) as file:
        ends = file.read(WINDOW)
        if path.suffix.lower() != ".gz":
            file.seek(max(path.stat().st_size - WINDOW, WINDOW))
            ends += file.read()
    return digest_of(ends)


def digest_of(text: bytes) -> str | None:
    found = _DIGEST.findall(text)
    return found[-1].decode() if found else None


def in_place_of_old(text: str, record: Record | None) -> str:
    """A user's text, with any earlier record taken out and this one on a last line."""
    return "\n".join(filter(None, [_LINE.sub("", text).lstrip("\n"), str(record or "")]))


def forget(picture: Picture) -> None:
    """An earlier run's record is not the user's metadata, and is not carried over."""
    for key in [key for key, text in picture.text.items() if _LINE.search(text)]:
        if left := in_place_of_old(picture.text.pop(key), None):
            picture.text[key] = left
    if picture.xmp and picture.xmp.startswith(_XMP.partition("{}")[0].encode() + START.encode()):
        picture.xmp = None


def xmp_of(picture: Picture) -> bytes | None:
    """For a format with no other place. A picture's own XMP is left as it is."""
    if picture.xmp or not picture.record:
        return picture.xmp
    return _XMP.format(escape(str(picture.record))).encode()
