"""Between PyAV's frames and planes of samples."""

from fractions import Fraction
from typing import Any, cast

import av
import numpy as np
from av import VideoFormat, VideoFrame

from .clip import SUBSAMPLING, Clip, Frame, Samples

FIELD_ORDERS = {"p": 1, "t": 2, "b": 3, "m": 2}
"""FFmpeg's numbers."""
LIMITED, FULL = 1, 2


def samples_of(format: VideoFormat) -> Samples | None:
    """The planar format that holds the same samples, if there is one."""
    if planar := Samples.named(format.name):
        return planar
    if format.has_palette:
        return Samples("rgb", 8, True)
    components = format.components
    if not components or format.is_bayer or any(k in format.name for k in ("f16", "f32", "xyz")):
        return None
    bits = max(8, *(component.bits for component in components))
    alpha = any(component.is_alpha for component in components)
    if format.is_rgb or (len(components) == 2 and alpha):
        return Samples("rgb", bits, alpha)
    if len(components) == 1:
        return Samples("gray", bits)
    shrunk = 16 // format.chroma_height(16), 16 // format.chroma_width(16)
    return Samples(next(key for key in SUBSAMPLING if SUBSAMPLING[key] == shrunk), bits, alpha)


def planar(frame: VideoFrame, clip: Clip, samples: Samples) -> Frame:
    """The planes may be written to, which changes the frame."""
    if (frame.height, frame.width) != (clip.height, clip.width):
        clip.note(f"frames of {frame.width}x{frame.height} are scaled to the size of the first")
        frame = frame.reformat(clip.width, clip.height, interpolation="BICUBIC")
    if samples_of(frame.format) != samples:
        clip.note(f"frames in {frame.format.name} are converted to the format of the first")
    return writable(frame, samples)


def writable(frame: VideoFrame, samples: Samples) -> Frame:
    if Samples.named(frame.format.name) != samples:
        frame = frame.reformat(format=samples.name)
    frame.make_writable()  # The decoder may still predict from it.
    shapes, dtype = samples.shapes(frame.height, frame.width), samples.dtype
    planes = [
        np.ndarray(shape, dtype, cast(memoryview, plane), strides=(plane.line_size, dtype.itemsize))
        for plane, shape in zip(frame.planes, shapes, strict=False)
    ]
    return Frame(planes, frame.interlaced_frame, frame)


def delay(packet: av.Packet, seconds: Fraction) -> None:
    for name in ("pts", "dts") if seconds else ():
        if (stamp := getattr(packet, name)) is not None:
            setattr(packet, name, stamp + round(seconds / packet.time_base))


def from_y4m(frame: Frame, clip: Clip, number: int) -> VideoFrame:
    """Through FFmpeg's decoder of raw video, as nothing else can mark a frame interlaced."""
    decoder: Any = av.CodecContext.create("rawvideo", "r")
    decoder.width, decoder.height, decoder.pix_fmt = clip.width, clip.height, clip.samples.name
    decoder.field_order = FIELD_ORDERS[clip.scan if frame.interlaced else "p"]
    if clip.full_range is not None:
        decoder.color_range = FULL if clip.full_range else LIMITED
    if clip.aspect:
        decoder.sample_aspect_ratio = clip.aspect
    (decoded,) = decoder.decode(av.Packet(b"".join(plane.tobytes() for plane in frame.planes)))
    decoded.pts, decoded.duration, decoded.time_base = number, 1, 1 / clip.rate
    return decoded
