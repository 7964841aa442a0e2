"""The survey's grid of frequency bands. A spectrum is a variance for each, on a last axis."""

import numpy as np

from ..backends.actions import cosines
from ..backends.statistics import BANDS, EDGES, GRID, SIDE

LEAST = 1e-4
"""Of a spectrum whose mean is 1."""


def normalised(weights: np.ndarray) -> np.ndarray:
    return (weights / np.maximum(weights.sum(-1, keepdims=True), 1e-30)).astype(np.float32)


MEANS = normalised(np.repeat(np.eye(GRID), np.diff(EDGES), 1))
"""From the frequencies on an axis to its bands."""
CENTRES, _COSINES = MEANS @ np.arange(SIDE), MEANS @ np.cos(np.pi * (np.arange(SIDE) + 0.5) / SIDE)
BAND_Y, BAND_X = np.indices((GRID, GRID)).reshape(2, BANDS)
RADII = np.hypot(CENTRES[BAND_Y], CENTRES[BAND_X])

# A spectrum times these gives a pixel's variance, its covariance with a neighbour, and the variance
# of the mixed differences.
SHARES = normalised(np.diff(EDGES)[BAND_Y] * np.diff(EDGES)[BAND_X])
COVARIANCE = SHARES * (_COSINES[BAND_Y] + _COSINES[BAND_X]) / 2
ROUGHNESS = normalised(SHARES * (1 - _COSINES[BAND_Y]) * (1 - _COSINES[BAND_X]))

RING_SIZES = np.array([12, 37, 56, 72, 48])
"""The coefficients in each ring. Those on the axes are in none, as ramps and edges lie there."""
_IN_RINGS = SIDE**2 * SHARES * (BAND_Y * BAND_X > 0)


def rings(spectra: np.ndarray) -> np.ndarray:
    """For each spectrum, the weights on the bands of rings that rise from picture to noise.

    A picture's power falls with frequency, so for white noise the rings are circles.
    """
    order = np.argsort(spectra * RADII**3, kind="stable")
    middles = np.cumsum(_IN_RINGS[order], -1) - _IN_RINGS[order] / 2
    ring_of = np.take_along_axis(
        np.searchsorted(np.cumsum(RING_SIZES), middles), order.argsort(), -1
    )
    return normalised(_IN_RINGS * (ring_of[..., None, :] == np.arange(len(RING_SIZES))[:, None]))


def of_correlation(correlation: float) -> np.ndarray:
    """The spectrum of noise with a variance of 1, and that correlation between neighbours."""
    lags, basis = abs(np.subtract.outer(np.arange(SIDE), np.arange(SIDE))), cosines(SIDE)
    along = MEANS @ (basis @ correlation ** (lags**1.5) * basis).sum(1)
    return along[BAND_Y] * along[BAND_X]
