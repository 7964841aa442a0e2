"""Chooses an encoder and its settings, so that encoding adds no loss that can be seen."""

import io
import os
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import av
from av import Codec, VideoFrame
from av.video.codeccontext import VideoCodecContext

from ..picture import FileError
from . import pixels, traits
from .clip import Clip, Encoding

OF_THE_SAME_KIND = {
    "h264": ("libx264", "libx264rgb"),
    "hevc": ("libx265",),
    "vp8": ("libvpx",),
    "vp9": ("libvpx-vp9",),
    "av1": ("libsvtav1",),
    "prores": ("prores_ks",),
    "dnxhd": ("dnxhd",),
    "mjpeg": ("mjpeg",),
    "mpeg4": ("mpeg4",),
}
GENERAL = ("libx264", "libx264rgb", "libx265", "libvpx-vp9", "libsvtav1", "ffv1")
OF_THE_CONTAINER = {"mxf": "mpeg2video", "vob": "mpeg2video", "asf": "wmv2"}
"""What its players expect."""
ALSO_HELD = {"mpegts": {"h264", "hevc"}, "mxf": {"h264", "prores", "dnxhd"}, "vob": {"h264"}}
"""Codecs that these muxers take, and do not list."""

CRF = {
    "libx264": 16,
    "libx264rgb": 16,
    "libx265": 16,
    "libvpx": 4,
    "libvpx-vp9": 15,
    "libsvtav1": 18,
}
BT709, BT601 = 1, 5
"""FFmpeg's numbers."""
HARDWARE_QUALITY = 18
FINEST_QUANTISER = 2

LOSSLESS = {
    "libx264": {"qp": "0"},
    "libx264rgb": {"qp": "0"},
    "libx265": {"x265-params": "lossless=1"},
    "libvpx-vp9": {"lossless": "1"},
    "libsvtav1": {"svtav1-params": "lossless=1"},
    "h264_nvenc": {"tune": "lossless"},
    "hevc_nvenc": {"tune": "lossless"},
}
ALWAYS = {
    # With AVX-512, x264's rate control otherwise gives other pixels from one run to the next.
    "libx264": {"x264-params": "cpu-independent=1"},
    "libx264rgb": {"x264-params": "cpu-independent=1"},
    "libx265": {"x265-params": "log-level=none"},
    "libvpx": {"b": "1G"},  # VP8 takes its quality only under a ceiling.
    "libvpx-vp9": {"b": "0", "row-mt": "1", "cpu-used": "3"},
    "ffv1": {"level": "3"},  # With checksums, and the aspect ratio and fields of each frame.
}
TAKE_FIELDS = ("libx264", "libx264rgb", "mpeg4", "mpeg2video", "prores_ks")
PRORES_PROFILES = {"4444": "4444", "XQ": "4444xq"}
"""All lower ones are written as HQ."""


class Choice(NamedTuple):
    encoder: str
    format: str
    options: dict[str, str]
    lossless: bool

    def __str__(self) -> str:
        quality = f" crf {self.options['crf']}" if "crf" in self.options else ""
        return self.encoder + (" lossless" if self.lossless else quality)


def choose(clip: Clip, encoding: Encoding, muxer: str) -> Choice:
    """The first that holds the clip's samples and starts."""
    with av.open(io.BytesIO(), "w", format=muxer) as container:
        held = container.supported_codecs | ALSO_HELD.get(muxer, set())
    os.environ.setdefault("SVT_LOG", "0")  # It would print its settings.
    lossless = encoding.crf is None and _is_lossless(clip)
    names = [encoding.codec] if encoding.codec else _candidates(clip, lossless, muxer)
    reason = f"no encoder that fits {muxer} is installed"
    # Where `dtype` has asked for 16 bits, an encoder with loss gives as many as it can.
    deepened = clip.source and pixels.samples_of(clip.source.first.format) != clip.samples
    for converting in (True,) if deepened and not lossless else (False, True):
        for codec in _codecs(names, held, muxer, named=bool(encoding.codec)):
            exact = lossless and (codec.name in LOSSLESS or not codec.lossy)
            unfit = lossless != exact or (encoding.crf is not None and codec.name not in CRF)
            format = _format(codec, clip, converting)
            if format is None or (unfit and not encoding.codec):
                continue
            options = _options(codec, clip, encoding.crf, exact, muxer)
            choice = Choice(codec.name, format, options, exact)
            try:
                trial = av.CodecContext.create(codec, "w")
                configure(trial, choice, clip, 1 / clip.rate)
                trial.open()
            except av.FFmpegError as error:
                reason = f"{codec.name} does not start ({error.strerror})"
                continue
            if converting and lossless and not encoding.codec:
                raise FileError(
                    f"{muxer} cannot hold {clip.samples.name} without loss. "
                    "Write a .mkv, or allow loss with `crf`."
                )
            if pixels.samples_of(av.VideoFormat(format)) != clip.samples:
                clip.note(f"{codec.name} cannot hold {clip.samples.name}, so it became {format}")
            if lossless and not exact:
                clip.note(f"it is lossless, but {codec.name} is not")
            return choice
    raise FileError(
        f"{clip.width}x{clip.height} {clip.samples.name} video cannot be encoded: {reason}."
    )


def configure(context: VideoCodecContext, choice: Choice, clip: Clip, time_base: Fraction) -> None:
    context.width, context.height, context.pix_fmt = clip.width, clip.height, choice.format
    context.framerate, context.time_base = clip.rate, time_base
    context.options = dict(choice.options)
    context.thread_type, context.bit_rate = "AUTO", 0
    if clip.aspect:
        context.sample_aspect_ratio = clip.aspect
    if (span := _range_of(clip, choice)) is not None:
        context.color_range = span
    if clip.siting:
        context.options["chroma_sample_location"] = clip.siting
    if clip.source:
        for name in ("color_primaries", "color_trc", "colorspace"):
            setattr(context, name, getattr(clip.source.first, name))
    if clip.samples.model == "rgb" and not av.VideoFormat(choice.format).is_rgb:
        context.colorspace = BT601 if choice.encoder == "mjpeg" else BT709
    context.field_order = pixels.FIELD_ORDERS[clip.scan]
    if clip.scan != "p" and choice.encoder in TAKE_FIELDS:
        flags = av.codec.context.Flags
        context.flags |= flags.interlaced_dct | flags.interlaced_me


def converted(picture: VideoFrame, choice: Choice, clip: Clip) -> VideoFrame:
    """To the encoder's format and range."""
    span, own = _range_of(clip, choice), _range_of(clip, None) or pixels.LIMITED
    if clip.samples.model == "rgb" and not av.VideoFormat(choice.format).is_rgb:
        matrix = "ITU601" if choice.encoder == "mjpeg" else "ITU709"
        return picture.reformat(format=choice.format, dst_colorspace=matrix, dst_color_range=span)
    if span is None or (picture.format.name, own) == (choice.format, span):
        return picture
    return picture.reformat(format=choice.format, src_color_range=own, dst_color_range=span)


def _range_of(clip: Clip, choice: Choice | None) -> int | None:
    """As it is encoded, or as it was read. Gray is full unless it says otherwise, and JPEG is."""
    if choice and choice.encoder == "mjpeg":
        return pixels.FULL
    if choice and clip.samples.model == "rgb" and not av.VideoFormat(choice.format).is_rgb:
        return pixels.LIMITED
    if clip.full_range is None:
        return pixels.FULL if clip.samples.model == "gray" else None
    return pixels.FULL if clip.full_range else pixels.LIMITED


def _candidates(clip: Clip, lossless: bool, muxer: str) -> list[str]:
    kind = clip.source.stream.codec.canonical_name if clip.source else ""
    own = OF_THE_SAME_KIND.get(kind, (kind,) if lossless and kind not in ("", "rawvideo") else ())
    archival = ("ffv1",) if lossless and muxer in ("matroska", "avi") else ()
    usual = [OF_THE_CONTAINER[muxer]] if muxer in OF_THE_CONTAINER else []
    return list(dict.fromkeys([*own, *archival, *usual, *GENERAL]))


def _codecs(names: list[str], held: set[str], muxer: str, named: bool) -> Iterator[Codec]:
    for name in names:
        try:
            codec = av.Codec(name, "w")
        except ValueError:
            codec = None
        if codec is None or codec.type != "video":
            problem = f"`codec` {name} is no video encoder of PyAV's. Try {', '.join(GENERAL)}."
        elif not held & {codec.name, codec.canonical_name}:
            problem = f"{muxer} cannot hold {codec.canonical_name}. Write a .mkv instead."
        else:
            yield codec
            continue
        if named:
            raise FileError(problem)


def _format(codec: Codec, clip: Clip, converting: bool) -> str | None:
    is_as_read = clip.source and pixels.samples_of(clip.source.first.format) == clip.samples
    own = clip.source.first.format.name if is_as_read else clip.samples.name
    formats = codec.video_formats or [av.VideoFormat(own)]
    if converting:
        usable = [format for format in formats if pixels.samples_of(format)]
        best, _ = av.codec.codec.find_best_pix_fmt_of_list(usable, own, clip.samples.alpha)
        return best.name if best else None
    whole = [f for f in formats if not f.has_palette and not f.is_bit_stream]
    full = [f for f in whole if all(component.bits >= 8 for component in f.components)]
    alike = [format.name for format in full if pixels.samples_of(format) == clip.samples]
    return next((name for name in (own, clip.samples.name, *alike) if name in alike), None)


def _is_lossless(clip: Clip) -> bool:
    if clip.source is None:
        return True
    codec, opening = clip.source.stream.codec, clip.source.survey.opening
    if codec.canonical_name == "h264":
        return bool(re.search(rb"rc=cqp.* qp=0\b", opening))
    if codec.canonical_name == "hevc":
        return b" lossless " in opening
    if codec.canonical_name == "vp9":
        return _is_lossless_vp9(opening)
    return bool(codec.lossless and not codec.lossy)


def _is_lossless_vp9(frame: bytes) -> bool:
    """Whether a key frame's quantiser is 0: VP9 Bitstream Specification, section 6.2."""
    bits = iter(f"{int.from_bytes(frame[:64].ljust(64, bytes(1))):0512b}")

    def take(count: int) -> int:
        return int("".join(next(bits) for _ in range(count)), 2)

    marker, profile = take(2), take(1) + 2 * take(1)
    take(2 if profile == 3 else 1)
    not_key, _, resilient, sync = take(1), take(1), take(1), take(24)
    if (marker, not_key, sync) != (2, 0, 0x498342):
        return False
    if profile >= 2:
        take(1)  # The depth.
    if take(3) != 7:  # YUV has a range, and in odd profiles its subsampling.
        take(4 if profile % 2 else 1)
    elif profile % 2:
        take(1)
    take(32)  # The size.
    if take(1):
        take(32)
    take(2 + 9 if resilient else 4 + 9)  # Contexts and the loop filter, then its deltas.
    if take(1) and take(1):
        for _ in range(6):
            if take(1):
                take(7)
    return take(8 + 3) == 0


def _options(
    codec: Codec, clip: Clip, crf: float | None, lossless: bool, muxer: str
) -> dict[str, str]:
    quality = LOSSLESS.get(codec.name, {}) if lossless else _quality(codec, clip, crf)
    options = dict(ALWAYS.get(codec.name, {}))
    # Players of a broadcast take the rate from the stream, where x264 would put the time base.
    rate = {"x264-params": "force-cfr=1"} if codec.name == "libx264" and muxer in ALSO_HELD else {}
    for more in (quality, rate, _hdr(codec.name, clip.source.traits if clip.source else {})):
        for key, value in more.items():
            options[key] = f"{options[key]}:{value}" if key in options else value
    return options


def _quality(codec: Codec, clip: Clip, crf: float | None) -> dict[str, str]:
    def level(usual: float) -> str:
        return f"{usual if crf is None else crf:g}"

    if codec.name in CRF:
        return {"crf": level(CRF[codec.name])}
    if codec.name.endswith("_nvenc"):
        return {"rc": "vbr", "cq": level(HARDWARE_QUALITY)}
    if codec.name.endswith("_amf"):
        return {"rc": "cqp"} | dict.fromkeys(("qp_i", "qp_p"), level(HARDWARE_QUALITY))
    if codec.name.endswith(("_qsv", "_vaapi")):
        return {"global_quality": level(HARDWARE_QUALITY)}
    if codec.lossy and not codec.name.startswith(("prores", "dnxhd")):
        return dict.fromkeys(("qmin", "qmax"), level(FINEST_QUANTISER)) | {"b": "200M"}
    if crf is not None:
        raise FileError(f"{codec.name} has no setting of quality, so leave out `crf`.")
    if codec.name == "dnxhd":
        deep = "hqx" if clip.samples.model == "422" else "444"
        return {"profile": f"dnxhr_{deep if clip.samples.bits > 8 else 'hq'}"}
    if codec.name == "prores_ks":
        usual = "4444" if clip.samples.model in ("444", "rgb") or clip.samples.alpha else "hq"
        return {"profile": PRORES_PROFILES.get(clip.source and clip.source.stream.profile, usual)}
    return {}


def _hdr(encoder: str, said: traits.Traits) -> dict[str, str]:
    """Each encoder takes these tags in a text of its own."""
    names = {
        "libx264": ("x264-params", "mastering-display", "cll"),
        "libx265": ("x265-params", "master-display", "max-cll"),
        "libsvtav1": ("svtav1-params", "mastering-display", "content-light"),
    }
    if encoder not in names:
        return {}
    option, display, light = names[encoder]
    settings = []
    data = said.get("HDR mastering display")
    if values := data and traits.mastering_display(data):
        if encoder != "libsvtav1":
            units = [50000] * 8 + [10000] * 2
            values = [round(value * unit) for value, unit in zip(values, units, strict=True)]
        settings.append(f"{display}=" + "G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*values))
    if data := said.get("HDR light levels"):
        settings.append(f"{light}=" + "{},{}".format(*traits.light_levels(data)))
    return {option: ":".join(settings)} if settings else {}
