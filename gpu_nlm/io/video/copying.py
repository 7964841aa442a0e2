"""Copies the streams beside a video: sound, subtitles, covers, attachments and data."""

import math
from fractions import Fraction
from typing import Any

import av
from av import Packet
from av.container import OutputContainer
from av.stream import Stream as AvStream

from . import pixels, quicktime, traits
from .decoding import Source

PRIMING = 0.1
"""Seconds before its start that a decoder of sound may need."""


def is_made_anew(stream: AvStream) -> bool:
    """By the muxer, from the video's tag or from the chapters."""
    is_chapters = (
        stream.metadata.get("handler_name") == "SubtitleHandler" or stream.discard.name == "all"
    )
    return stream.type == "data" and ("timecode" in stream.metadata or is_chapters)


def is_cover(stream: AvStream) -> bool:
    return bool(stream.disposition & av.stream.Disposition.attached_pic)


def describe(copy: AvStream, stream: AvStream) -> None:
    copy.metadata.update(traits.tags(stream))
    copy.disposition = stream.disposition


class Copier:
    def __init__(self, container: OutputContainer, muxer: str, origin: Fraction) -> None:
        """`origin` is the source's time at the output's start."""
        self._container, self._muxer, self._origin = container, muxer, origin
        self._copies: dict[int, Any] = {}
        self._times: dict[int, int] = {}

    def add(self, stream: AvStream, source: Source) -> None:
        if self._muxer == "matroska" and is_cover(stream):  # As a stream it would be a track.
            kind = "jpeg" if stream.codec.name == "mjpeg" else stream.codec.name
            name = stream.metadata.get("filename", f"cover.{kind.replace('jpeg', 'jpg')}")
            (picture, _), *_ = source.survey.samples[stream.index]
            attached = self._container.add_attachment(name, f"image/{kind}", picture)
            return attached.metadata.update(traits.tags(stream))
        copy: Any = self._container.add_stream_from_template(stream, opaque=True)
        describe(copy, stream)
        self._copies[stream.index] = copy
        if stream.type != "audio":
            return None
        if copy.layout.name == f"{copy.channels} channels" and copy.channels <= 2:
            copy.codec_context.layout = "stereo" if copy.channels == 2 else "mono"
        if self._muxer == "avi" and stream.codec.canonical_name in ("mp3", "ac3"):
            copy.codec_context.options = {"block_align": "0"}  # So that its header counts frames.
            copy.codec_context.open()
        return None

    def copy(self, packet: Packet, index: int) -> None:
        """Of the source's stream with that index."""
        if (copy := self._copies.get(index)) is None or self._is_trimmed(packet):
            return
        pixels.delay(packet, -self._origin)
        if packet.dts is not None and copy.type == "audio":
            # Some files give packets equal times, which a muxer refuses. Those move on by a tick.
            tick = max(math.ceil(copy.time_base / packet.time_base), 1)
            if (late := self._times.get(index, packet.dts - tick) + tick - packet.dts) > 0:
                packet.dts += late
                packet.pts = packet.dts
            self._times[index] = packet.dts
        packet.stream = copy
        self._container.mux(packet)

    def _is_trimmed(self, packet: Packet) -> bool:
        """An edit list hides it. Only another one can hide a lead-in again."""
        if not packet.is_discard or packet.pts is None or packet.stream.type != "audio":
            return False
        time = packet.pts * packet.time_base
        return time > 0 or (time < -PRIMING and self._muxer not in quicktime.MUXERS)
