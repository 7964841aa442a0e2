"""Writes a video file through PyAV: the frames encoded anew, and all else as it was."""

import contextlib
import io
import math
import struct
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, BinaryIO, cast

import av
from av import Packet
from av.container import OutputContainer
from av.stream import Stream as AvStream
from av.video import VideoFrame

from .. import records
from ..picture import FileError
from . import encoders, matroska, pixels, traits
from .clip import Clip, Encoding, Frame

MP4_TAGS = {"title", "artist", "album", "album_artist", "date", "comment", "genre", "copyright"}
MP4_TAGS |= {"composer", "description", "creation_time", "location", "location-eng"}
"""Those that players look for in their usual place. Any others need another form for all."""


@contextlib.contextmanager
def writing(
    clip: Clip, file: BinaryIO, muxer: str, encoding: Encoding
) -> Iterator[Callable[[Frame], None]]:
    options = {}
    if (
        clip.source
        and muxer in ("mp4", "mov")
        and set(traits.tags(clip.source.container)) - MP4_TAGS
    ):
        options["movflags"] = "use_metadata_tags"
    container = av.open(_Quiet(file), "w", format=muxer, container_options=options)
    try:
        writer = Writer(clip, container, muxer, encoding)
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
    _name_losses(clip, file, muxer)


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


def _needs_display_size(clip: Clip, muxer: str) -> bool:
    return muxer in ("matroska", "webm") and clip.aspect not in (None, 1)


class Writer:
    def __init__(
        self, clip: Clip, container: OutputContainer, muxer: str, encoding: Encoding
    ) -> None:
        self._clip, self._container, self._muxer = clip, container, muxer
        self._choice = encoders.choose(clip, encoding, container.supported_codecs, muxer)
        clip.encoded_as = str(self._choice)
        self._copies: dict[int, Any] = {}
        self._times: dict[int, int] = {}
        self._durations: dict[int | None, int | None] = {}
        self._last: int | None = None
        self._count = 0
        source = clip.source
        for stream in source.container.streams if source else [None]:
            if stream is None or stream is source.stream:
                self._add_video()
            else:
                self._add_copy(stream)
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
        if clip.samples.model == "rgb" and not self._video.format.is_rgb:
            picture = picture.reformat(
                format=self._choice.format, dst_colorspace="ITU709", dst_color_range="MPEG"
            )
        self._encode(picture)
        for packet in frame.packets:
            if copy := self._copies.get(packet.stream.index):
                self._copy(packet, copy)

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
        if self._muxer == "avi" or coarse:
            self._time_base = 1 / clip.rate
        self._video = cast(av.VideoStream, self._container.add_stream(choice.encoder, clip.rate))
        self._video.time_base = self._time_base
        encoders.configure(self._video.codec_context, choice, clip, self._time_base)
        if self._muxer == "avi":  # It has no time stamps to put frames back in order by.
            self._video.codec_context.max_b_frames = 0
        if source:
            self._describe(self._video, source.stream)
        if _needs_display_size(clip, self._muxer):
            self._video.metadata["title"] = self._video.metadata.get("title", "") + matroska.SPARE
        if matrix := source and source.traits.get("rotation"):
            self._video.set_display_matrix(struct.unpack("9i", matrix))
        if self._muxer in ("mp4", "mov") and choice.encoder == "libx265":
            self._video.codec_context.codec_tag = "hvc1"  # Apple's players take no other.

    def _add_copy(self, stream: AvStream) -> None:
        what = f"its {stream.type} stream {stream.index}"
        if stream.codec_context is not None:
            what += f" ({stream.codec.canonical_name})"
        is_chapters = (
            stream.metadata.get("handler_name") == "SubtitleHandler" or stream.discard.name == "all"
        )
        if stream.type == "data" and ("timecode" in stream.metadata or is_chapters):
            return  # The muxer makes these anew, from the video's tag and from the chapters.
        if not _can_hold(self._muxer, stream):
            return self._clip.note(f"{self._muxer} cannot hold {what}, so it is left out")
        if stream.type == "video" and not stream.disposition & av.stream.Disposition.attached_pic:
            self._clip.note(f"{what} is copied, and not denoised")
        copy = self._container.add_stream_from_template(stream, opaque=True)
        self._describe(copy, stream)
        self._copies[stream.index] = copy

    @staticmethod
    def _describe(copy: AvStream, stream: AvStream) -> None:
        copy.metadata.update(traits.tags(stream))
        copy.disposition = stream.disposition

    def _copy(self, packet: Packet, copy: AvStream) -> None:
        """Some files give packets equal times, which a muxer refuses. Those move on by one tick."""
        if packet.dts is not None and copy.type == "audio":
            tick = max(math.ceil(copy.time_base / packet.time_base), 1)
            if (late := self._times.get(copy.index, packet.dts - tick) + tick - packet.dts) > 0:
                packet.dts += late
                packet.pts = packet.dts
            self._times[copy.index] = packet.dts
        packet.stream = copy
        self._container.mux(packet)

    def _stamp(self, picture: VideoFrame) -> None:
        assert picture.time_base is not None
        assert picture.pts is not None
        scale = picture.time_base / self._time_base
        exact = picture.pts * scale
        stamp = round(exact) if self._last is None else max(round(exact), self._last + 1)
        if abs(stamp - exact) * self._time_base > 0.001 or (stamp != exact and scale == 1):
            self._clip.note("some time stamps are moved, to ones that the output can hold")
        usual = 1 / (self._clip.rate * self._time_base)
        self._durations[stamp] = max(round(picture.duration * scale or usual), 1)
        picture.pts, picture.time_base, self._last = stamp, self._time_base, stamp

    def _encode(self, picture: VideoFrame | None) -> None:
        for packet in self._video.encode(picture):
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            self._container.mux(packet)


def _can_hold(muxer: str, stream: AvStream) -> bool:
    """Some muxers object only when they write their header, so that is tried in memory."""
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            if stream.type == "attachment":  # Matroska needs a track beside it.
                return muxer == "matroska"
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True


def _name_losses(clip: Clip, file: BinaryIO, muxer: str) -> None:
    """By reading the result, as what survives depends on both the codec and the container."""
    said = clip.source.traits if clip.source else {}
    if clip.source is None:
        own = {"aspect ratio": clip.aspect, "field order": clip.scan.replace("m", "t")}
        said = {name: value for name, value in own.items() if value not in (None, 1, "p")}
        said |= {"range": "full"} if clip.full_range else {}
    file.flush()
    file.seek(0)
    with av.open(file, "r", metadata_errors="replace") as written:
        stream = written.streams.video[0]
        found = traits.of(written, stream, next(written.decode(stream)))
    if lost := traits.lost(said, found):
        clip.note(f"{clip.encoded_as.split()[0]} in {muxer} does not keep its {', '.join(lost)}")
