"""What a back end measures in small tiles of the pixels, so that only these numbers leave it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .actions import cosines

SIDE = 16

EDGES = (0, 1, 3, 5, 8, 12, 16)
"""Between the bands of a tile's cosine spectrum, on each axis. The first holds frequency 0 alone,
so that rows and stripes have bands of their own."""
GRID = len(EDGES) - 1
BANDS = GRID * GRID

PERIODS = (2, 6)
"""Of the colour filters over sensors."""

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
        ("repeats", "f4"),  # The share that lie in a copied row or column, unless that is flat.
        # The mean square difference of pixels a period apart, over that of neighbours. It is the
        # greater of the two axes', and 1 where the tile is too small or does not vary along one.
        ("aperiodic", "f4", len(PERIODS)),
        ("power", "f4", BANDS),  # The coefficients' mean square in each band, without the mean.
        ("cross", "f4", BANDS),  # Their mean product with the next channel's, or the first's.
    ],
    align=True,
)
"""One channel of one tile. All but `valid` are 0 where it is flat."""

TIE = 2.0**-20
"""A smaller difference is only rounding."""


@dataclass(frozen=True)
class Survey:
    """The size of the tiles, from 2 to SIDE on each axis.

    A back end is also given `places`: int32 rows of z, y, x, the step between a tile's pixels, and
    how far along z and x the tile lies that is subtracted from it, or 0 and 0 for none. It gives
    TILEs with axes (item, place, channel).
    """

    tall: int
    wide: int


class SurveyResult(NamedTuple):
    tiles: np.ndarray
    finite: bool
    """False where it was asked for, and any of all the pixels is NaN or infinite."""


@functools.cache
def tables(survey: Survey) -> np.ndarray:
    """Matrices of SIDE x SIDE: the cosines down and across, and then the bands down and across."""
    matrices = *map(cosines, (survey.tall, survey.wide)), *map(_bands, (survey.tall, survey.wide))
    return np.array([np.pad(m, [(0, SIDE - size) for size in m.shape]) for m in matrices])


def _bands(size: int) -> np.ndarray:
    """For each band, its weights on the frequencies of an axis. They sum to 1."""
    own = np.searchsorted(EDGES, np.arange(size) * SIDE / size, "right") - 1
    # In a small tile, a band with no frequency takes those of the nearest.
    members = np.array([own == own[1:][abs(own[1:] - band).argmin()] for band in range(GRID)])
    members[0] = own == 0
    return members / members.sum(1, keepdims=True)
