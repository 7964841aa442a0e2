"""GIF and AVIF, through imageio. AVIF of more than 8 bits, or lossless, needs imagecodecs."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import imageio.v3 as imageio
import numpy as np
from PIL import Image

from . import pillow, records
from .picture import FileError, Part, Picture, check_size, part_of

IDENTITY = 0
"""The colour matrix of lossless AVIF and HEIF, which leaves RGB as it is."""


def _read(path: Path, format: str, most_pixels: float) -> Picture:
    file: Any
    with imageio.imopen(path, "r", plugin="pillow") as file:
        with Image.open(path) as image:  # imageio would decode a frame to tell its size.
            count = getattr(image, "n_frames", 1)
            check_size((count, *image.size), 1, most_pixels)
            alpha, gray = image.has_transparency_data, image.mode == "L"
            (width, height), metadata = image.size, pillow.metadata(image)
        mode = "RGBA" if alpha else "L" if gray and count == 1 else "RGB"
        frames = np.empty((count, height, width, len(mode)), np.uint8)
        timing: dict[str, Any] = {"duration": []}
        for index in range(count):
            frames[index] = np.atleast_3d(file.read(index=index, mode=mode, writeable_output=False))
            said = file.metadata(index=index)
            timing["duration"].append(said.get("duration", 0))
            timing |= {"loop": said["loop"]} if "loop" in said else {}
    if format == "gif" and not alpha and (frames[..., :1] == frames[..., 1:]).all():
        frames = frames[..., :1].copy()
    part = part_of(frames if count > 1 else frames[0])
    return Picture(format, [part], timing=timing if count > 1 else {}, **metadata)


def read_gif(path: Path, most_pixels: float) -> Picture:
    return _read(path, "gif", most_pixels)


def check_gif(picture: Picture) -> None:
    frames = picture.frames("GIF", bits=8, alpha=True, cmyk=False, many=bool(picture.timing))
    if frames.shape[-1] in (2, 4) and not np.isin(frames[..., -1], (0, 255)).all():
        raise FileError("GIF cannot hold partial transparency. Write a .png instead.")


def write_gif(picture: Picture, file: BinaryIO) -> None:
    frames = picture.frames("GIF", bits=8, alpha=True, cmyk=False, many=bool(picture.timing))
    frames = picture.upright(frames, 1, 2)
    options: dict[str, Any] = dict(picture.timing)
    if frames.shape[-1] in (2, 4):
        frames = frames if frames.shape[-1] == 4 else frames[..., [0, 0, 0, 1]]
        options["disposal"] = 2  # Or a frame would show through the next.
    if picture.text:
        options["comment"] = picture.text_as_lines().encode()
    if any(
        Image.fromarray(np.squeeze(f)).getcolors(256) is None for f in frames if f.shape[-1] > 1
    ):
        picture.notes.append("GIF holds 256 colours a frame, so they are rounded; .png holds all")
    _write(file, frames, ".gif", options)


def _write(file: BinaryIO, frames: np.ndarray, extension: str, options: dict[str, Any]) -> None:
    frames = frames[..., 0] if frames.shape[-1] == 1 else frames
    encoded = imageio.imwrite(
        "<bytes>", frames, plugin="pillow", extension=extension, is_batch=True, **options
    )
    file.write(encoded)


def read_avif(path: Path, most_pixels: float) -> Picture:
    data = path.read_bytes()
    header = data[: max(data.find(b"mdat"), 0) or 2**16]
    # The third byte of the codec's settings has the flags for 10 and 12 bits.
    flags = max(found[1][0] for found in re.finditer(rb"av1C\x81.(.)", header, re.S)) & 0x60
    tags = re.search(rb"colrnclx(.{6})", header, re.S)
    colours = struct.unpack(">3H", tags[1]) if tags else (2, 2, 6)
    if not flags:
        picture = _read(path, "avif", most_pixels)
    else:
        with Image.open(path) as image:
            count = getattr(image, "n_frames", 1)
            check_size((count, *image.size), 1, most_pixels)
            metadata = pillow.metadata(image)
        if count > 1:  # The decoder may crash on one.
            raise FileError("animated AVIF of more than 8 bits is not supported.")
        pixels = np.atleast_3d(imagecodecs.avif_decode(data))
        picture = Picture("avif", [part_of(pixels, 12 if flags & 0x20 else 10)], **metadata)
    picture.native = colours
    if colours[0] not in (1, 2) or colours[1] not in (1, 2, 6, 13):
        picture.own.append("colour primaries and transfer curve")
    if aperture := re.search(rb"\0\0\0\x28clap(.{32})", header, re.S):
        picture.parts = [_cropped(picture.parts[0], struct.unpack(">8i", aperture[1]))]
    return picture


def _cropped(part: Part, fractions: tuple[int, ...]) -> Part:
    """To the clean aperture, which is what viewers show: a size, and an offset from the middle."""
    if not all(fractions[1::2]):
        return part
    wide, tall, right, down = np.divide(fractions[::2], fractions[1::2])
    height, width = part.pixels.shape[-3:-1]
    top, left = round((height - tall) / 2 + down), round((width - wide) / 2 + right)
    bottom, end = top + round(tall), left + round(wide)
    if not (0 <= top < bottom <= height and 0 <= left < end <= width):
        return part
    return replace(part, pixels=part.pixels[..., top:bottom, left:end, :])


def write_avif(picture: Picture, file: BinaryIO) -> None:
    same = picture.format == "avif"
    part: Part = picture.parts[0]
    frames = picture.frames("AVIF", bits=12, alpha=True, cmyk=False, many=bool(picture.timing))
    primaries, transfer, matrix = picture.native if same else (1, 13, IDENTITY)
    lossless = matrix == IDENTITY and not picture.quality
    plain = frames.itemsize == 1 and not (same and picture.own)
    if len(frames) > 1 or (plain and not lossless):
        known = {"icc_profile": picture.icc, "exif": picture.exif, "xmp": records.xmp_of(picture)}
        options: dict[str, Any] = {name: value for name, value in known.items() if value}
        options |= pillow.lossy(picture)
        if lossless:
            picture.notes.append("an animation is written as lossy AVIF")
        return _write(file, frames, ".avif", options | picture.timing)
    pixels = np.ascontiguousarray(picture.upright(frames[0], 0, 1))
    encoded = imagecodecs.avif_encode(
        pixels[..., 0] if pixels.shape[-1] == 1 else pixels,
        100 if lossless else picture.quality or pillow.QUALITY,
        speed=6,
        bitspersample=8 if frames.itemsize == 1 else 10 if part.bits == 10 else 12,
        primaries=primaries,
        transfer=transfer,
    )
    file.write(encoded)
    picture.note_lost("AVIF at this depth or quality", picture.metadata_among("icc exif xmp"))
