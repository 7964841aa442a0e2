"""Transforms under which each kind of noise is Gaussian with sigma 1, and their unbiased inverses.

Values are in units of the model's sigma.
"""

import math

import numpy as np

LEAST = 1e-5
"""Added before a logarithm, so that zeros have one."""


def forward(
    kind: str | None, values: np.ndarray, gain: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    if kind == "poisson":  # The generalised Anscombe transform.
        return 2 * np.sqrt(np.fmax(values / gain + (offset / gain**2 + 3 / 8), 0))
    if kind == "speckle":  # The gain is the standard deviation of the logarithm.
        return np.log(np.fmax(values + offset, 0) + LEAST) / gain
    return values  # Rician magnitudes are filtered as they are.


def inverse(kind: str, means: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The clean value whose noisy versions, transformed, have this mean."""
    if kind == "poisson":  # Makitalo and Foi's closed form.
        root = math.sqrt(1.5)
        means = np.fmax(means, root)  # What no photons give.
        r = 1 / means
        counts = means**2 / 4 - 1 / 8 + r * (root / 4 + r * (r * (5 / 8 * root) - 11 / 8))
        return counts * gain - offset / gain
    if kind == "speckle":
        # The log of the mean less the mean of the log, for gamma-distributed speckle of any looks.
        gap = gain**2 / 2 / (1 + gain**2 / 3) ** 0.85
        return (np.exp(means * gain) - LEAST) * np.exp(gap) - offset
    # A Rician mean's square exceeds the signal's by pi/2 where there is none, falling towards 1.
    squares = np.fmax(means**2, math.pi / 2)
    return np.sqrt(np.fmax(squares - 1 - (math.pi / 2 - 1) * math.pi / 2 / squares, 0))
