"""Reads raw samples from a file that may be compressed, with no second copy of them."""

import gzip
import math
from pathlib import Path
from typing import Any

import numpy as np

from .picture import FileError

PIECE = 2**24


def opened(path: Path) -> Any:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b" and path.suffix.lower() == ".gz"
    return gzip.open(path) if compressed else path.open("rb")


def check_length(path: Path, claimed: int) -> None:
    """Before anything is allocated. Reaching the end also tests a compressed file's checksum."""
    with opened(path) as file:
        if (length := file.seek(0, 2)) < claimed:
            raise FileError(f"it is truncated: it has {length:,} bytes of the {claimed:,} claimed.")


def read_array(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    check_length(path, offset + math.prod(shape) * dtype.itemsize)
    array = np.empty(shape, dtype)
    flat = array.reshape(-1).view(np.uint8)
    with opened(path) as file:
        file.seek(offset)
        for start in range(0, len(flat), PIECE):
            file.readinto(flat[start : start + PIECE].data)
    return array


def write_array(file: Any, array: np.ndarray, dtype: np.dtype) -> None:
    """In C order, whatever its own."""
    flags: Any = ["external_loop", "buffered"]
    for piece in np.nditer(array, flags, op_dtypes=[dtype], order="C", buffersize=2**20):
        file.write(np.asarray(piece).tobytes())
