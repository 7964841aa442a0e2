"""What a video says about itself, by names that a note can use."""

import io
import struct
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer
from av.stream import Stream as AvStream
from av.video import VideoFrame, VideoStream

from .. import records
from . import matroska

Traits = dict[str, Any]

UNSPECIFIED = 2
IN_Y4M = ("aspect ratio", "field order", "range", "chroma siting")

SITINGS: dict[tuple[int | None, ...], str] = {(2, 2): "center", (1, 1): "topleft", (2, 1): "top"}
"""By Matroska's numbers, across and down."""

SIDE_DATA = {
    "DISPLAYMATRIX": "rotation",
    "MASTERING_DISPLAY_METADATA": "HDR mastering display",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DYNAMIC_HDR_VIVID": "HDR Vivid metadata",
    "DOVI_METADATA": "Dolby Vision metadata",
    "AMBIENT_VIEWING_ENVIRONMENT": "HDR viewing environment",
    "ICC_PROFILE": "ICC profile",
    "SPHERICAL": "spherical projection",
    "STEREO3D": "stereo layout",
    "A53_CC": "closed captions",
}
OF_THE_WRITER = {
    "encoder",
    "major_brand",
    "minor_version",
    "compatible_brands",
    "software",
    "alpha_mode",
    "encoder_options",
}
"""Tags that describe how a file was made."""


def of(container: InputContainer, stream: VideoStream, frame: VideoFrame) -> Traits:
    """Only what is said, and is not the default."""
    found: Traits = {
        name: bytes(data)
        for kind, name in SIDE_DATA.items()
        if (data := frame.side_data.get(kind)) is not None
    }
    if (aspect := stream.sample_aspect_ratio) and aspect != 1:
        found["aspect ratio"] = aspect
    if frame.interlaced_frame:
        found["field order"] = "b" if _is_bottom_first(frame) else "t"
    said = _as_matroska_has_it(stream)
    siting = SITINGS.get(tuple(said.get(element) for element in matroska.SITING))
    if siting and frame.format.chroma_height(16) < 16:
        found["chroma siting"] = siting
    if any(crop := tuple(said.get(element, 0) for element in matroska.CROP)):
        found["crop"] = crop
    if frame.color_range == 2 and not frame.format.is_rgb:
        found["range"] = "full"
    colours = {
        "colour primaries": frame.color_primaries,
        "transfer curve": frame.color_trc,
        "colour matrix": UNSPECIFIED if frame.format.is_rgb else frame.colorspace,
    }
    found |= {name: int(code) for name, code in colours.items() if code != UNSPECIFIED}
    if chapters := container.chapters():
        found["chapters"] = len(chapters)
    return found | {f"{key.lower()} tag": value for key, value in tags(container).items()}


def of_streams(streams: Iterable[AvStream]) -> Traits:
    """Their tags, but for those that any muxer fills in."""
    usual = ("handler_name", "vendor_id", "creation_time", "mimetype")
    return {
        f"{stream.type}'s {key.lower()} tag": value
        for stream in streams
        for key, value in tags(stream).items()
        if key.lower() not in usual and value != "und"
    }


def _as_matroska_has_it(stream: VideoStream) -> dict[bytes, int]:
    """PyAV shows neither siting nor crop, but it writes both into a header."""
    header = io.BytesIO()
    try:
        with av.open(header, "w", format="matroska") as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return {}
    return matroska.video_settings(header.getvalue())


def _is_bottom_first(frame: VideoFrame) -> bool:
    """PyAV does not show a frame's own flag, and a container's may be wrong. A filter can ask."""
    graph = av.filter.Graph()
    size: dict[str, Any] = {"width": frame.width, "height": frame.height, "format": frame.format}
    source = graph.add_buffer(time_base=Fraction(1, 25), **size)
    chooser = graph.add("select", "eq(interlace_type,BOTTOMFIRST)")
    graph.link_nodes(source, chooser, graph.add("buffersink")).configure()
    graph.push(frame)
    try:
        return graph.pull() is not None
    except BlockingIOError:
        return False


def tags(holder: InputContainer | AvStream) -> dict[str, str]:
    """A file's or a stream's, without those that encoding again makes untrue."""
    stale = ("DURATION", "BPS", "NUMBER_OF_", "_STATISTICS_")
    kept = {
        key: records.in_place_of_old(value, None)
        for key, value in holder.metadata.items()
        if key.lower() not in OF_THE_WRITER and not key.startswith(stale)
    }
    return {key: value for key, value in kept.items() if value or not holder.metadata[key]}


def lost(before: Traits, after: Traits) -> list[str]:
    """Side data are only looked for, as codecs round them each in their own way."""
    compared = [name for name, value in before.items() if not isinstance(value, bytes | str)]
    compared += ["field order", "chroma siting"]
    return [
        name
        for name, value in before.items()
        if name not in after or (name in compared and after[name] != value)
    ]


def mastering_display(data: bytes) -> list[float] | None:
    """The x and y of green, blue, red and white, then the most and the least luminance."""
    *numbers, has_primaries, has_luminance = struct.unpack_from("22i", data)
    if not (has_primaries and has_luminance):
        return None
    values = [above / below for above, below in zip(numbers[::2], numbers[1::2], strict=True)]
    return [*values[2:6], *values[:2], *values[6:8], values[9], values[8]]


def light_levels(data: bytes) -> tuple[int, ...]:
    """The brightest pixel's, and the brightest frame's mean."""
    return struct.unpack_from("2I", data)
