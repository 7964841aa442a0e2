"""A pydicom plugin that decodes JPEG, JPEG-LS and JPEG 2000 with imagecodecs.

Scanners often write lossless JPEG, for which pydicom has no decoder of its own.
"""

from __future__ import annotations

import contextlib
from types import ModuleType
from typing import TYPE_CHECKING

import imagecodecs

if TYPE_CHECKING:
    from pydicom.pixels.decoders.base import DecodeRunner

PREFIX = "1.2.840.10008.1.2.4."
DECODERS = {
    **dict.fromkeys(("51", "57", "70"), "jpeg8_decode"),
    **dict.fromkeys(("80", "81"), "jpegls_decode"),
    **dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k_decode"),
}
DECODER_DEPENDENCIES = {PREFIX + number: ("imagecodecs",) for number in DECODERS}


def is_available(uid: str) -> bool:
    return uid in DECODER_DEPENDENCIES


def prepare(pydicom: ModuleType, syntax: str) -> None:
    if is_available(syntax):
        with contextlib.suppress(ValueError):  # It has been added before.
            pydicom.pixels.get_decoder(syntax).add_plugin("gpu-nlm", (__name__, "decode"))


def decode(data: bytes, runner: DecodeRunner) -> bytes:
    name, options = DECODERS[runner.transfer_syntax.removeprefix(PREFIX)], {}
    if name == "jpeg8_decode" and runner.samples_per_pixel == 3:
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}  # pydicom converts, if need be.
    frame = getattr(imagecodecs, name)(data, **options)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", 0)
    return bytes(frame.astype(f"<{frame.dtype.kind}{runner.bits_allocated // 8}").tobytes())
