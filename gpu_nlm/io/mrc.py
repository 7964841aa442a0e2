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
TYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32", "complex64")
PACKED = 101
"""The mode with two counts in a byte, the first in its lower half."""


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
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    check_size(shape, 1, most_pixels)
    start = header.nbytes + int(header.nsymbt)
    if is_packed := header.mode == PACKED:
        pairs = streams.read_array(path, start, (*shape[:-1], -(-shape[-1] // 2)), np.dtype("u1"))
        pixels = np.stack([pairs & 15, pairs >> 4], -1).reshape(*shape[:-1], -1)[..., : shape[-1]]
    else:
        pixels = streams.read_array(path, start, shape, _dtype_of(mrcfile, header))
    with streams.opened(path) as file:
        extended = file.read(start)[header.nbytes :]

    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    letters = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    name = path.name.lower().removesuffix(".gz")
    is_stack = name.endswith(".mrcs") or (header.ispg == 0 and not name.endswith((".map", ".rec")))
    axes = ("YX" if is_stack or len(shape) == 2 else letters).rjust(len(shape), "Q")
    counts = [int(header.mx), int(header.my), int(header.mz)]
    spacing = {
        axis: length / count * ANGSTROM
        for axis, length, count in zip("XYZ", header.cella.item(), counts, strict=True)
        if length > 0 and count > 0 and axis in axes
    }
    native, part = Headers(header, extended), Part(pixels, axes, bits=4 if is_packed else None)
    return Picture("mrc", [part], spacing=spacing, native=native, own=["MRC header"])


def _check_extended_header(path: Path, start: bytes) -> None:
    """mrcfile would allocate whatever length is claimed. The machine stamp has the byte order."""
    length = int.from_bytes(start[92:96], "big" if start[212:213] == b"\x11" else "little")
    if length > 2**20:
        streams.check_length(path, len(start) + length)


def _dtype_of(mrcfile: ModuleType, header: np.recarray) -> np.dtype:
    """Bytes were unsigned before MRC2014. IMOD says so in a flag, and others by their range."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    is_unsigned = not flags & 1 if stamp == IMOD_STAMP else header.dmin >= 0 and header.dmax > 127
    if header.mode == 0 and is_unsigned:
        return np.dtype(np.uint8)
    return np.dtype(mrcfile.utils.data_dtype_from_header(header))


def write(picture: Picture, file: BinaryIO) -> None:
    mrcfile = need("mrcfile", "mrc", "MRC")
    part = picture.parts[0] if picture.format == "mrc" else picture.bare("MRC").ordered()
    pixels = part.pixels
    if pixels.dtype.name not in TYPES or part.colour != "gray" or part.alpha:
        raise FileError(
            "MRC holds gray integers of up to 16 bits, float32 or complex64. Write a .tif instead."
        )
    headers = picture.native if picture.format == "mrc" else _new_headers(mrcfile, picture, part)
    header = headers.main.copy()
    if picture.format != "mrc" or picture.retyped:
        header.mode = mrcfile.utils.mode_from_dtype(pixels.dtype)
        dtype = mrcfile.utils.data_dtype_from_header(header)
    else:
        dtype = pixels.dtype
    _set_statistics(header, abs(pixels) if dtype.kind == "c" else pixels)
    if picture.record and 0 <= (labels := int(header.nlabl)) < len(header.label):
        header.label[labels], header.nlabl = picture.record.brief.encode()[:80], labels + 1
    if header.mode == PACKED:
        pairs = pixels[..., ::2].copy()
        pairs[..., : pixels.shape[-1] // 2] |= pixels[..., 1::2] << 4
        pixels = pairs
    file.write(header.tobytes() + headers.extended)
    streams.write_array(file, pixels, dtype)


def _set_statistics(header: np.recarray, pixels: np.ndarray) -> None:
    images = [pixels[index] for index in np.ndindex(pixels.shape[:-2])]
    rows = [image[top : top + 256] for image in images for top in range(0, len(image), 256)]
    mean = sum(row.sum(dtype=float) for row in rows) / pixels.size
    squares = sum(np.square(row - mean, dtype=float).sum() for row in rows)
    header.dmin, header.dmax = pixels.min(), pixels.max()
    header.dmean, header.rms = mean, np.sqrt(squares / pixels.size)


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
