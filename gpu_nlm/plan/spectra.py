"""From the noise's spectrum on the survey's bands to what a Wiener step is told."""

import numpy as np

from ..backends.statistics import GRID, SIDE
from ..noise.bands import CENTRES, MEANS, RADII, SHARES
from .presets import Shrinkage

_BLOTCHES = np.exp(-((RADII / 3.5) ** 2))

_INTERPOLATE = np.array([np.interp(range(SIDE), CENTRES[1:], band[1:]) for band in np.eye(GRID)]).T
_INTERPOLATE[0] = np.eye(GRID)[0]
"""From the bands on an axis to its frequencies. Frequency 0 stays apart, as stripes lie there."""


def widened(spectra: np.ndarray, shares: Shrinkage) -> np.ndarray:
    """With what the calmest tiles do not show: a codec's errors at edges, and colour blotches."""
    floor = shares.floor[:, None, None]
    spectra = (spectra + floor * (spectra @ SHARES)[..., None]) / (1 + floor)
    if spectra.shape[1] == 3:
        blotches = shares.blotches[:, None, None] * _BLOTCHES * spectra[:, :1]
        spectra[:, 1:] = np.maximum(spectra[:, 1:], blotches)
    return spectra


def by_coefficient(spectra: np.ndarray, size: int) -> np.ndarray:
    """Smooth spectra, whose last two axes are those of a patch. Its size divides SIDE."""

    def smooth(logarithms: np.ndarray) -> np.ndarray:
        return np.exp(_INTERPOLATE @ logarithms @ _INTERPOLATE.T)

    wanted = np.log(spectra.reshape(*spectra.shape[:-1], GRID, GRID))
    # Interpolating moves the bands' means, so the knots are first moved the other way.
    fine, step = smooth(2 * wanted - np.log(MEANS @ smooth(wanted) @ MEANS.T)), SIDE // size
    return fine.reshape(*fine.shape[:-2], size, step, size, step).mean((-3, -1))
