"""What a video says about itself, by names that a note can use."""

import re
import struct
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, cast

import av
from av.container import InputContainer
from av.stream import Stream as AvStream
from av.video import VideoFrame, VideoStream

from .. import records
from . import logs

Traits = dict[str, Any]

UNSPECIFIED = 2
IN_Y4M = ("aspect ratio", "field order", "range", "chroma siting")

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
    shown = _shown(container, frame)
    if frame.interlaced_frame:
        found["field order"] = "b" if " i:B " in shown else "t"
    siting = re.search(r" cl:(center|top\w*|bottom\w*)", shown)
    if siting and frame.format.chroma_height(16) < 16:
        found["chroma siting"] = siting[1]
    if crop := re.search(r"Frame cropping: ([\d/]*[1-9][\d/]*)", shown):
        found["crop"] = crop[1]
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


def _shown(container: InputContainer, frame: VideoFrame) -> str:
    """What FFmpeg prints of both. A frame's own flags count, as a container's may be wrong."""
    with logs.captured(av.logging.INFO) as log:
        graph = av.filter.Graph()
        source = graph.add_buffer(
            width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1, 25)
        )
        printer = graph.add("showinfo", "checksum=0")
        graph.link_nodes(source, printer, graph.add("buffersink")).configure()
        graph.push(frame)
        graph.pull()
        return "".join(message for _, _, message in log) + cast(Any, container).dumps_format()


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
