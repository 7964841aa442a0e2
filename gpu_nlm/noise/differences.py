"""In a clip, the difference from the next frame has a tile's noise without its texture."""

import numpy as np

from ..backends.statistics import RINGS
from .tiles import HIGH, MIDDLE

CALMER = 0.5
"""A difference is trusted where it has at most this share of the tile's power. It has as much
where there is only noise, and more where the picture moves."""
FROZEN = 0.6
"""With this share of ties, the frames repeat each other, noise and all."""


@np.errstate(all="ignore")
def without_what_stays(tiles: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """TILEs whose spectra are those of their differences, wherever the picture stands still."""
    factor = np.nan_to_num((differences["span"] / tiles["span"]) ** 2 / 2, posinf=0).clip(0, 1e12)
    bands = differences["bands"] * factor[..., None]
    middle, high = (
        (bands[..., :RINGS] @ rings).sum(-1) / (tiles["bands"][..., :RINGS] @ rings).sum(-1)
        for rings in (MIDDLE, HIGH)
    )
    fresh = (differences["span"] > 0) & (differences["ties"] < FROZEN)
    still = (middle < CALMER) & (high < 1.5) & (fresh | (tiles["span"] == 0)).all(-1)
    found = tiles.copy()
    found["bands"][still] = bands[still]
    found["calm"][still] = (differences["calm"] * factor)[still]
    found["kurtosis"][still] = differences["kurtosis"][still]
    return found
