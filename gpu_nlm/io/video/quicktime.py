"""Carries over the boxes of an MP4 or MOV that FFmpeg does not write, and lists them all."""

from collections.abc import Callable, Iterator
from typing import BinaryIO

from .. import boxes
from ..contents import named

MUXERS = ("mp4", "mov", "3gp")
XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
"""The start of the `uuid` box that holds it."""
OF_THE_PICTURE = (b"clap", b"st3d", b"sv3d", b"mdcv", b"clli", b"amve")
"""Those of a sample entry that stay true when the frames are encoded again."""
OF_THE_WRITER = (b"\xa9swr", b"\xa9too", b"\xa9enc", b"\xa9cmt", b"chpl", b"free")
VIDEO_ENTRY = 78
"""Bytes before a video sample entry's own boxes."""


def has_keyed_tags(file: BinaryIO) -> bool:
    """Whether its tags have names of any length, as FFmpeg can write them."""
    return bool(_within(_within(boxes.body_in(file, b"moov"), b"udta", b"meta")[4:], b"keys"))


def sample_kinds(file: BinaryIO) -> list[bytes]:
    """The kind of each track's samples, in the order of the streams."""
    return [_entry(track)[0] for track in _tracks(boxes.body_in(file, b"moov"))]


def contents(file: BinaryIO) -> Iterator[str]:
    movie = boxes.body_in(file, b"moov")
    entry = next((_entry(track)[1] for track in _tracks(movie) if _is_video(track)), b"")
    kinds = [kind for kind, *_ in boxes.in_file(file)]
    for body in (movie, entry[VIDEO_ENTRY:]):
        kinds += [kind for kind, _ in boxes.readable(body)]
    layout = "ftyp styp moov mdat moof mfra sidx free skip wide mvhd mvex trak iods udta"
    coding = "avcC hvcC av1C vpcC esds glbl d263 btrt ACLR APRG ARES"
    return named(kinds, "box", f"{layout} {coding} colr pasp fiel mdcv clli amve chrm")


def carry_over(source: BinaryIO, file: BinaryIO) -> None:
    """The output's `moov` is its last box, so it can grow and move no sample."""
    old, new = (boxes.body_in(one, b"moov") for one in (source, file))
    picture = next((_entry(track)[1] for track in _tracks(old) if _is_video(track)), b"")
    said = [box for box in boxes.readable(picture[VIDEO_ENTRY:]) if box[0] in OF_THE_PICTURE]
    video = next(track for track in _tracks(new) if _is_video(track))

    def described(table: bytes) -> bytes:
        kind, entry = boxes.readable(table[8:])[0]
        more = entry[:VIDEO_ENTRY] + _with(entry[VIDEO_ENTRY:], said)
        return table[:8] + _joined([(kind, more)])

    track = _changed(video, (b"mdia", b"minf", b"stbl", b"stsd"), described)
    new = _joined([(k, track if body == video else body) for k, body in boxes.readable(new)])
    new = _with(new, [(b"udta", b""), *(box for box in boxes.readable(old) if box[0] == b"meta")])
    new = _changed(new, (b"udta",), lambda own: _with_tags(own, _within(old, b"udta")))
    after = []
    for kind, _, start, end in list(boxes.in_file(source)):
        source.seek(start)
        if kind == b"uuid" and source.read(len(XMP)) == XMP:
            after.append((kind, XMP + source.read(end - start - len(XMP))))
    file.seek(next(start for kind, start, *_ in boxes.in_file(file) if kind == b"moov"))
    file.write(_joined([(b"moov", new), *after]))
    file.truncate()


def _with_tags(own: bytes, old: bytes) -> bytes:
    """Both are `udta` boxes, with tags of their own and a list of more."""
    lists = [_within(body, b"meta")[4:] for body in (own, old)]
    if not any(_within(body, b"keys") for body in lists):
        items = boxes.readable(_within(lists[1], b"ilst"))
        more = _changed(lists[0], (b"ilst",), lambda known: _with(known, items))
        own = _changed(own, (b"meta",), lambda meta: meta[:4] + more)
    return _with(own, boxes.readable(old))


def _with(body: bytes, more: list[boxes.Box]) -> bytes:
    """With the boxes of the kinds that it lacks."""
    own = boxes.readable(body)
    known = {*OF_THE_WRITER, *(kind for kind, _ in own)}
    added = [box for box in more if box[0] not in known]
    return _joined(own + added) if added else body


def _changed(body: bytes, path: tuple[bytes, ...], change: Callable[[bytes], bytes]) -> bytes:
    if not path:
        return change(body)
    inner = boxes.readable(body)
    return _joined([(k, _changed(b, path[1:], change) if k == path[0] else b) for k, b in inner])


def _within(body: bytes, *path: bytes) -> bytes:
    for wanted in path:
        body = next((inner for kind, inner in boxes.readable(body) if kind == wanted), b"")
    return body


def _tracks(movie: bytes) -> list[bytes]:
    return [body for kind, body in boxes.readable(movie) if kind == b"trak"]


def _is_video(track: bytes) -> bool:
    return _within(track, b"mdia", b"hdlr")[8:12] == b"vide"


def _entry(track: bytes) -> boxes.Box:
    table = _within(track, b"mdia", b"minf", b"stbl", b"stsd")
    return next(iter(boxes.readable(table[8:])), (b"", b""))


def _joined(all: list[boxes.Box]) -> bytes:
    return b"".join(boxes.joined(all))
