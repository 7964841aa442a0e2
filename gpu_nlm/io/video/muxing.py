"""Writes a video file through PyAV: the frames encoded anew, and all else as it was."""

import contextlib
import io
import math
import struct
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import BinaryIO, NamedTuple, cast

import av
from av.container import OutputContainer
from av.stream import Stream as AvStream
from av.video import VideoFrame

from .. import records
from ..picture import FileError
from . import copying, encoders, matroska, pixels, quicktime, traits
from .clip import Clip, Encoding, Frame
from .survey import main_stream

MP4_TAGS = {"title", "artist", "album", "album_artist", "date", "comment", "genre", "copyright"}
MP4_TAGS |= {"composer", "description", "creation_time", "location", "location-eng"}
"""Those that players look for in their usual place. Any others need another form for all."""
COUNTING = ("avi", "h264", "hevc", "mxf")
"""Muxers that number the frames, and keep no time stamps."""


class Target(NamedTuple):
    muxer: str
    options: dict[str, str]
    choice: encoders.Choice

    def opened(self, file: object) -> OutputContainer:
        return av.open(file, "w", format=self.muxer, container_options=dict(self.options))


@contextlib.contextmanager
def writing(
    clip: Clip, file: BinaryIO, muxer: str, encoding: Encoding
) -> Iterator[Callable[[Frame], None]]:
    """`muxer` may have options after it, as in "mpegts mpegts_m2ts_mode=1"."""
    muxer, *settings = muxer.split()
    options = dict(setting.split("=") for setting in settings)
    if muxer in quicktime.MUXERS and _needs_keyed_tags(clip):
        options["movflags"] = "use_metadata_tags"
    target = Target(muxer, options, encoders.choose(clip, encoding, muxer))
    clip.encoded_as = str(target.choice)
    container = target.opened(_Quiet(file))
    try:
        others = _held_streams(clip, target)
        writer = Writer(clip, container, target, others)
        yield writer.write
        writer.finish()
    except BaseException as error:
        with contextlib.suppress(av.FFmpegError, OSError):
            container.close()
        if isinstance(error, av.FFmpegError) and not isinstance(error, OSError):
            raise FileError(f"it cannot be written as {muxer}: {error.strerror}.") from error
        raise
    if clip.aspect and _needs_display_size(clip, muxer):
        shape = clip.aspect * clip.width / clip.height
        times = -(-clip.height // shape.denominator)
        matroska.set_display_size(file, shape.numerator * times, shape.denominator * times)
    if clip.source and clip.source.is_quicktime and muxer in quicktime.MUXERS:
        with clip.source.path.open("rb") as original:
            quicktime.carry_over(original, file)
    _name_losses(clip, file, muxer, others)


class _Quiet:
    """PyAV prints a traceback for each error of a file after the first, so only that is raised."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._failed = file, False

    def write(self, data: bytes) -> int:
        return self._unless_failed(lambda: self._file.write(data))

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._unless_failed(lambda: self._file.seek(offset, whence))

    def tell(self) -> int:
        return self._file.tell()

    def _unless_failed(self, operation: Callable[[], int]) -> int:
        try:
            return 0 if self._failed else operation()
        except OSError:
            self._failed = True
            raise


def _needs_keyed_tags(clip: Clip) -> bool:
    if clip.source and clip.source.is_quicktime:  # All its other tags are carried over as boxes.
        with clip.source.path.open("rb") as original:
            return quicktime.has_keyed_tags(original)
    return bool(clip.source and set(traits.tags(clip.source.container)) - MP4_TAGS)


def _needs_display_size(clip: Clip, muxer: str) -> bool:
    return muxer in ("matroska", "webm") and clip.aspect not in (None, 1)


class Writer:
    def __init__(
        self, clip: Clip, container: OutputContainer, target: Target, others: list[AvStream]
    ) -> None:
        self._clip, self._container = clip, container
        self._muxer, self._choice, source = target.muxer, target.choice, clip.source
        self._durations: dict[int | None, int | None] = {}
        self._last: int | None = None
        self._count, self._origin = 0, Fraction(0)
        if source and source.survey.is_broadcast and self._muxer != "mpegts":
            self._origin = Fraction(source.container.start_time or 0, av.time_base)
            if self._muxer in (*COUNTING, "vob") and source.first.pts is not None:
                first = source.first.pts * source.stream.time_base  # It is to fall on a frame.
                self._origin = first - math.ceil((first - self._origin) * clip.rate) / clip.rate
        self._copier = copying.Copier(container, self._muxer, self._origin)
        # The streams keep their order, but in MXF the video has to be the first.
        earlier = [s for s in others if s.index < source.stream.index and self._muxer != "mxf"]
        for stream in earlier:
            self._copier.add(stream, source)
        self._add_video()
        for stream in others[len(earlier) :]:
            self._copier.add(stream, source)
        if source:
            container.metadata.update(traits.tags(source.container))
            container.set_chapters(source.container.chapters())

    def write(self, frame: Frame) -> None:
        clip = self._clip
        if not self._count:
            self._start()
        picture = frame.native if clip.source else pixels.from_y4m(frame, clip, self._count)
        self._count += 1
        self._stamp(picture)
        picture.pict_type = av.video.frame.PictureType.NONE  # The encoder chooses anew.
        self._encode(encoders.converted(picture, self._choice, clip))
        for packet in frame.packets:
            self._copier.copy(packet, packet.stream.index)

    def rehearse(self, others: list[AvStream]) -> None:
        """Writes a blank frame, and the first packets of the other streams."""
        self._start()
        blank = VideoFrame(self._clip.width, self._clip.height, self._choice.format)
        for plane in blank.planes:
            plane.update(bytes(plane.buffer_size))
        blank.pts, blank.time_base = 0, self._time_base
        self._encode(blank)
        for stream in others:
            time = round(self._origin / stream.time_base) if stream.time_base else 0
            for data, duration in self._clip.source.survey.samples[stream.index]:
                packet = av.Packet(data)
                packet.pts, packet.dts, packet.duration = time, time, duration
                packet.time_base, packet.is_keyframe = stream.time_base, True
                self._copier.copy(packet, stream.index)
                time += duration
        self.finish()

    def finish(self) -> None:
        self._encode(None)
        self._container.close()

    def _start(self) -> None:
        tags = self._container.metadata
        key = next((key for key in tags if key.lower() == "comment"), "comment")
        if comment := records.in_place_of_old(tags.get(key, ""), self._clip.record):
            tags[key] = comment
        self._container.start_encoding()

    def _add_video(self) -> None:
        clip, choice, source = self._clip, self._choice, self._clip.source
        self._time_base: Fraction = source.stream.time_base if source else 1 / clip.rate
        coarse = choice.encoder.startswith("mpeg") and self._time_base.denominator >= 2**16
        if self._muxer in COUNTING or coarse:
            self._time_base = 1 / clip.rate
        self._video = cast(av.VideoStream, self._container.add_stream(choice.encoder, clip.rate))
        self._video.time_base = self._time_base
        encoders.configure(self._video.codec_context, choice, clip, self._time_base)
        if self._muxer == "avi":  # It has no time stamps to put frames back in order by.
            self._video.codec_context.max_b_frames = 0
        for stream in source.others if source else []:
            if copying.is_made_anew(stream) and "reel_name" in stream.metadata:
                self._video.metadata["reel_name"] = stream.metadata["reel_name"]
        if source:
            copying.describe(self._video, source.stream)
        if _needs_display_size(clip, self._muxer):
            self._video.metadata["title"] = self._video.metadata.get("title", "") + matroska.SPARE
        if matrix := source and source.traits.get("rotation"):
            self._video.set_display_matrix(struct.unpack("9i", matrix))
        if self._muxer in ("mp4", "mov") and choice.encoder == "libx265":
            self._video.codec_context.codec_tag = "hvc1"  # Apple's players take no other.

    def _stamp(self, picture: VideoFrame) -> None:
        assert picture.time_base is not None
        assert picture.pts is not None
        scale = picture.time_base / self._time_base
        exact = (picture.pts - round(self._origin / picture.time_base)) * scale
        stamp = round(exact) if self._last is None else max(round(exact), self._last + 1)
        if abs(stamp - exact) * self._time_base > 0.001 or (stamp != exact and scale == 1):
            self._clip.note("some time stamps are moved, to ones that the output can hold")
        usual = 1 / (self._clip.rate * self._time_base)
        self._durations[stamp] = max(round(picture.duration * scale or usual), 1)
        picture.pts, picture.time_base, self._last = stamp, self._time_base, stamp

    def _encode(self, picture: VideoFrame | None) -> None:
        for packet in self._video.encode(picture):
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            if picture is None and self._count <= 2:  # x265 leaves these unset in so short a clip.
                packet.dts = packet.pts
            self._container.mux(packet)


def _held_streams(clip: Clip, target: Target) -> list[AvStream]:
    """Muxers object as they start or as they end, or garble in silence. So it is tried first."""
    others = [s for s in clip.source.others if not copying.is_made_anew(s)] if clip.source else []
    held = others
    if not (others and _can_hold(clip, target, others)):
        _rehearsed(clip, target, [])  # If the video itself is refused, that is the error.
        held = []
        for stream in others:
            held += [stream] if _can_hold(clip, target, [*held, stream]) else []
    for stream in others:
        what = f"its {stream.type} stream {stream.index}"
        if kind := _kind(stream, clip.source.path.open("rb")):
            what += f" ({kind})"
        if stream not in held:
            clip.note(f"{target.muxer} cannot hold {what}, so it is left out")
        elif stream.type == "video" and not copying.is_cover(stream):
            clip.note(f"{what} is copied, and not denoised")
    return held


def _rehearsed(clip: Clip, target: Target, others: list[AvStream]) -> bytes:
    with target.opened(file := io.BytesIO()) as container:
        Writer(clip, container, target, others).rehearse(others)
    return file.getvalue()


def _can_hold(clip: Clip, target: Target, others: list[AvStream]) -> bool:
    try:
        data = _rehearsed(clip, target, others)
        with av.open(io.BytesIO(data), "r", metadata_errors="replace") as written:
            found = [(stream.type, _kind(stream, io.BytesIO(data))) for stream in written.streams]
    except (ValueError, av.FFmpegError):
        return False
    wanted = [(stream.type, _kind(stream, clip.source.path.open("rb"))) for stream in others]
    wanted.append(("video", av.Codec(target.choice.encoder, "w").canonical_name))
    return all(found.count(one) >= wanted.count(one) for one in wanted)


def _kind(stream: AvStream, file: BinaryIO) -> str:
    """Its codec, or what an MP4 calls its samples. The file that it is in is closed."""
    with file:
        if stream.codec_context is not None:
            return stream.codec.canonical_name
        kinds = quicktime.sample_kinds(file)
    return kinds[stream.index].decode("latin-1") if stream.index < len(kinds) else ""


def _name_losses(clip: Clip, file: BinaryIO, muxer: str, others: list[AvStream]) -> None:
    """By reading the result, as what survives depends on both the codec and the container."""
    source = clip.source
    if source is None:
        own = {"aspect ratio": clip.aspect, "field order": clip.scan.replace("m", "t")}
        said = {name: value for name, value in own.items() if value not in (None, 1, "p")}
        said |= {"range": "full"} if clip.full_range else {}
    else:
        said = source.traits | traits.of_streams([source.stream, *others])
        said |= {} if source.even or muxer not in COUNTING[1:] else {"uneven time stamps": ""}
        with source.path.open("rb") as original:
            said |= dict.fromkeys(quicktime.contents(original) if source.is_quicktime else (), "")
    file.flush()
    found = dict.fromkeys(quicktime.contents(file) if muxer in quicktime.MUXERS else (), "")
    file.seek(0)
    with av.open(file, "r", metadata_errors="replace") as written:
        stream = main_stream(written)
        found |= traits.of(written, stream, next(written.decode(stream)))
        found |= traits.of_streams(written.streams)
    if lost := traits.lost(said, found):
        clip.note(f"{clip.encoded_as.split()[0]} in {muxer} does not keep its {', '.join(lost)}")
