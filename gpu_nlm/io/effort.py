"""Chooses how hard to compress, by a trial on a few rows.

Photographs hardly repeat themselves, so a quick setting is as small as a thorough one in a third of
the time. Text and drawings do, and would come out twice as large.
"""

from collections.abc import Callable, Sized
from typing import TypeVar

import numpy as np

Options = TypeVar("Options")

BANDS, ROWS = 4, 6
"""The trial takes so many bands of so many rows."""
SLACK = 1.06
"""How much larger the quick setting may be."""


def least(
    pixels: np.ndarray,
    compress: Callable[[np.ndarray, Options], Sized],
    quick: Options,
    thorough: Options,
) -> Options:
    """`pixels` has its rows first."""
    if len(pixels) < 9 * BANDS * ROWS:  # The trial would cost what it saves.
        return thorough
    tops = (2 * np.arange(BANDS) + 1) * len(pixels) // (2 * BANDS)
    sample = pixels[np.add.outer(tops, np.arange(ROWS)).ravel()]
    fits = len(compress(sample, quick)) <= SLACK * len(compress(sample, thorough))
    return quick if fits else thorough
