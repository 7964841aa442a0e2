"""Replaces lone pixels that lie far from all around them."""

import itertools

import numpy as np

from ..actions import Despike
from .patches import by_item, mirror, shifted


def despike(
    despike: Despike, parameters: np.ndarray, values: np.ndarray, scale: np.ndarray | None
) -> np.ndarray:
    padded = mirror(values, despike.halo)
    offsets = [o for o in itertools.product([0], (-1, 0, 1), (-1, 0, 1)) if any(o)]
    around = np.sort([shifted(padded, despike.halo, offset) for offset in offsets], 0)
    low, high = around[1], around[-2]
    least = by_item(parameters[:, 0]) / (1 if scale is None else scale**2)
    limit = least + by_item(parameters[:, 1]) * (high - low)
    share = (4 * (np.maximum(values - high, low - values) / limit - 1)).clip(0, 1)
    if despike.together:
        share = share.max(1, keepdims=True)
    return np.ascontiguousarray((1 - share) * values + share * around.clip(low, high).mean(0))
