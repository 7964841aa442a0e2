"""What a back end measures in small tiles of the pixels, so that only these numbers leave it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .actions import cosines

SIDE = 16

RING_EDGES = (3, 4.5, 6.5, 9, 12, 15)
"""Between the rings of a tile's cosine spectrum. The highest frequency on an axis is 15."""
RINGS = len(RING_EDGES) + 1
BANDS = RINGS + 1
"""The last holds the three frequencies of a pattern that repeats every two pixels."""

TILE = np.dtype(
    [
        ("low", "f8"),
        ("span", "f8"),  # From there to the highest. The tile is scaled to 0 to 1 for the rest.
        ("mean", "f4"),
        ("gap", "f4"),  # The least value above 0.
        ("at_low", "f4"),  # The share of pixels that are 0.
        ("at_high", "f4"),
        ("valid", "f4"),  # The share that are no holes. A hole takes the mean of its neighbours.
        # Of the mixed differences (a - b - c + d) / 2, which have white noise's variance:
        ("ties", "f4"),  # The share that are 0.
        ("kurtosis", "f4"),
        ("calm", "f4"),  # Their mean square in the calmest block of 4 x 4 pixels.
        ("bands", "f4", BANDS),  # The mean square of the coefficients in each.
    ]
)
"""One channel of one tile. All but `valid` are 0 where it is flat."""

TIE = 2.0**-20
"""A smaller difference is only rounding."""


@dataclass(frozen=True)
class Survey:
    """The size of the tiles, from 2 to SIDE on each axis.

    A back end is also given `places`: int32 rows of z, y, x, the step between a tile's pixels, and
    how far along z the tile lies that is subtracted from it, or 0 for none. It gives TILEs with
    axes (item, place, channel). Several channels are followed by their mean.
    """

    tall: int
    wide: int

    def columns(self, channels: int) -> int:
        return channels + 1 if channels > 1 else 1

    def radii(self) -> np.ndarray:
        """Each coefficient's distance from frequency 0, as in a tile of full size."""
        down, across = np.indices((self.tall, self.wide))
        return np.hypot(down * SIDE / self.tall, across * SIDE / self.wide)


class Surveyed(NamedTuple):
    tiles: np.ndarray
    finite: bool
    """False where it was asked for, and any of all the pixels is NaN or infinite."""


@functools.cache
def tables(survey: Survey) -> np.ndarray:
    """Matrices of SIDE x SIDE: the cosines down, those across, and each band's weights.

    The rings leave out the first row and column, where straight edges and ramps lie.
    """
    rings = np.searchsorted(RING_EDGES, survey.radii())
    rings[0], rings[:, 0] = -1, -1
    filled = np.unique(rings[1:, 1:])
    # In a small tile, a ring with no coefficient takes those of the nearest.
    bands = [rings == filled[abs(filled - ring).argmin()] for ring in range(RINGS)]
    bands.append(np.zeros_like(bands[0]))
    bands[-1][[0, -1, -1], [-1, 0, -1]] = True

    matrices = [cosines(survey.tall), cosines(survey.wide), *(band / band.sum() for band in bands)]
    return np.array([np.pad(m, [(0, SIDE - size) for size in m.shape]) for m in matrices])
