"""Reads a video file through PyAV, after a quick pass that finds whether it is whole."""

import contextlib
import itertools
import re
import threading
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer
from av.stream import Stream as AvStream
from av.video import VideoFrame, VideoStream

from ..picture import FileError, check_size
from . import pixels, traits
from .clip import Clip, Frame
from .y4m import USUAL_RATE

DAMAGE = re.compile("prematurely|partial file|invalid as first byte|exceeds|Invalid length")
"""What demuxers log, and only log, as they pass over what they cannot read."""

EXACT = ("h264", "hevc", "vp9", "av1")
"""Their standards fix every decoded pixel."""
GPU_FORMATS = ("yuv420p", "yuv420p10le")

Decoded = tuple[VideoFrame, list[av.Packet]]
"""A frame, with the other streams' packets up to the next, or up to the end."""

_logging = threading.Lock()


@dataclass(frozen=True)
class Source:
    """What a writer needs of the file beside its frames."""

    container: InputContainer
    stream: VideoStream
    first: VideoFrame
    """Frame, as it was decoded."""
    opening: bytes
    """The start of the stream, where an encoder lists its settings."""
    even: bool
    """Whether the frames come at one rate."""
    traits: dict[str, Any]

    @property
    def others(self) -> list[AvStream]:
        return [stream for stream in self.container.streams if stream is not self.stream]

    def beyond_y4m(self) -> list[str]:
        lost = [f"{stream.type} stream {stream.index}" for stream in self.others]
        lost += [name for name in self.traits if name not in traits.IN_Y4M]
        return lost if self.even else [*lost, "uneven time stamps"]


@contextlib.contextmanager
def opened(path: Path, most_pixels: float, device: int | None) -> Iterator[Clip]:
    with _refusing():
        times, opening = _survey(path, most_pixels)
        container = _open(path, most_pixels)
    with contextlib.ExitStack() as stack:
        stream = _main_stream(stack.enter_context(container))
        decoded = stack.enter_context(contextlib.closing(_decoded(container, stream)))
        start = next(decoded, None)
        if start is None:
            raise FileError("it is truncated or corrupt: it holds no frame.")
        first = start[0]
        if device is not None and _suits_a_gpu(stream, first):
            on_gpu = _on_gpu(stack, path, most_pixels, device, first.format.name)
            if on_gpu is not None:
                container, stream, start, decoded = on_gpu
        if (samples := pixels.samples_of(first.format)) is None:
            raise FileError(f"its pixel format, {first.format.name}, is not supported.")
        rate = stream.guessed_rate or stream.average_rate or USUAL_RATE
        found = traits.of(container, stream, first)
        clip = Clip(
            iter(()),
            first.height,
            first.width,
            samples,
            rate,
            len(times),
            found.get("aspect ratio"),
            found.get("field order", "p"),
            {pixels.FULL: True, pixels.LIMITED: False}.get(first.color_range),
            source=Source(container, stream, first, opening, _is_even(times, rate), found),
        )
        if first.format.has_palette:
            clip.note("its palette is expanded")
        clip.frames = _frames(itertools.chain([start], decoded), clip)
        yield clip


def _suits_a_gpu(stream: VideoStream, first: VideoFrame) -> bool:
    """Where its decoder gives the very same pixels, and the frames carry nothing else."""
    is_plain = not (first.interlaced_frame or stream.metadata.get("alpha_mode"))
    return is_plain and stream.codec.canonical_name in EXACT and first.format.name in GPU_FORMATS


def _on_gpu(
    stack: contextlib.ExitStack, path: Path, most_pixels: float, device: int, format: str
) -> tuple[InputContainer, VideoStream, Decoded, Generator[Decoded, None, None]] | None:
    """The file opened again, with its first frame and the rest. None if that fails in any way."""
    with contextlib.suppress(av.FFmpegError, FileError, RuntimeError, ValueError, StopIteration):
        accelerator = HWAccel("cuda", str(device), allow_software_fallback=False)
        container = stack.enter_context(_open(path, most_pixels, accelerator))
        stream = _main_stream(container)
        decoded = stack.enter_context(contextlib.closing(_decoded(container, stream)))
        planar = ((frame.reformat(format=format), packets) for frame, packets in decoded)
        return container, stream, next(planar), planar
    return None


def _open(path: Path, most_pixels: float, accelerator: HWAccel | None = None) -> InputContainer:
    # Opening decodes a frame. A playlist could name other hosts.
    options = {"max_pixels": str(int(min(most_pixels, 2**31 - 1))), "protocol_whitelist": "file"}
    return av.open(f"file:{path}", options=options, metadata_errors="replace", hwaccel=accelerator)


def _main_stream(container: InputContainer) -> VideoStream:
    cover = av.stream.Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover]
    if not streams:
        raise FileError("it holds no video.")
    if streams[0].codec_context is None:
        raise FileError("PyAV has no decoder for its video.")
    return streams[0]


@contextlib.contextmanager
def _refusing(where: str = "") -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise FileError(f"it is truncated or corrupt{where} ({error.strerror}).") from error


def _survey(path: Path, most_pixels: float) -> tuple[list[Fraction | None], bytes]:
    """The time of each frame, and the first bytes of the stream. Nothing is decoded."""
    times: list[Fraction | None] = []
    opening, end = b"", 0
    with _logged() as log, _open(path, most_pixels) as container:
        for _, _, message in log:  # The decoder forgets a size that it has refused.
            if size := re.search(r"Picture size (\d+)x(\d+)", message):
                check_size((int(size[1]), int(size[2])), 1, most_pixels)
        stream = _main_stream(container)
        check_size((stream.height, stream.width), 1, most_pixels)
        for packet in container.demux():
            if packet.is_corrupt:
                raise FileError(f"it is truncated or corrupt after frame {len(times)}.")
            if packet.stream is stream and packet.size:
                opening = opening or (stream.codec_context.extradata or b"") + bytes(packet)[:8192]
                end = (packet.dts or 0) + max(packet.duration or 1, 1)
                times.append(None if packet.pts is None else packet.pts * packet.time_base)
        # An AVI counts the empty frames that stand for pauses, so its count is a length.
        cut = container.format.name == "avi" and end + 2 < stream.frames < 2**30
        complaint = next((message for _, _, message in log if DAMAGE.search(message)), None)
        if cut or complaint:
            reason = complaint.strip() if complaint else f"{end} of {stream.frames} frames"
            raise FileError(f"it is truncated or corrupt ({reason}).")
    return times, opening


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


def _is_even(times: list[Fraction | None], rate: Fraction) -> bool:
    known = sorted(time for time in times if time is not None)
    return all(abs((time - known[0]) * rate - number) < 0.5 for number, time in enumerate(known))


def _decoded(container: InputContainer, stream: VideoStream) -> Generator[Decoded, None, None]:
    decoder = stream.codec_context
    if {key.lower(): value for key, value in stream.metadata.items()}.get("alpha_mode") == "1":
        # FFmpeg's own decoders would pass over the alpha.
        with_alpha = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(stream.codec.name)
        decoder = av.CodecContext.create(with_alpha, "r") if with_alpha else decoder
    decoder.thread_type = "AUTO"
    decoder.options = {"err_detect": "crccheck+explode"}  # Rather than conceal damage.
    try:
        yield from _with_packets(container, stream, decoder)
    finally:
        # Its threads must be idle when it is freed: one that logs an error needs the GIL.
        if decoder.is_open:
            decoder.flush_buffers()


def _with_packets(
    container: InputContainer, stream: VideoStream, decoder: av.CodecContext
) -> Iterator[Decoded]:
    held, packets, count = None, [], 0
    demuxed = container.demux()
    while True:
        with _refusing(f" near frame {count}"):
            if (packet := next(demuxed, None)) is None:
                break
            frames = decoder.decode(packet) if packet.stream is stream else []
        if packet.stream is not stream and packet.size:
            packets.append(packet)
        for frame in frames:
            if frame.is_corrupt:
                raise FileError(f"it is corrupt at frame {count}.")
            if held is not None:
                yield held, packets
                packets = []
            held, count = frame, count + 1
    if held is not None:
        yield held, packets


def _frames(decoded: Iterator[Decoded], clip: Clip) -> Iterator[Frame]:
    """A raw stream has no time stamps, and an AVI has only those of decoding."""
    time_base = clip.source.stream.time_base
    step = max(round(1 / (clip.rate * time_base)), 1)
    counted = clip.source.container.format.name == "avi" and clip.source.stream.has_b_frames
    last = None
    for frame, packets in decoded:
        if counted or frame.pts is None:
            frame.pts, frame.duration = 0 if last is None else last + step, step
        frame.time_base, last = time_base, frame.pts
        ready = pixels.planar(frame, clip)
        ready.packets = packets
        yield ready
