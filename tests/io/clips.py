"""Makes and reads videos for the tests, by other code than the product's."""

import shutil
import subprocess
from fractions import Fraction

import av
import numpy as np
import pytest

from ..images import scene

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="FFmpeg is not installed")
QUICK = ("--preset", "fast", "--backend", "cpu")


def ffmpeg(*arguments):
    command = ["ffmpeg", "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True).stdout


def panning(count, shape, sigma=0, seed=0, bits=8):
    wide = scene((shape[0], shape[1] + count), seed)
    frames = np.stack([wide[:, n : n + shape[1]] for n in range(count)])
    frames = frames + np.random.default_rng(seed).normal(0, sigma, frames.shape)
    return np.rint(frames.clip(0, 255) * 2 ** (bits - 8)).astype("u1" if bits == 8 else "<u2")


def y4m(planes, tags="C420jpeg", line=b"FRAME\n"):
    """`planes` has an array of frames for each plane."""
    height, width = planes[0].shape[1:]
    frames = [line + b"".join(p.tobytes() for p in frame) for frame in zip(*planes, strict=True)]
    return f"YUV4MPEG2 W{width} H{height} F30000:1001 {tags}\n".encode() + b"".join(frames)


def yuv(count=6, shape=(32, 48), sigmas=(12, 5, 5), bits=8):
    shapes = [shape] + [(-(-shape[0] // 2), -(-shape[1] // 2))] * 2
    return [panning(count, s, sigmas[n], n, bits) for n, s in enumerate(shapes)]


def make(path, codec, format="yuv420p", options=None, stamps=range(0, 240, 40), sound=None, **tags):
    """Noisy colour frames at `stamps`, in milliseconds. `tags` are set on the encoder."""
    rgb = np.stack([panning(len(stamps), (64, 96), 12, seed) for seed in range(3)], -1)
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, 25, options or {}, width=96, height=64)
        stream.pix_fmt = format
        base = Fraction(1, 25 if path.suffix in (".avi", ".mpg", ".mxf") else 1000)
        stream.time_base = stream.codec_context.time_base = base
        if "rotation" in tags:
            stream.set_display_rotation(tags.pop("rotation"))
        stream.metadata.update(tags.pop("metadata", {}))
        if "chapters" in tags:
            file.set_chapters(tags.pop("chapters"))
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        file.metadata["title"] = "Ünï"
        audio = file.add_stream(sound, 48000, layout="mono") if sound else None
        for stamp, pixels in zip(stamps, rgb, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(format=format)
            frame.pts, frame.time_base = round(Fraction(stamp, 1000) / base), base
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
        if audio:
            tone = np.sin(np.arange(14400, dtype="f4") / 9)[None]
            frame = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            frame.sample_rate, frame.pts = 48000, 0
            file.mux(audio.encode(frame) + audio.encode())
    return path


def frames_of(path):
    with av.open(str(path)) as file:
        return list(file.decode(video=0))


def planes_of(path, format=None):
    """An array of frames for each plane, in a planar format."""
    frames = [frame.reformat(format=format) for frame in frames_of(path)]
    dtype = np.dtype("u1" if frames[0].format.components[0].bits == 8 else "<u2")

    def array(plane):
        return np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]

    return [
        np.stack([array(p) for p in ps]) for ps in zip(*(f.planes for f in frames), strict=True)
    ]


def packets_of(path, kind):
    with av.open(str(path)) as file:
        streams = [stream for stream in file.streams if stream.type == kind]
        return [
            (bytes(p), round(float(p.pts * p.time_base), 3)) for p in file.demux(streams) if p.size
        ]
