"""A quick pass over a video file, which decodes nothing and finds whether it is whole."""

import contextlib
import re
import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer
from av.video import VideoStream

from ..picture import FileError, Unsuited, check_size

DAMAGE = re.compile("prematurely|partial file|invalid as first byte|exceeds|Invalid length")
"""What demuxers log, and only log, as they pass over what they cannot read."""
SAMPLES = 32
"""Packets that are kept of each other stream, to try a container with."""
REORDERED = 16
"""No frame is stored further than this from where it is shown."""

_logging = threading.Lock()


class Stamp(NamedTuple):
    """A packet of the video."""

    pts: int | None
    dts: int | None
    is_key: bool
    is_hidden: bool


@dataclass
class PacketSurvey:
    is_broadcast: bool = False
    """Its format lets a recording start and stop anywhere, with its clock at any time."""
    stamps: list[Stamp] = field(default_factory=list)
    opening: bytes = b""
    """The start of the stream, where an encoder lists its settings."""
    samples: dict[int, list[tuple[bytes, int]]] = field(default_factory=lambda: defaultdict(list))
    """By stream: its first packets, and how long each lasts."""

    @property
    def before_key(self) -> int:
        return next((number for number, stamp in enumerate(self.stamps) if stamp.is_key), 0)

    @property
    def leading(self) -> list[Stamp]:
        """Shown before the first key frame and stored after it. They may need an earlier one."""
        first, *rest = self.stamps[self.before_key :][:REORDERED] or [Stamp(None, None, True, True)]
        if first.pts is None:
            return []
        return [stamp for stamp in rest if stamp.pts is None or stamp.pts < first.pts]

    def is_even(self, frames_a_tick: Fraction) -> bool:
        known = sorted(stamp.pts for stamp in self.stamps if stamp.pts is not None)
        return all(abs((pts - known[0]) * frames_a_tick - n) < 0.5 for n, pts in enumerate(known))


def surveyed(path: Path, most_pixels: float) -> PacketSurvey:
    with _logged() as log, container_of(path, most_pixels) as container:
        for _, _, message in log:  # The decoder forgets a size that it has refused.
            if size := re.search(r"Picture size (\d+)x(\d+)", message):
                check_size((int(size[1]), int(size[2])), 1, most_pixels)
        stream = main_stream(container)
        check_size((stream.height, stream.width), 1, most_pixels)
        found, end = PacketSurvey(container.format.name in ("mpegts", "mpeg")), 0
        for packet in container.demux():
            if packet.is_corrupt and not found.is_broadcast:  # There the decoder is the judge.
                raise FileError(f"it is truncated or corrupt after frame {len(found.stamps)}.")
            if packet.stream is stream and packet.size:
                if not found.opening:
                    found.opening = (stream.codec_context.extradata or b"") + bytes(packet)[:8192]
                end = (packet.dts or 0) + max(packet.duration or 1, 1)
                found.stamps.append(
                    Stamp(packet.pts, packet.dts, packet.is_keyframe, packet.is_discard)
                )
            elif packet.size and len(kept := found.samples[packet.stream.index]) < SAMPLES:
                kept.append((bytes(packet), packet.duration or 1))
        # An AVI counts the empty frames that stand for pauses, so its count is a length.
        cut = container.format.name == "avi" and end + 2 < stream.frames < 2**30
        complaint = next((message for _, _, message in log if DAMAGE.search(message)), None)
        if cut or complaint:
            reason = complaint.strip() if complaint else f"{end} of {stream.frames} frames"
            raise FileError(f"it is truncated or corrupt ({reason}).")
    return found


@contextlib.contextmanager
def _logged() -> Iterator[list[tuple[int, str, str]]]:
    """FFmpeg has one log for the whole process, so one file at a time has it."""
    with _logging:
        level = av.logging.get_level()
        av.logging.set_level(av.logging.ERROR)
        av.logging.set_skip_repeated(False)
        try:
            with av.logging.Capture() as log:
                yield log
        finally:
            av.logging.set_level(level)


def container_of(path: Path, most_pixels: float, device: HWAccel | None = None) -> InputContainer:
    # Opening decodes a frame. A playlist could name other hosts.
    options = {"max_pixels": str(int(min(most_pixels, 2**31 - 1))), "protocol_whitelist": "file"}
    return av.open(f"file:{path}", options=options, metadata_errors="replace", hwaccel=device)


def main_stream(container: InputContainer) -> VideoStream:
    cover = av.stream.Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover]
    if not streams:
        raise Unsuited("it holds no video.")
    if streams[0].codec_context is None:
        raise FileError("PyAV has no decoder for its video.")
    return streams[0]
