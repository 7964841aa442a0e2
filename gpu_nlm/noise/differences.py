"""The difference of two tiles that show the same thing has their noise, and not the picture."""

import numpy as np

from .bands import RADII, SHARES
from .constants import TUNED
from .robust import safe_divide
from .table import spectra

_BELOW_THE_TOP = SHARES * (RADII > 4)


def in_place_of(tiles: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """TILEs with the noise of the differences, at the brightness of the tiles."""
    found = differences.copy()
    found["span"] /= np.sqrt(2)
    found["low"] = tiles["low"] + tiles["mean"] * tiles["span"] - found["mean"] * found["span"]
    return found


@np.errstate(all="ignore")
def fresh(tiles: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """Those wherever much of a frame stands still, and else the tiles themselves.

    Frames that repeat each other, noise and all, say nothing of what is fresh.
    """
    found = in_place_of(tiles, differences)
    unit = tiles["span"].max(-1, keepdims=True)
    own, left = (
        (t["power"] @ _BELOW_THE_TOP * (t["span"] / unit) ** 2).sum(-1) for t in (tiles, found)
    )
    changing = ((found["span"] > 0) & (found["ties"] < TUNED.frozen)) | (tiles["span"] == 0)
    still = (left < TUNED.calmer * own) & changing.all(-1)
    return np.where(still[..., None], found, tiles)


def with_what_stands_still(whole: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Of two rows of noise, the frames' own if plainly more than what is fresh in them."""
    share = safe_divide(fresh["sigma"], whole["sigma"])[:, None, None] ** 2
    still = (spectra(whole) - share * spectra(fresh)) * (1 - whole["doubt"][:, None, None])
    whole["still_spectrum"] = still = still * (still > TUNED.least_still * spectra(whole))
    stands = (still.mean(1) @ SHARES > TUNED.least_still / 3) & (whole["sigma"] > 0)
    return np.where(stands, whole, fresh)
