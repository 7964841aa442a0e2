"""Mixes and scales channels."""

import numpy as np

from ..backends.interface import Array, Backend

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""Brightness and two colour differences. It is orthonormal, so white noise stays as it is."""


def opponent(channel_correlation: float) -> np.ndarray:
    """OPPONENT, scaled for noise that the channels share and that so ends up in the brightness.

    What is left in the colours is broad and blotchy, and more than its variance would suggest.
    """
    colours = max(1 - channel_correlation, 0.5)
    return OPPONENT / np.sqrt([[1 + 2 * channel_correlation], [colours], [colours]])


def mixed(backend: Backend, matrix: np.ndarray, planes: Array) -> Array:
    """The matrix times each pixel's channels. Its numbers travel as scalars, so nothing waits."""
    result = backend.xp.empty_like(planes)
    for channel, row in enumerate(matrix):
        terms = (planes[:, k] * float(row[k]) for k in np.flatnonzero(row).tolist())
        result[:, channel] = sum(terms, next(terms))
    return result
