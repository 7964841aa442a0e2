"""Reads a video file through PyAV."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer
from av.stream import Stream as AvStream
from av.video import VideoFrame, VideoStream

from ..picture import FileError
from . import pixels, traits
from .clip import Clip, Frame, Samples
from .survey import PacketSurvey, container_of, main_stream, surveyed
from .y4m import USUAL_RATE

EXACT = ("h264", "hevc", "vp9", "av1")
"""Their standards fix every decoded pixel."""
GPU_FORMATS = ("yuv420p", "yuv420p10le")
STEADY = (-0.5, 10)
"""Seconds from one packet to the next. Any other step is a jump of a broadcast's clock."""

Decoded = tuple[VideoFrame, list[av.Packet]]
"""A frame, with the other streams' packets up to the next, or up to the end."""
Note = Callable[[str], None]


@dataclass(frozen=True)
class Source:
    """What a writer needs of the file beside its frames."""

    path: Path
    container: InputContainer
    stream: VideoStream
    first: VideoFrame
    """Frame, as it was decoded."""
    survey: PacketSurvey
    even: bool
    """Whether the frames come at one rate."""
    traits: traits.Traits

    @property
    def others(self) -> list[AvStream]:
        return [stream for stream in self.container.streams if stream is not self.stream]

    @property
    def is_quicktime(self) -> bool:
        return self.container.format.name.startswith("mov")

    def beyond_y4m(self) -> list[str]:
        lost = [f"{stream.type} stream {stream.index}" for stream in self.others]
        lost += [name for name in self.traits if name not in traits.IN_Y4M]
        return lost if self.even else [*lost, "uneven time stamps"]


@contextlib.contextmanager
def opened(path: Path, most_pixels: float, device: int | None) -> Iterator[Clip]:
    notes: list[str] = []

    def note(text: str) -> None:
        if text not in notes:
            notes.append(text)

    def started(accelerator: HWAccel | None = None) -> tuple[VideoStream, Iterator[Decoded]]:
        container = stack.enter_context(container_of(path, most_pixels, accelerator))
        stream = main_stream(container)
        decoded = _decoded(container, stream, survey, note)
        return stream, stack.enter_context(contextlib.closing(decoded))

    with contextlib.ExitStack() as stack:
        with _refusing():
            survey = surveyed(path, most_pixels)
            stream, decoded = started()
        if (start := next(decoded, None)) is None:
            raise FileError("it is truncated or corrupt: it holds no frame.")
        first = start[0]
        if device is not None and _suits_a_gpu(stream, first):
            # If that fails in any way, the software's frames go on.
            with contextlib.suppress(av.FFmpegError, FileError, RuntimeError, ValueError):
                again, own = started(HWAccel("cuda", str(device), allow_software_fallback=False))
                planar = ((frame.reformat(format=first.format.name), more) for frame, more in own)
                if there := next(planar, None):
                    stream, start, decoded = again, there, planar
        if (samples := pixels.samples_of(first.format)) is None:
            raise FileError(f"its pixel format, {first.format.name}, is not supported.")
        container, rate = stream.container, stream.guessed_rate or stream.average_rate or USUAL_RATE
        assert isinstance(container, InputContainer)
        assert stream.time_base
        found, even = traits.of(container, stream, first), survey.is_even(rate * stream.time_base)
        clip = Clip(
            iter(()),
            first.height,
            first.width,
            samples,
            rate,
            sum(not stamp.is_hidden for stamp in survey.stamps),
            found.get("aspect ratio"),
            found.get("field order", "p"),
            {pixels.FULL: True, pixels.LIMITED: False}.get(first.color_range),
            found.get("chroma siting"),
            source=Source(path, container, stream, first, survey, even, found),
            notes=notes,
        )
        if first.format.has_palette:
            note("its palette is expanded")
        if survey.before_key or (first.key_frame and any(not s.is_hidden for s in survey.leading)):
            note("it starts with frames that need earlier ones, and those are left out")
        clip.frames = _frames(itertools.chain([start], decoded), clip, samples)
        yield clip


def _suits_a_gpu(stream: VideoStream, first: VideoFrame) -> bool:
    """Where its decoder gives the very same pixels, and the frames carry nothing else."""
    is_plain = not (first.interlaced_frame or stream.metadata.get("alpha_mode"))
    return is_plain and stream.codec.canonical_name in EXACT and first.format.name in GPU_FORMATS


@contextlib.contextmanager
def _refusing(where: str = "") -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise FileError(f"it is truncated or corrupt{where} ({error.strerror}).") from error


def _decoded(
    container: InputContainer, stream: VideoStream, survey: PacketSurvey, note: Note
) -> Generator[Decoded, None, None]:
    decoder = stream.codec_context
    if {key.lower(): value for key, value in stream.metadata.items()}.get("alpha_mode") == "1":
        # FFmpeg's own decoders would pass over the alpha.
        with_alpha = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(stream.codec.name)
        decoder = av.CodecContext.create(with_alpha, "r") if with_alpha else decoder
    decoder.thread_type = "AUTO"
    if not (survey.is_broadcast or survey.before_key or survey.leading):
        # Where a recording was cut, this would refuse its ends. Frames still say if they are bad.
        decoder.options = {"err_detect": "crccheck+explode"}
    packets = _steady(container.demux(), note) if survey.is_broadcast else container.demux()
    try:
        yield from _with_packets(packets, stream, decoder, survey, note)
    finally:
        # Its threads must be idle when it is freed: one that logs an error needs the GIL.
        if decoder.is_open:
            decoder.flush_buffers()


def _steady(packets: Iterator[av.Packet], note: Note) -> Iterator[av.Packet]:
    """Where recordings were joined, the later one's clock is set to follow the earlier."""
    shift, last = Fraction(0), dict[int, tuple[Fraction, Fraction]]()
    for packet in packets:
        if packet.dts is not None and packet.stream.type in ("video", "audio"):
            time = packet.dts * packet.time_base + shift
            before, step = last.get(packet.stream.index, (time, Fraction(0)))
            if not STEADY[0] < time - before < STEADY[1]:
                note("its clock jumps, so the parts are timed one after the other")
                shift, time = shift + before + step - time, before + step
            last[packet.stream.index] = time, time - before
        pixels.delay(packet, shift)
        yield packet


def _with_packets(
    demuxed: Iterator[av.Packet],
    stream: VideoStream,
    decoder: av.CodecContext,
    survey: PacketSurvey,
    note: Note,
) -> Iterator[Decoded]:
    held, packets, count, read, before_key = None, [], 0, 0, survey.before_key
    while True:
        with _refusing(f" near frame {count}"):
            if (packet := next(demuxed, None)) is None:
                break
            read += packet.stream is stream
            frames = decoder.decode(packet) if packet.stream is stream and read > before_key else []
        if packet.stream is not stream and packet.size:
            packets.append(packet)
        for frame in frames:
            if frame.is_corrupt and survey.is_broadcast and read >= len(survey.stamps):
                note("it ends within a frame, which is left out")
                continue
            if frame.is_corrupt:
                raise FileError(f"it is corrupt at frame {count}.")
            if held is not None:
                yield held, packets
                packets = []
            held, count = frame, count + 1
    if held is not None:
        yield held, packets


def _frames(decoded: Iterator[Decoded], clip: Clip, samples: Samples) -> Iterator[Frame]:
    """A raw stream has no time stamps, and an AVI has only those of decoding."""
    source = clip.source
    time_base = source.stream.time_base
    step = max(round(1 / (clip.rate * time_base)), 1)
    counted = source.container.format.name == "avi" and source.stream.has_b_frames
    stored = (stamp.dts for stamp in source.survey.stamps[source.survey.before_key :])
    last = None
    for frame, packets in decoded:
        if counted:
            frame.pts, frame.duration = next(stored, None), step
        if frame.pts is None:
            frame.pts, frame.duration = 0 if last is None else last + step, step
        frame.time_base, last = time_base, frame.pts
        ready = pixels.planar(frame, clip, samples)
        ready.packets = packets
        yield ready
