"""MRC, for electron microscopy: maps, tomograms and stacks of images."""

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from . import streams
from .extras import need
from .picture import FileError, Part, Picture, check_size

ANGSTROM = 1e-7
"""In millimetres."""
IMOD_STAMP = 1146047817
TYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32")


@dataclass(frozen=True)
class Headers:
    main: Any
    extended: bytes


def read(path: Path, most_pixels: float) -> Picture:
    mrcfile = need("mrcfile", "mrc", "MRC")
    with streams.opened(path) as file:
        _check_extended_header(path, file.read(1024))
    # Many programs leave out the marks that the strict reader asks for.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header.copy()
    dtype = mrcfile.utils.data_dtype_from_header(header)
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    check_size(shape, 1, most_pixels)
    if dtype.kind == "c":
        raise FileError("it holds complex numbers. Denoise their magnitude or their two parts.")
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    start = header.nbytes + int(header.nsymbt)
    pixels = streams.read_array(path, start, shape, dtype)
    with streams.opened(path) as file:
        extended = file.read(start)[header.nbytes :]

    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    letters = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    name = path.name.lower().removesuffix(".gz")
    is_stack = name.endswith(".mrcs") or (header.ispg == 0 and not name.endswith(".map"))
    axes = ("YX" if is_stack or len(shape) == 2 else letters).rjust(len(shape), "Q")
    counts = [int(header.mx), int(header.my), int(header.mz)]
    spacing = {
        axis: length / count * ANGSTROM
        for axis, length, count in zip("XYZ", header.cella.item(), counts, strict=True)
        if length > 0 and count > 0 and axis in axes
    }
    native = Headers(header, extended)
    return Picture("mrc", [Part(pixels, axes)], spacing=spacing, native=native, own=["MRC header"])


def _check_extended_header(path: Path, start: bytes) -> None:
    """mrcfile would allocate whatever length is claimed. The machine stamp has the byte order."""
    length = int.from_bytes(start[92:96], "big" if start[212:213] == b"\x11" else "little")
    if length > 2**20:
        streams.check_length(path, len(start) + length)


def _has_unsigned_bytes(header: np.recarray) -> bool:
    """IMOD says so in a flag of its own."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    return bool(stamp == IMOD_STAMP and not flags & 1)


def write(picture: Picture, file: BinaryIO) -> None:
    mrcfile = need("mrcfile", "mrc", "MRC")
    part = picture.parts[0] if picture.format == "mrc" else picture.bare("MRC").ordered()
    pixels = part.pixels
    if pixels.dtype.name not in TYPES or part.colour != "gray" or part.alpha:
        raise FileError(
            "MRC holds gray integers of up to 16 bits, or float32. Write a .tif instead."
        )
    headers = picture.native if picture.format == "mrc" else _new_headers(mrcfile, picture, part)
    header = headers.main.copy()
    dtype = pixels.dtype
    if not (dtype == np.uint8 and header.mode == 0 and _has_unsigned_bytes(header)):
        header.mode = mrcfile.utils.mode_from_dtype(dtype)
        dtype = mrcfile.utils.data_dtype_from_header(header)

    images = [pixels[index] for index in np.ndindex(pixels.shape[:-2])]
    rows = [image[top : top + 256] for image in images for top in range(0, len(image), 256)]
    mean = sum(row.sum(dtype=float) for row in rows) / pixels.size
    squares = sum(np.square(row - mean, dtype=float).sum() for row in rows)
    header.dmin, header.dmax = pixels.min(), pixels.max()
    header.dmean, header.rms = mean, np.sqrt(squares / pixels.size)
    if picture.record and 0 <= (labels := int(header.nlabl)) < len(header.label):
        header.label[labels], header.nlabl = picture.record.brief.encode()[:80], labels + 1
    file.write(header.tobytes() + headers.extended)
    streams.write_array(file, pixels, dtype)


def _new_headers(mrcfile: ModuleType, picture: Picture, part: Part) -> Headers:
    with tempfile.TemporaryDirectory() as folder, mrcfile.new(Path(folder) / "new.mrc") as file:
        header = file.header.copy()
    *outer, height, width = part.pixels.shape
    is_volume = "Z" in part.axes if part.axes else len(outer) == 1
    depth = outer[-1] if is_volume else 1
    header.nx, header.ny, header.nz = width, height, np.prod(outer, dtype=int)
    header.mx, header.my, header.mz = width, height, depth
    header.ispg = 0 if not is_volume else 1 if header.nz == depth else 401
    header.cella = tuple(
        picture.spacing.get(axis, 0) / ANGSTROM * count
        for axis, count in zip("XYZ", (width, height, depth), strict=True)
    )
    return Headers(header, b"")
