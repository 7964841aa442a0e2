"""Averages and quantiles over chosen tiles, for all items of a batch at once.

Tiles are chosen by weights and never by indexing, as each item has its own.
"""

import functools
import math

import numpy as np


def flattest(variances: np.ndarray, among: np.ndarray, width: float) -> np.ndarray:
    """The tiles around the lowest tenth. Detail only adds variance, so there is the noise."""
    level = quantile(variances, among, 0.1)[:, None]
    return among & (variances <= level * width) & (variances >= level / width**3)


def quantile(
    values: np.ndarray, among: np.ndarray, shares: float | tuple[float, ...]
) -> np.ndarray:
    """Along the last axis, or 0 where there are none. Several shares make a new first axis."""
    ordered, counts = np.where(among, values, np.inf), np.add.reduce(among, -1)
    ordered.sort()
    places = np.multiply.outer(shares, np.maximum(counts - 1, 0)).astype(int)
    return np.where(counts, ordered.ravel()[_row_starts(ordered.shape) + places], 0)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the tiles, which are the second axis, or 0 where none has weight."""
    shares = divided(weights, np.add.reduce(weights, 1, keepdims=True))
    flat = values.reshape(*values.shape[:2], -1)
    return (shares[:, None] @ flat).reshape(len(values), *values.shape[2:])


def across(values: np.ndarray) -> np.ndarray:
    """The mean over the last axis. For a short one, NumPy's own is several times as slow."""
    return values @ _ones(values.shape[-1]) / values.shape[-1]


def divided(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    """0 where b is."""
    return a / np.where(b, b, np.inf)


def ramp(values: np.ndarray, none: float, full: float) -> np.ndarray:
    """0 at one number and 1 at the other."""
    return np.fmin(np.fmax((values - none) / (full - none), 0.0), 1.0)


@functools.lru_cache(64)
def _row_starts(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(0, math.prod(shape), shape[-1]).reshape(shape[:-1])


_ones = functools.lru_cache(16)(np.ones)
