"""PPM, PGM and PBM. imageio would rescale any greatest value but 255, and cut colour to 8 bits."""

import re
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import imageio.v3 as imageio
import numpy as np

from . import records, streams
from .picture import FileError, Part, Picture, check_size, part_of

GAP = rb"(?:\s|#[^\n\r]*[\n\r])++"
BILEVEL = re.compile(rb"P([14])" + (GAP + rb"(\d+)") * 2 + rb"\s")
OTHERS = re.compile(rb"P([2356])" + (GAP + rb"(\d+)") * 3 + rb"\s")


def read(path: Path, most_pixels: float) -> Picture:
    with path.open("rb") as file:
        start = file.read(2**16)
    if not (header := BILEVEL.match(start) or OTHERS.match(start)):
        raise FileError("it is corrupt: its header gives no size.")
    kind, width, height, *rest = map(int, header.groups())
    check_size((height, width), 1, most_pixels)
    comments = b"\n".join(re.findall(rb"# ?([^\n\r]*)", header[0])).decode(errors="replace")
    text = {"Comment": comments} if comments else {}
    if not rest:
        return Picture(
            "pnm", [Part(imageio.imread(path, plugin="pillow"), "YX", bilevel=True)], text=text
        )

    white, shape = rest[0], (height, width, 3 if kind in (3, 6) else 1)
    dtype = np.dtype("u1" if white < 256 else ">u2")
    if kind > 3:
        pixels = streams.read_array(path, header.end(), shape, dtype)
        further = path.stat().st_size > header.end() + pixels.nbytes + 8
    else:
        numbers = np.fromstring(path.read_bytes()[header.end() :], np.int32, sep=" ")
        pixels, further = numbers.astype(dtype).reshape(shape), False
    part = part_of(pixels, white.bit_length())
    picture = Picture("pnm", [replace(part, bilevel=white == 1)], text=text, native=white)
    if further:
        picture.notes.append("the images after its first are left out")
    return picture


def write(picture: Picture, file: BinaryIO) -> None:
    part = picture.parts[0]
    own_white = picture.native if picture.format == "pnm" and not picture.retyped else None
    plain = replace(picture, parts=[replace(part, bits=None), *picture.parts[1:]])
    (pixels,) = plain.frames("PPM or PGM", bits=16, alpha=False, cmyk=False, many=False)
    pixels = picture.upright(pixels, 0, 1)
    comments = records.in_place_of_old(picture.text_as_lines(), picture.record)
    lines = "".join(f"# {line}\n" for line in comments.splitlines())
    size = f"{lines}{pixels.shape[1]} {pixels.shape[0]}\n"
    if part.pixels.dtype == bool:
        file.write(f"P4\n{size}".encode() + np.packbits(pixels[..., 0] == 0, axis=1).tobytes())
        return
    white = own_white or 2 ** (part.bits or 8 * pixels.itemsize) - 1
    file.write(f"P{5 if pixels.shape[-1] == 1 else 6}\n{size}{white}\n".encode())
    for row in pixels:
        file.write(np.minimum(row, white).astype("u1" if white < 256 else ">u2").tobytes())
