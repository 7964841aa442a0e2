"""NumPy's own format, which holds a bare array."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from .picture import Part, Picture, check_size


def read(path: Path, most_pixels: float) -> Picture:
    shape = np.load(path, mmap_mode="r", allow_pickle=False).shape  # A short file fails to map.
    colour = len(shape) >= 3 and shape[-1] <= 4
    check_size(shape[:-1] if colour else shape, 1, most_pixels)
    pixels = np.load(path, allow_pickle=False)
    return Picture("npy", [Part(pixels, None, bilevel=pixels.dtype == bool)])


def write(picture: Picture, file: BinaryIO) -> None:
    np.save(file, picture.bare(".npy").pixels, allow_pickle=False)
