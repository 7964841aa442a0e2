"""From a coarse grid of noise levels to a map of sigma."""

import numpy as np

from ..actions import APART, BACKDROP_MARGIN, QUARTER, ROUGH, UNLIKE, Level
from ..interface import Place
from .patches import mirror, patch_sum


def level(level: Level, parameters: np.ndarray, place: Place, noisy: np.ndarray) -> np.ndarray:
    axes = zip(noisy.shape[2:], place.origin, parameters.shape[1:4], level.extent, strict=True)
    cells = np.ix_(*((np.arange(size) + at) * count // whole for size, at, count, whole in axes))
    own, least, most, backdrop = np.moveaxis(parameters[:, None, *cells], -1, 0)

    padded = mirror(noisy, level.halo)
    mixed = np.diff(np.diff(padded, axis=3), axis=4) / 2
    box = [np.ones(1), np.full(3, 1 / 3), np.full(3, 1 / 3)]
    blocks = patch_sum((mixed**2).mean(1, keepdims=True), box)
    height, width = noisy.shape[3:]
    quarters = [blocks[..., y : y + height, x : x + width] for y in (0, 3) for x in (0, 3)]
    whole, calmest = np.mean(quarters, 0), np.min(quarters, 0)

    box = [np.ones(1), np.full(7, 1 / 7), np.full(7, 1 / 7)]
    variance = (patch_sum(padded**2, box) - patch_sum(padded, box) ** 2).mean(1, keepdims=True)
    lesser, greater = np.sort([variance * 49 / 48, whole], 0)
    plain = 1 - backdrop * np.interp(greater / np.fmax(lesser, 1e-12), UNLIKE, (0, 1))

    def side(lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
        """0 for the lower variance and 1 for the higher."""
        roughness = np.minimum(whole, QUARTER * calmest + 2 * lower)
        share = (roughness - lower) / np.fmax(higher - lower, 1e-12)
        return plain * np.interp(share - BACKDROP_MARGIN * backdrop, ROUGH, (0, 1))

    # A rise is slow to start, since texture is rough too, and a quiet cell is to stay unharmed.
    up = side(own, most)
    rise = _say(own, most) * up * np.fmin(up**2 * most + 4 * own, most - own)
    fall = _say(least, own) * (1 - side(least, own)) * (own - least)
    return np.ascontiguousarray(np.sqrt((own + rise - fall).clip(0)))


def _say(lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
    return np.interp(higher / np.fmax(lower, 1e-12), APART, (0, 1))
