"""Averages over neighbouring cells of the survey's grid, whose axes are z, y and x."""

import functools

import numpy as np


def blurred(grids: np.ndarray, width: float, flat: bool = True) -> np.ndarray:
    """Over the last three axes, or the last two, by a Gaussian whose peak is 1."""
    depth, rows, columns = grids.shape[-3:]
    grids = _bell(rows, width) @ grids @ _bell(columns, width)
    if flat or depth == 1:
        return grids
    return (_bell(depth, width) @ grids.reshape(-1, depth, rows * columns)).reshape(grids.shape)


@functools.lru_cache(64)
def _bell(size: int, width: float) -> np.ndarray:
    distances = np.subtract.outer(np.arange(size), np.arange(size)) / width
    return np.exp(-0.5 * distances.clip(-6, 6) ** 2).astype(np.float32)
