"""Keeps XMP true to the file that it goes into. All else in it stays byte for byte."""

import re

POINTERS = {
    rb"http://ns\.adobe\.com/hdr-gain-map/1\.0/": rb"\w+",
    rb"http://ns\.apple\.com/HDRGainMap/1\.0/": rb"\w+",
    rb"http://ns\.google\.com/photos/(?:dd/)?1\.0/(?:container|depthmap|image|device)/?": rb"\w+",
    rb"http://ns\.google\.com/photos/1\.0/camera/": rb"(?:MicroVideo|MotionPhoto)\w*",
    rb"http://ns\.adobe\.com/xmp/note/": rb"HasExtendedXMP",
}
"""By namespace, the properties that tell of images and videos beside the picture."""

_VALUE = rb"""\s*=\s*(?:"[^"]*"|'[^']*')"""


def without_pointers(xmp: bytes) -> bytes:
    """Gain maps, depth maps and a motion photo's video are never written again."""
    for space, names in POINTERS.items():
        for prefix in re.findall(rb"""xmlns:([\w.-]+)\s*=\s*["']%s["']""" % space, xmp):
            name = re.escape(prefix) + b":" + names
            xmp = re.sub(rb"<(%s)\b[^<>]*?(?:/>|>.*?</\1\s*>)" % name, b"", xmp, flags=re.S)
            xmp = re.sub(rb"\s" + name + _VALUE, b"", xmp)
    return xmp


def upright(xmp: bytes) -> bytes:
    """For pixels that have been turned already."""
    return re.sub(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""", rb"\g<1>1", xmp)
