"""The Wiener step, in float64 NumPy."""

import numpy as np

from ..actions import ROUNDING, Wiener, cosines
from ..interface import Planes
from .patches import by_item, mirror, patch_sum


def shrink(wiener: Wiener, strengths: np.ndarray, planes: Planes) -> np.ndarray:
    basis, one, box = cosines(wiener.size), np.ones(1), np.ones(wiener.size)
    frequencies = [pair for pair in np.ndindex(wiener.size, wiener.size) if any(pair)]
    guide, extended = mirror(planes.guide, wiener.halo), mirror(planes.values, wiener.halo)
    scale = np.ones(())
    if planes.scale is not None:
        middle = np.eye(wiener.size)[wiener.size // 2]
        scale = patch_sum(mirror(planes.scale, wiener.halo), [one, middle, middle])

    def lost(u: int, v: int) -> np.ndarray:
        coefficient = patch_sum(guide, [one, basis[u], basis[v]]) * scale**2
        ratio = coefficient**2 / by_item(strengths[:, u] * strengths[:, v])
        with np.errstate(over="ignore", under="ignore"):
            return 1 / (1 + ratio ** (2**wiener.sharpness))

    weight = 1 / (1 + sum((1 - lost(u, v)) ** 2 for u, v in frequencies))
    change = np.zeros_like(planes.values)
    for u, v in frequencies:
        removed = weight * lost(u, v) * patch_sum(extended, [one, basis[u], basis[v]])
        change -= patch_sum(removed, [one, basis[u][::-1], basis[v][::-1]])
    change /= patch_sum(np.asarray(weight), [one, box, box])
    return np.where(abs(change) < ROUNDING * abs(planes.values), 0, change)
