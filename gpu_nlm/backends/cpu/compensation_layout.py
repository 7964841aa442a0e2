"""Lays out the arguments and the scratch memory for following motion."""

import numpy as np

from .. import motion
from .scratch import LINE, PITCH, aligned

GUIDE, VALUES, VALID, SCALE = 0, *range(motion.LEVELS, motion.LEVELS + 3)
"""Rows of the table of frames. The guide's smaller levels follow it."""

WIDE, TALL = 3 * LINE, 40
PER_ROW = (PITCH - LINE) // WIDE
"""Scratch memory is squares of that many floats, with this many side by side."""

COSTS, POOLS = 0, PITCH
"""Two rows before them."""
FIRST = 3 * PITCH
OWN, THEIRS, HALF_DONE, GAPS, SQUARES, MEANS, WEIGHTS, INVERSE = range(
    FIRST, FIRST + 8 * WIDE, WIDE
)
TOTALS = FIRST + TALL * PITCH
"""The sum of the weights. That of their squares follows, and then each channel's pulls."""


def describe(arrays: list[np.ndarray | None], origins: list[tuple[int, int]]) -> np.ndarray:
    """A row for each: its address, channels, depth, height and width, and its origin's y and x."""
    rows = [
        [0] * 7 if array is None else [array.ctypes.data, *array.shape[1:], *origin]
        for array, origin in zip(arrays, origins, strict=True)
    ]
    return np.array(rows, np.int64)


def allocate(channels: int) -> np.ndarray:
    return aligned(TOTALS + ((2 + channels) // PER_ROW + 1) * TALL * PITCH)
