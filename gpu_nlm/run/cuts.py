"""Decides which frames of a clip are surveyed: every few, and any that looks unlike the last."""

import numpy as np

from ..arrays.memory import to_host
from ..backends.interface import Array
from ..noise.table import varies
from ..plan.measurements import Measurements

EVERY, EVERY_WITH_A_MAP = 12, 4
"""Frames. A level map moves with the picture, so it is sooner out of date."""
ROWS, COLUMNS = 24, 192
"""Of the 2 x 2 blocks that are looked at in each frame."""
UNLIKE = 1.1
"""A ratio of roughnesses, or of brightnesses, that is more than chance."""


class Cuts:
    """Ask `reusable` for each frame. Where that gives None, survey it, and tell `surveyed`."""

    def __init__(self) -> None:
        self._last: Measurements | None = None
        self._then = self._now = np.zeros(0)
        self._age = 0
        self._settled = False

    def reusable(self, frame: Array) -> Measurements | None:
        """The last survey's measurements, if they still serve. The frame is planar."""
        self._now, self._age = _appearance(frame), self._age + 1
        lower, higher = np.sort([self._now, self._then if self._last else self._now], 0)
        is_alike = self._last is not None and bool((higher <= UNLIKE * lower).all())
        # The survey at a cut had no like frame before it, so the next frame gets one too.
        was_settled, self._settled = self._settled, is_alike
        if not (self._last and is_alike and was_settled):
            return None
        limit = EVERY_WITH_A_MAP if varies(self._last.noise).any() else EVERY
        return self._last if self._age < limit else None

    def surveyed(self, measured: Measurements) -> None:
        self._last, self._then, self._age = measured, self._now, 0


@np.errstate(all="ignore")
def _appearance(frame: Array) -> np.ndarray:
    """Each item's roughness in its calmer blocks, and its brightness. NaN is like nothing."""
    height, width = frame.shape[3:]
    if min(height, width) < 2:
        return np.full((2, len(frame)), np.nan)
    rows, columns = max(height // ROWS, 2), max(width // COLUMNS, 2)
    upper_left, upper_right, lower_left, lower_right = (
        to_host(frame[..., y : height - 1 + y : rows, x : width - 1 + x : columns]).astype(float)
        for y in (0, 1)
        for x in (0, 1)
    )
    mixed = np.abs(upper_left - upper_right - lower_left + lower_right).reshape(len(frame), -1)
    count = max(3 * mixed.shape[1] // 4, 1)
    roughness = np.partition(mixed, count - 1)[:, :count].mean(1)
    return np.array([roughness, np.abs(upper_left).reshape(len(frame), -1).mean(1)])
