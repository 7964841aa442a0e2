"""The Wiener step, in float64 NumPy."""

import numpy as np

from ..interface import ROUNDING, Wiener, cosines
from .patches import mirror, patch_sum


def shrink(wiener: Wiener, guide: np.ndarray, values: np.ndarray) -> np.ndarray:
    basis, one, box = cosines(wiener.size), np.ones(1), np.ones(wiener.size)
    frequencies = [pair for pair in np.ndindex(wiener.size, wiener.size) if any(pair)]
    guide, extended = mirror(guide, wiener.halo), mirror(values, wiener.halo)

    def lost(u: int, v: int) -> np.ndarray:
        ratio = patch_sum(guide, [one, basis[u], basis[v]]) ** 2 * wiener.inverse_noise()[u, v]
        with np.errstate(over="ignore", under="ignore"):
            return 1 / (1 + ratio ** (2**wiener.sharpness))

    weight = 1 / (1 + sum((1 - lost(u, v)) ** 2 for u, v in frequencies))
    change = np.zeros_like(values)
    for u, v in frequencies:
        removed = weight * lost(u, v) * patch_sum(extended, [one, basis[u], basis[v]])
        change -= patch_sum(removed, [one, basis[u][::-1], basis[v][::-1]])
    change /= patch_sum(np.asarray(weight), [one, box, box])
    return np.where(abs(change) < ROUNDING * abs(values), 0, change)
