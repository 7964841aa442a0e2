"""The presets: for a noise level on the papers' scale of 0 to 255, the filter's settings."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Settings:
    """h and prune are in multiples of sigma, so that they hold in any units."""

    patch_radius: int
    search_radius: int
    h: float
    prune: float = math.inf
    aggregation: str = "patchwise"
    center_weight: str = "max"
    patch_sigma: float = math.inf
    subtract_noise: bool = True
    falloff: float = math.inf
    """The width of the Gaussian that fades distant candidates, as a share of search_radius."""


# Buades, Coll and Morel 2011, Table 1: up to this sigma, patch_radius, search_radius and h.
IPOL_GRAY = [
    (15, 1, 10, 0.4),
    (30, 2, 10, 0.4),
    (45, 3, 17, 0.35),
    (75, 4, 17, 0.35),
    (100, 5, 17, 0.3),
]
IPOL_COLOUR = [(25, 1, 10, 0.55), (55, 2, 17, 0.4), (100, 3, 17, 0.35)]


def look_up(preset: str, level: float, channels: int) -> Settings:
    if preset == "balanced":
        return Settings(2, 7, h=0.75, prune=0.56, falloff=4 / 7)
    if preset == "classic":
        return Settings(3, 10, 1.0, math.inf, "pixelwise", "max", 2.0, subtract_noise=False)
    table = IPOL_GRAY if channels == 1 else IPOL_COLOUR
    _, patch_radius, search_radius, h = next((row for row in table if level <= row[0]), table[-1])
    return Settings(
        patch_radius, search_radius, h, _tombari(level) if preset == "bnlm" else math.inf
    )


def _tombari(level: float) -> float:
    """prune / sigma from Tombari and Di Stefano's Table 1.

    It is interpolated between their rows, but not across the step to 7x7 patches above sigma 30.
    Outside their range, the nearest row's ratio holds.
    """
    rows = {5: 4, 10: 6.6, 15: 10, 20: 10, 25: 10, 30: 13} if level <= 30 else {35: 8, 40: 8}
    return float(np.interp(level, list(rows), [prune / sigma for sigma, prune in rows.items()]))
