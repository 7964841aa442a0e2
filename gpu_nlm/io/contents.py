"""Lists the segments, chunks and boxes of a file, in the words of a note.

What an input lists and its output does not has been lost, whether or not it is known here. Left off
the lists are what only describes the coding, and the metadata that a Picture carries.
"""

import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from . import boxes

KNOWN = {
    b"clap": "crop",
    b"clli": "HDR light levels",
    b"cLLI": "HDR light levels",
    b"mdcv": "HDR mastering display",
    b"mDCV": "HDR mastering display",
    b"amve": "HDR viewing environment",
    b"cICP": "colour primaries and transfer curve",
    b"bKGD": "background colour",
    b"pasp": "aspect ratio",
    b"tmap": "gain map",
    b"jhgm": "gain map",
    b"thmb": "thumbnails",
    b"mpvd": "motion photo's video",
    b"caBX": "content credentials",
    b"jumb": "content credentials",
    b"jbrd": "data for making the JPEG again",
    b"dvcC": "Dolby Vision metadata",
    b"dvvC": "Dolby Vision metadata",
    b"st3d": "stereo layout",
    b"sv3d": "spherical projection",
}

JPEG_CARRIED = (
    b"JFIF",
    b"Exif",
    b"http://ns.adobe.com/xap",
    b"ICC_PROFILE",
    b"Adobe",
    b"Photoshop 3.0",
)
JPEG_KNOWN = {
    b"MPF": "further images (previews, depth or gain maps)",
    b"urn:iso:std:iso:ts:21496": "gain map",
    b"http://ns.adobe.com/xmp/extension": "extended XMP",
    b"JP": "content credentials",
}
_MARKER = re.compile(rb"\xff[^\x00-\x01\xd0-\xd8\xff]")
"""Those of JPEG that end the image or have a length."""


def named(kinds: Iterable[bytes], what: str, without: str) -> Iterator[str]:
    """`without` lists the kinds to pass over. Any space at the end of a kind is left off there."""
    passed = without.encode("latin-1").split()
    for kind in kinds:
        if kind.rstrip() not in passed:
            yield KNOWN.get(kind) or f"{kind.decode('latin-1').strip()} {what}"


def of_jpeg(file: BinaryIO) -> Iterator[str]:
    data, at = file.read(), 0
    while (marker := _MARKER.search(data, at)) and (code := marker[0][1]) != 0xD9:
        at = marker.end() + max(int.from_bytes(data[marker.end() : marker.end() + 2]), 2)
        start = data[marker.end() + 2 : min(at, marker.end() + 42)]
        if 0xE0 <= code <= 0xEF and not start.startswith(JPEG_CARRIED):
            known = (words for name, words in JPEG_KNOWN.items() if start.startswith(name))
            yield next(known, f"APP{code - 0xE0} segment")
    rest = data[marker.end() :].strip(b"\0\xff\r\n ") if marker else b""
    if re.search(rb"ftyp(mp4|iso|qt )", rest):
        yield KNOWN[b"mpvd"]
    elif rest:
        is_image = rest.startswith(b"\xd8")
        yield JPEG_KNOWN[b"MPF"] if is_image else "data after the end of the image"


def of_png(file: BinaryIO) -> Iterator[str]:
    kinds, kind = [], b""
    file.seek(8)
    while kind != b"IEND" and len(header := file.read(8)) == 8:
        length, kind = int.from_bytes(header[:4]), header[4:]
        if kind != b"gAMA":
            kinds.append(kind)
        elif abs(int.from_bytes(file.read(length)) - 45455) > 500:  # Unlike sRGB's.
            yield "gamma"
        file.seek(4 if kind == b"gAMA" else length + 4, 1)
    coding = "IHDR PLTE IDAT IEND tRNS acTL fcTL fdAT hIST sBIT sPLT iDOT sRGB cHRM tIME"
    yield from named(kinds, "chunk", f"{coding} iCCP eXIf pHYs tEXt zTXt iTXt")
    if file.read(64).strip(b"\0\r\n "):
        yield "data after the end of the image"


def of_webp(file: BinaryIO) -> Iterator[str]:
    kinds = []
    file.seek(12)
    while len(header := file.read(8)) == 8:
        kinds.append(header[:4])
        file.seek((int.from_bytes(header[4:], "little") + 1) // 2 * 2, 1)
    return named(kinds, "chunk", "VP8 VP8L VP8X ALPH ANIM ANMF ICCP EXIF XMP")


def of_gif(file: BinaryIO) -> Iterator[str]:
    kinds = re.findall(rb"\x21\xff\x0b([\w ]{8})", file.read())
    return named(kinds, "extension", "NETSCAPE ANIMEXTS")


def of_jpeg_xl(file: BinaryIO) -> Iterator[str]:
    is_boxed = file.read(8).endswith(b"JXL ")
    kinds = [kind for kind, *_ in boxes.in_file(file)] if is_boxed else []
    return named(kinds, "box", "JXL ftyp jxll jxlc jxlp jxli Exif xml brob")


def of_jp2(file: BinaryIO) -> Iterator[str]:
    kinds = [kind for kind, *_ in boxes.in_file(file)]
    kinds += [kind for kind, _ in boxes.readable(boxes.body_in(file, b"jp2h"))]
    coding = "jP ftyp rreq jp2h jp2c ihdr bpcc colr pclr cmap cdef free"
    return named(kinds, "box", f"{coding} uuid xml asoc")


def of_heif(file: BinaryIO) -> Iterator[str]:
    """And of AVIF: the outermost boxes, the kinds of item, their links, and their properties."""
    kinds = [kind for kind, *_ in boxes.in_file(file)]
    meta = dict(boxes.readable(boxes.body_in(file, b"meta")[4:]))
    items = meta.get(b"iinf", b"\0")
    for _, item in boxes.readable(items[8 if items[0] else 6 :]):
        kinds.append(item[10:14] if item[:1] == b"\3" else item[8:12])
    properties = dict(boxes.readable(meta.get(b"iprp", b""))).get(b"ipco", b"")
    kinds += [kind for kind, _ in boxes.readable(meta.get(b"iref", b"")[4:] + properties)]
    if re.search(rb"auxC.{4}urn:(?!\S*(auxiliary:alpha|auxid:1\0))", properties, re.S):
        yield "depth maps, gain maps and mattes"
    coding = "ftyp meta mdat moov free av01 hvc1 grid iden dimg cdsc auxl auxC av1C hvcC ispe pixi"
    square = "pasp" if b"pasp\0\0\0\1\0\0\0\1" in properties else ""
    applied = "irot imir clap prem a1op a1lx lsel"
    yield from named(kinds, "box", f"{coding} {applied} {square} colr Exif mime")
