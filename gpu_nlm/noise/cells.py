"""Averages over neighbouring cells of the survey's grid."""

import functools

import numpy as np

from .robust import divided
from .tiles import Tiles

REACHES = {1.0: 1.0, 2.5: 0.02, 6.0: 5e-4, 30.0: 1e-5}
"""Widths of Gaussians, in cells, and their weights. Together they fall about as distance^-4."""


def locally(tiles: Tiles, values: np.ndarray) -> np.ndarray:
    """The mean over a tile and those next to it."""
    both = np.array([values * tiles.varied, tiles.varied]).reshape(2, len(values), *tiles.cells)
    return divided(*_spread(both, 0.8, flat=True)).reshape(values.shape)


def far_and_near(grids: np.ndarray, flat: bool) -> np.ndarray:
    """Sums that reach every cell, and in which the nearest count by far the most."""
    return np.sum([share * _spread(grids, width, flat) for width, share in REACHES.items()], 0)


def _spread(grids: np.ndarray, width: float, flat: bool) -> np.ndarray:
    """Over the last three axes, or the last two, by a Gaussian whose peak is 1."""
    depth, rows, columns = grids.shape[-3:]
    grids = _bell(rows, width) @ grids @ _bell(columns, width)
    if flat or depth == 1:
        return grids
    return (_bell(depth, width) @ grids.reshape(-1, depth, rows * columns)).reshape(grids.shape)


@functools.lru_cache(64)
def _bell(size: int, width: float) -> np.ndarray:
    distances = np.subtract.outer(np.arange(size), np.arange(size)) / width
    return np.exp(-0.5 * distances.clip(-9, 9) ** 2)
