"""OpenEXR. The picture's colour is denoised, and depth, IDs and other passes are copied."""

import re
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from . import records
from .extras import need
from .picture import FileError, Part, Picture, Unsuited, check_size

PICTURES = ("", "combined", "beauty", "rgb", "rgba", "color", "colour", "left", "right")
"""Layers and parts that hold the picture itself."""
LOSSLESS = ("NO", "RLE", "ZIPS", "ZIP", "PIZ", "HTJ2K256", "HTJ2K32")


def read(path: Path, most_pixels: float) -> Picture:
    exr = need("OpenEXR", "exr", "EXR")
    with path.open("rb") as stream:
        for part in exr.File(stream, separate_channels=True, header_only=True).parts:
            low, high = part.header["dataWindow"]
            sides = tuple(int(b) - int(a) + 1 for a, b in zip(low, high, strict=True))
            check_size(sides, len(part.header["channels"]), most_pixels)
            if "deep" in str(part.header.get("type", "")):
                raise Unsuited("it is a deep image, with many samples to a pixel.")
            if any((c.xSampling, c.ySampling) != (1, 1) for c in part.header["channels"]):
                raise FileError("EXR with subsampled chroma is not supported. Convert it to RGB.")
            expected = part.part_index + 1
        stream.seek(0)
        file = exr.File(stream, separate_channels=True)
    if len(file.parts) != expected:  # The library passes over a part that it cannot read.
        raise FileError("it is truncated or corrupt.")

    parts, layers, places, copied = [], [], [], []
    titles = [_layer(part.header.get("name", "")) for part in file.parts]
    for number, part in enumerate(file.parts):
        channels = {name: channel.pixels for name, channel in part.channels.items()}
        layers.append((dict(part.header), channels))
        # Where no part has a picture's name, the first is the picture.
        is_pass = titles[number] not in PICTURES and bool(number or set(titles) & set(PICTURES))
        for names in _pictures(channels, is_pass):
            planes = np.stack([channels.pop(name) for name in names])
            alpha, colour = len(names) in (2, 4), "rgb" if len(names) > 2 else "gray"
            parts.append(Part(planes, "SYX", colour, int(alpha), premultiplied=alpha))
            places.append((number, names))
        copied += [f"{part.name()}.{n}" if is_pass and "." not in n else n for n in channels]
    if not parts:
        raise Unsuited(f"it has no colour, only the channels {', '.join(copied)}.")
    notes = [f"its channels {', '.join(copied)} are not denoised"] if copied else []
    own = ["EXR attributes"] + (["other channels"] if copied else [])
    return Picture("exr", parts, native=(layers, places), own=own, notes=notes)


def _layer(name: str) -> str:
    """Without the scene's name before it, or the eye's after it."""
    return re.sub(r"[._](left|right)$", "", name.lower()).rpartition(".")[2]


def _pictures(channels: dict[str, np.ndarray], is_pass: bool) -> list[list[str]]:
    """In a part that `is_pass`, only a layer with a name of its own may be a picture."""
    floats = [name for name, pixels in channels.items() if pixels.dtype.kind == "f"]
    found = []
    for layer in dict.fromkeys(name.rpartition(".")[0] for name in floats):
        prefix = f"{layer}." if layer else ""
        if _layer(layer) not in PICTURES or (is_pass and not layer):
            continue
        is_vector = f"{prefix}X" in channels  # Its Y is no brightness.
        for letters in ("RGBA", "RGB") if is_vector else ("RGBA", "RGB", "YA", "Y"):
            names = [prefix + letter for letter in letters]
            alike = set(names) <= set(floats) and len({channels[n].dtype for n in names}) == 1
            if alike:
                found.append(names)
                break
    return found or ([floats] if len(channels) == len(floats) == 1 and not is_pass else [])


def write(picture: Picture, file: BinaryIO) -> None:
    exr = need("OpenEXR", "exr", "EXR")
    if any(part.pixels.dtype.name not in ("float16", "float32") for part in picture.parts):
        raise FileError("EXR holds floats. Pass `dtype=float32`, or write a .tif instead.")
    if picture.format == "exr":
        (layers, places), stacks = picture.native, [part.pixels for part in picture.parts]
    else:
        part = picture.bare("EXR").ordered()
        pixels = np.atleast_3d(part.pixels)
        if pixels.ndim > 3 or pixels.shape[-1] > 4 or (part.axes or "YX") not in ("YX", "YXS"):
            raise FileError("EXR holds one gray or RGB image. Write a .tif instead.")
        layers = [({"compression": exr.ZIP_COMPRESSION, "type": exr.scanlineimage}, {})]
        places = [(0, ("Y", "YA", "RGB", "RGBA")[pixels.shape[-1] - 1])]
        if part.alpha and not part.premultiplied and pixels[..., -1].max() <= 1:
            pixels = np.dstack([pixels[..., :-1] * pixels[..., -1:], pixels[..., -1:]])
            picture.notes.append("its colours are multiplied by its alpha, as EXR has them")
        stacks = [np.moveaxis(pixels, -1, 0)]
    for (number, names), planes in zip(places, stacks, strict=True):
        for name, plane in zip(names, planes, strict=True):
            layers[number][1][name] = np.ascontiguousarray(plane, plane.dtype.name)
    parts = [exr.Part(_header(exr, header, picture), channels) for header, channels in layers]
    exr.File(parts).write(file)


def _header(exr: ModuleType, old: dict[str, Any], picture: Picture) -> dict[str, Any]:
    header = {name: value for name, value in old.items() if name not in ("channels", "chunkCount")}
    if picture.record:
        header[records.KEY] = str(picture.record)
    if (method := header["compression"].name.removesuffix("_COMPRESSION")) not in LOSSLESS:
        header["compression"] = exr.ZIP_COMPRESSION
        picture.notes.append(f"{method} compression is lossy, so ZIP takes its place")
    if "tiles" in header and header["tiles"].mode != exr.ONE_LEVEL:
        header["tiles"].mode = exr.ONE_LEVEL
        picture.notes.append("its reduced-resolution copies are left out")
    if header.pop("preview", None) is not None:
        picture.notes.append("its preview is left out")
    return header
